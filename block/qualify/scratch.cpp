// SPDX-License-Identifier: GPL-2.0-or-later
#include "qualify/scratch.h"

#include "lun/reservations.h"
#include "volume/signatures.h"
#include "volume/span.h"

namespace vmfs::qualify {
namespace {

// It lets a run that was interrupted be repeated.
constexpr std::string_view mark = "scratch space of vmfsctl qualify";
constexpr uint64_t mark_offset = Scratch::start - 4 * KiB;

// All of a small LUN. Of a large one, both ends, the scratch space and samples between them.
Result<std::optional<uint64_t>> find_data(Lun& lun, bool is_marked) {
    constexpr uint64_t samples = 1024;
    const uint64_t size = lun.info().size;
    const uint64_t step = std::max(MiB, round_down(size / samples, MiB));
    const Buffer piece(MiB);
    for (uint64_t at = 0; at < size;) {
        const Bytes bytes = piece.bytes(0, std::min(MiB, size - at));
        TRY(lun.read(at, bytes, lun.bounded()));
        const bool is_ours =
            is_marked && at + MiB > mark_offset && at < Scratch::start + Scratch::size;
        if (!is_ours && !is_zero(bytes)) return at;
        const uint64_t last_part = round_down(size, MiB) - 4 * MiB;
        at = at < 32 * MiB || at >= last_part ? at + MiB : std::min(at + step, last_part);
    }
    return std::nullopt;
}

}  // namespace

Probe::~Probe() {
    session_->log_out();
    for (int look = 0; look < 250 && !session_->broken(); look++) runtime_.sleep(1ms);
    session_->cut();
}

Reply Probe::send(const LunCommand& command, Duration limit) {
    Patience patience(runtime_, limit, 1s);
    while (true) {
        Reply reply = session_->execute(command, patience);
        const bool is_put_off = reply.outcome == Outcome::busy ||
                                reply.outcome == Outcome::queue_full ||
                                reply.outcome == Outcome::unit_attention;
        if (!is_put_off || patience.exhausted()) return reply;
        runtime_.sleep(1ms);
    }
}

Result<> Probe::require(std::string_view what, const LunCommand& command) {
    const Reply reply = send(command);
    if (reply.good()) return {};
    return fail(reply.outcome == Outcome::unsupported ? Code::unsupported : Code::io,
                "{} through {} failed: {}", what, name(), reply.detail);
}

Result<LunInfo> Probe::describe() {
    Patience patience(runtime_, 20s, 1s);
    LunInfo info;
    const Reply reply =
        past_unit_attentions([&] { return session_->describe(Questions::all, info, patience); });
    if (reply.outcome == Outcome::standby) info.access = PortAccess::standby;
    if (reply.good() || reply.outcome == Outcome::standby) return info;
    return fail(Code::io, "{}: {}", name(), reply.detail);
}

Result<> Scratch::claim() {
    if (lun.info().read_only) return fail(Code::read_only, "it cannot be written");
    if (lun.info().size < 2 * (start + size))
        return fail(Code::invalid, "a scratch LUN needs at least 32 MiB");
    const auto refuse = [](const std::string& what) {
        return fail(Code::exists,
                    "it holds {}; the checks write and reset, so give them a blank LUN", what);
    };
    if (const std::string volume = TRY(find_volume_on(lun)); !volume.empty()) return refuse(volume);
    if (const std::string other = TRY(find_foreign_signature(lun)); !other.empty())
        return refuse(other);

    const Buffer sector(4 * KiB);
    TRY(lun.read(mark_offset, sector, lun.bounded()));
    const bool is_marked = text_of(sector.bytes()).starts_with(mark);
    if (const auto data = TRY(find_data(lun, is_marked)))
        return refuse(fmt::format("data, in the MiB at byte {}", *data));
    if (const auto keys = registered_keys(lun, lun.bounded()); keys && !keys->empty()) {
        if (!is_marked) return refuse("persistent reservations of some host");
        TRY(evict_everybody(lun, lun.bounded()));
    }
    std::ranges::copy(mark, sector.data());
    return lun.write(mark_offset, sector, Durability::forced, lun.bounded());
}

Result<> Scratch::wipe() {
    const Buffer zeros(size);
    TRY(lun.write(start, zeros, Durability::forced, lun.bounded()));
    return lun.write(mark_offset, zeros.bytes(0, 4 * KiB), Durability::forced, lun.bounded());
}

Result<std::unique_ptr<Probe>> Scratch::log_in(size_t portal, std::optional<uint64_t> id) {
    Patience patience(runtime, 15s, 1s);
    auto session = about(fmt::format("portal {}", portal + 1),
                         paths_.at(portal)->connect({id ? *id : runtime.random()}, patience));
    if (!session) return fail(Code::io, "{}", session.error().message);
    return std::make_unique<Probe>(runtime, std::move(*session), portal);
}

Result<std::unique_ptr<Probe>> Scratch::open(size_t portal, std::optional<uint64_t> id) {
    auto probe = TRY(log_in(portal, id));
    if (TRY(probe->describe()).device_id == lun.info().device_id) return probe;
    return fail(Code::io, "{} leads to another device", probe->name());
}

Buffer Scratch::noise(size_t length) {
    Buffer bytes(length);
    const uint64_t seed = runtime.random();
    for (size_t at = 0; at < length; at += 8)
        store_le<uint64_t>(bytes.bytes(), at, (seed + at) * 0x9e3779b97f4a7c15);
    return bytes;
}

}  // namespace vmfs::qualify
