// SPDX-License-Identifier: GPL-2.0-or-later
// blocklist: lends a file's blocks to a client that goes to the LUN by itself. It answers each line
// of standard input with a line of JSON; docs/backup.md gives the protocol.
#include <poll.h>
#include <unistd.h>

#include <nlohmann/json.hpp>
#include <sstream>

#include "base/text.h"
#include "output.h"
#include "volume/block_list.h"
#include "volume/reports.h"

namespace vmfs::tool {
namespace {

using Message = nlohmann::ordered_json;

void send_message(const Message& message) {
    print(message.dump(-1, ' ', true, Message::error_handler_t::replace) + "\n");
    std::fflush(stdout);
}

class LineReader {
public:
    explicit LineReader(Runtime& runtime) : runtime_(runtime) {}

    // Nothing at the end of the input, at `until`, or after an interrupt.
    std::optional<std::string> next(Instant until) {
        constexpr size_t longest_line = 256;
        while (text_.find('\n') == std::string::npos && text_.size() < longest_line &&
               !has_ended_) {
            if (runtime_.now() >= until || !check_interrupts()) return std::nullopt;
            runtime_.offload([&] { fill(); });
        }
        if (text_.empty()) return std::nullopt;
        std::string line = text_.substr(0, text_.find('\n'));
        text_.erase(0, line.size() + 1);
        return line;
    }

private:
    void fill() {
        pollfd input{STDIN_FILENO, POLLIN, 0};
        if (poll(&input, 1, 20) <= 0) return;
        std::array<char, 256> bytes{};
        const ssize_t count = read(STDIN_FILENO, bytes.data(), bytes.size());
        has_ended_ = count == 0 || (count < 0 && errno != EINTR && errno != EAGAIN);
        if (count > 0) text_.append(bytes.data(), count);
    }

    Runtime& runtime_;
    std::string text_;
    bool has_ended_ = false;
};

class Lender {
public:
    Lender(Runtime& runtime, Volume& volume, File& file, Duration lease)
        : runtime_(runtime), volume_(volume), file_(file), lease_(lease) {}

    // Succeeds only if the client has given the list back.
    Result<> serve(bool is_writable) {
        TRY(send_list(is_writable));
        LineReader input(runtime_);
        while (const auto line = input.next(expiry_)) {
            if (runtime_.now() >= expiry_) break;
            std::istringstream words(*line);
            const std::vector<std::string> request{std::istream_iterator<std::string>(words), {}};
            if (request.empty()) continue;
            if (request == std::vector<std::string>{"release"}) return {};
            auto answer = answer_to(request, is_writable);
            if (!answer) answer = Message{{"error", answer.error().message}};
            TRY(grant(*answer));
            send_message(*answer);
        }
        TRY(check_interrupts());
        return fail(Code::timed_out, "the lease has ended");
    }

    [[nodiscard]] Instant expiry() const { return expiry_; }

private:
    // The client counts its lease from when it asked. If we die now, our locks outlast that.
    Result<> grant(Message& message) {
        Patience patience(runtime_, lease_, volume_.lun().timing().tick);
        TRY(volume_.lun().lease().await(patience));
        expiry_ = runtime_.now() + lease_;
        message["lease-ms"] = lease_ / 1ms;
        return {};
    }

    static Message extents_of(const std::vector<PlacedRange>& ranges) {
        auto list = Message::array();
        for (const PlacedRange& range : ranges) {
            list.push_back({{"offset", range.offset},
                            {"length", range.length},
                            {"lun", part_of(range.address.value)},
                            {"lun-offset", within_part(range.address.value)}});
        }
        return list;
    }

    Result<> send_list(bool is_writable) {
        const uint64_t size = TRY(file_.size());
        if (!file_.has_blocks() || file_.mapping() != nullptr)
            return fail(Code::unsupported, "its data is not in blocks of the volume; use cp");
        Message list{{"version", 1},
                     {"size", size},
                     {"writable", is_writable},
                     {"sector-size", file_.sector_size()}};
        list["extents"] =
            extents_of(is_writable ? std::vector<PlacedRange>() : TRY(list_blocks(file_, 0, size)));
        list["luns"] = luns();
        TRY(grant(list));
        send_message(list);
        return {};
    }

    Message luns() {
        auto list = Message::array();
        for (size_t number = 0; number < volume_.lun().part_count(); number++) {
            const Lun& part = volume_.lun().part(number);
            list.push_back({{"name", part.name()}, {"device-id", part.info().device_id}});
        }
        return list;
    }

    Result<Message> answer_to(const std::vector<std::string>& request, bool is_writable) {
        if (request[0] == "renew" && request.size() == 1) return Message::object();
        if (request[0] != "allocate" || request.size() != 3)
            return fail(Code::invalid,
                        "the requests are renew, allocate OFFSET LENGTH and release");
        if (!is_writable) return fail(Code::read_only, "allocate needs --writable");
        const auto ranges = TRY(
            open_blocks(runtime_, file_, TRY(parse_size(request[1])), TRY(parse_size(request[2]))));
        return Message{{"extents", extents_of(ranges)}, {"luns", luns()}};
    }

    Runtime& runtime_;
    Volume& volume_;
    File& file_;
    const Duration lease_;
    Instant expiry_{};  // of the client's lease; none has been granted while it is 0
};

Result<> run_blocklist(Runtime& runtime, const Arguments& arguments) {
    const Duration lease =
        std::chrono::milliseconds(TRY(arguments.number("--lease-ms", 100, 600'000, 30'000)));
    const Duration grace = 2 * lease;
    const bool is_writable = arguments.has("--writable");
    Places places(runtime, arguments);
    places.settings.volume.linger = lease + grace;
    const Place place = TRY(places.locate_url(arguments.text("URL")));
    Volume& volume = *TRY(place.datastore()->writable(place.path()));
    if (is_writable && volume.layout().superblock.fencing == Fencing::array)
        return fail(Code::unsupported,
                    "this volume is fenced by the array, which refuses a client's writes");
    const auto file = TRY(volume.open_file(TRY(VolumePath::parse(place.path())),
                                           is_writable ? LockMode::exclusive : LockMode::shared));
    if (is_writable) TRY(file->outdate_bitmaps());

    catch_interrupts();
    Lender lender(runtime, volume, *file, lease);
    auto served = about(place.path(), lender.serve(is_writable));
    if (!served && lender.expiry() != Instant()) {
        send_message({{"void", true}, {"error", served.error().message}});
        print_notice(fmt::format("the client has not released the list, so {} stays locked for {}",
                                 place.path(),
                                 human_duration(lender.expiry() + grace - runtime.now())));
        runtime.sleep_until(lender.expiry() + grace);
    }
    if (is_writable) TRY(file->flush());
    TRY(file->close());
    if (served) send_message({{"void", true}});
    return served;
}

const bool blocklist_added = add_command(
    {"blocklist", "Lend a file's physical extents to a backup client, under a lease",
     "vmfsctl blocklist 'vmfs:iscsi://san1/iqn.2001-05.com.example:vms/0#/vm1/monday.raw'",
     with_lun_options({{Parameter::Kind::operand, "URL", "A file that nobody is writing"},
                       {Parameter::Kind::flag, "--writable",
                        "Allocate and zero ranges on request, for a restore"},
                       {Parameter::Kind::option, "--lease-ms",
                        "How long the list lasts without a renewal (default: 30000)"}}),
     run_blocklist});

}  // namespace
}  // namespace vmfs::tool
