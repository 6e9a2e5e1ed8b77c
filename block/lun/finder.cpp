// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/finder.h"

#include <filesystem>
#include <set>

#include "base/text.h"

namespace vmfs {
namespace {

constexpr std::string_view file_id_prefix = "file.";

// The numbers of the LUNs on this one's target. Empty if it does not tell.
std::vector<unsigned> neighbours_of(Lun& lun) {
    constexpr size_t most_luns = 256;
    const Buffer list(8 + 8 * most_luns);
    RawCommand report_luns{{0xa0}, 12, Direction::in};
    store_be<uint32_t>(report_luns.cdb, 6, list.size());
    std::vector<unsigned> numbers;
    if (!lun.run({.op = Op::raw, .data = list, .raw = &report_luns}, {5s})) return numbers;
    const size_t end =
        std::min<size_t>(size_t{8} + load_be<uint32_t>(list.bytes(), 0), list.size());
    for (size_t at = 8; at + 8 <= end; at += 8)
        numbers.push_back(load_be<uint16_t>(list.bytes(), at) & 0x3fffU);
    return numbers;
}

class LunHunt {
public:
    LunHunt(Runtime& runtime, const LunAddress& head, const LunSettings& settings,
            const LunSearch& search)
        : runtime_(runtime), head_(head), settings_(settings), search_(search) {}

    Result<std::unique_ptr<Lun>> run() {
        for (const std::string& text : head_.span) consider(TRY(address_beside(head_, text)), true);
        if (!search_.only_named) {
            consider_last_name();
            if (!found_ && head_.file.empty()) {
                if (const auto lun = open_lun(runtime_, head_, settings_, false))
                    note_neighbours(head_, **lun);
            }
            for (const LunAddress& neighbour : std::exchange(neighbours_, {}))
                consider(neighbour, false);
        }
        if (found_) return std::move(found_);
        return fail(Code::not_found, "{}", reasons_.empty() ? "no LUN was named for it" : reasons_);
    }

private:
    // The name came from the disk. It must not lead an iSCSI volume to this host's files, or
    // take the password to a host that the user has not named.
    void consider_last_name() {
        auto last = parse_lun(search_.last_name);
        if (!last || (!last->file.empty() && head_.file.empty())) return;
        if (!last->file.empty()) {
            LunAddress beside;
            beside.file = std::filesystem::path(head_.file)
                              .replace_filename(std::filesystem::path(last->file).filename());
            consider(beside, false);
            return consider(*last, true);
        }
        if (head_.file.empty()) {
            const LunAddress through_head = head_.neighbour(last->login.target, last->login.lun);
            consider(through_head, through_head.name() == last->name());
        }
        const auto is_known_host = [&](const Portal& portal) {
            return portal.host == last->portals.front().host;
        };
        last->login.initiator = head_.login.initiator;
        last->login.header_digest = head_.login.header_digest;
        last->take_chap_of(std::ranges::any_of(head_.portals, is_known_host) ? head_
                                                                             : LunAddress());
        consider(*last, true);
    }

    void note_neighbours(const LunAddress& address, Lun& lun) {
        if (!address.file.empty()) return;
        for (const unsigned number : neighbours_of(lun))
            neighbours_.push_back(address.neighbour(address.login.target, number));
    }

    void consider(const LunAddress& address, bool is_worth_telling) {
        if (found_ || address.name() == head_.name() || !tried_.insert(address.name()).second)
            return;
        auto lun = open_lun(runtime_, address, settings_, true);
        const Result<> verdict =
            lun ? about(address.name(), search_.is_right(**lun)) : Failure(lun.error());
        if (verdict) {
            found_ = std::move(*lun);
        } else if (is_worth_telling) {
            reasons_ += (reasons_.empty() ? "" : "; ") + printable(verdict.error().message);
            if (lun) note_neighbours(address, **lun);
        }
    }

    Runtime& runtime_;
    const LunAddress& head_;
    const LunSettings& settings_;
    const LunSearch& search_;
    std::set<std::string> tried_;
    std::vector<LunAddress> neighbours_;
    std::string reasons_;
    std::unique_ptr<Lun> found_;
};

}  // namespace

bool is_file_id(std::string_view id) {
    return id.starts_with(file_id_prefix);
}

std::string recorded_id(const LunInfo& lun) {
    const std::string& id = lun.device_id;
    // The number of a file's device can change at each boot.
    if (is_file_id(id)) return fmt::format("{}{}", file_id_prefix, id.substr(id.rfind('.') + 1));
    if (id.size() <= longest_device_id) return id;
    return fmt::format("{}~{:08x}", id.substr(0, longest_device_id - 9), crc32c(bytes_of(id)));
}

Result<LunAddress> address_beside(const LunAddress& head, std::string_view text) {
    LunAddress address = TRY(parse_lun(text));
    if (!address.file.empty()) {
        std::error_code unknown;
        address.file = std::filesystem::absolute(address.file, unknown).lexically_normal();
        return address;
    }
    if (address.login.initiator.empty()) address.login.initiator = head.login.initiator;
    const std::string& user = address.login.chap.user;
    if (user.empty() || user == head.login.chap.user) address.take_chap_of(head);
    if (address.login.header_digest == HeaderDigest())
        address.login.header_digest = head.login.header_digest;
    const bool is_behind_head =
        !head.portals.empty() && address.portals.front() == head.portals.front();
    if (is_behind_head && address.portals.size() == 1)
        address.portals = head.neighbour(address.login.target, address.login.lun).portals;
    return address;
}

LunOpener wary_opener(Runtime& runtime, LunAddress address) {
    return [&runtime, own = std::move(address)] {
        return open_lun(runtime, own, {.io_timeout = 5s, .may_break_reservations = false}, true);
    };
}

LunFinder finder_beside(Runtime& runtime, LunAddress head, const LunSettings& settings) {
    LunSettings cautious = settings;
    cautious.may_break_reservations = false;
    return [&runtime, first = std::move(head), cautious](const LunSearch& search) {
        return LunHunt(runtime, first, cautious, search).run();
    };
}

}  // namespace vmfs
