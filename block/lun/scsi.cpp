// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/scsi.h"

#include <bit>
#include <charconv>
#include <optional>

#include "base/text.h"

namespace vmfs::scsi {
namespace {

namespace opcode {
constexpr uint8_t test_unit_ready = 0x00;
constexpr uint8_t inquiry = 0x12;
constexpr uint8_t reserve6 = 0x16;
constexpr uint8_t release6 = 0x17;
constexpr uint8_t mode_sense6 = 0x1a;
constexpr uint8_t synchronize_cache10 = 0x35;
constexpr uint8_t unmap = 0x42;
constexpr uint8_t persistent_reserve_in = 0x5e;
constexpr uint8_t persistent_reserve_out = 0x5f;
constexpr uint8_t extended_copy = 0x83;
constexpr uint8_t read16 = 0x88;
constexpr uint8_t compare_and_write = 0x89;
constexpr uint8_t write16 = 0x8a;
constexpr uint8_t write_same16 = 0x93;
constexpr uint8_t service_action_in16 = 0x9e;
constexpr uint8_t maintenance_in = 0xa3;
}  // namespace opcode

namespace sense {
constexpr int recovered_error = 0x1;
constexpr int not_ready = 0x2;
constexpr int illegal_request = 0x5;
constexpr int unit_attention = 0x6;
constexpr int data_protect = 0x7;
constexpr int aborted_command = 0xb;
constexpr int miscompare = 0xe;
}  // namespace sense

Request block_request(uint8_t code, const LunCommand& command, uint32_t sector_size,
                      Direction direction) {
    Request request{{code}, 16, direction, command.data, true};
    request.cdb[1] = command.fua ? 0x08 : 0;
    store_be<uint64_t>(request.cdb, 2, command.offset / sector_size);
    const size_t sectors = command.data.size() / sector_size;
    store_be<uint32_t>(request.cdb, 10, code == opcode::compare_and_write ? sectors / 2 : sectors);
    return request;
}

Request persistent_reserve_out(uint8_t action, uint64_t key, uint64_t action_key,
                               ParameterList& parameters) {
    constexpr uint8_t write_exclusive_all_registrants = 7;
    parameters = {};
    store_be<uint64_t>(parameters, 0, key);
    store_be<uint64_t>(parameters, 8, action_key);
    Request request{{opcode::persistent_reserve_out, action, write_exclusive_all_registrants},
                    10,
                    Direction::out,
                    Bytes(parameters).first(24)};
    store_be<uint32_t>(request.cdb, 5, request.data.size());
    return request;
}

// One range only, which is all that some targets take.
Request unmap_request(const LunCommand& command, uint32_t sector_size, ParameterList& parameters) {
    parameters = {};
    store_be<uint16_t>(parameters, 0, 22);
    store_be<uint16_t>(parameters, 2, 16);
    store_be<uint64_t>(parameters, 8, command.offset / sector_size);
    store_be<uint32_t>(parameters, 16, command.length / sector_size);
    Request request{{opcode::unmap}, 10, Direction::out, Bytes(parameters).first(24)};
    store_be<uint16_t>(request.cdb, 7, request.data.size());
    return request;
}

constexpr std::string_view naa_prefix = "naa.";

// An identification descriptor, by the LUN's NAA designator.
void name_device(Bytes descriptor, const LunInfo& lun) {
    const std::string_view digits = std::string_view(lun.device_id).substr(naa_prefix.size());
    descriptor[0] = 0xe4;
    descriptor[4] = 1;  // binary
    descriptor[5] = 3;  // NAA, of the logical unit
    descriptor[7] = digits.size() / 2;
    for (size_t at = 0; at < digits.size(); at += 2)
        std::from_chars(&digits[at], &digits[at] + 2, descriptor[8 + at / 2], 16);
    store_be<uint32_t>(descriptor, 28, lun.sector_size);
}

// The LID1 form: two devices, and one segment from the first to the second.
Request copy_request(const LunCommand& command, ParameterList& parameters) {
    constexpr size_t devices = 16;
    constexpr size_t device_size = 32;
    constexpr size_t segment = devices + 2 * device_size;
    const LunInfo& source = *command.source;
    parameters = {};
    parameters[1] = 0x18;  // no list identifier, so that copies can run side by side
    store_be<uint16_t>(parameters, 2, 2 * device_size);
    store_be<uint32_t>(parameters, 8, parameters.size() - segment);
    name_device(Bytes(parameters).subspan(devices, device_size), source);
    name_device(Bytes(parameters).subspan(devices + device_size, device_size),
                *command.destination);
    parameters[segment] = 0x02;  // block device to block device
    store_be<uint16_t>(parameters, segment + 2, 24);
    store_be<uint16_t>(parameters, segment + 6, 1);
    store_be<uint16_t>(parameters, segment + 10, command.length / source.sector_size);
    store_be<uint64_t>(parameters, segment + 12, command.source_offset / source.sector_size);
    store_be<uint64_t>(parameters, segment + 20, command.offset / source.sector_size);
    Request request{{opcode::extended_copy}, 16, Direction::out, Bytes(parameters)};
    store_be<uint32_t>(request.cdb, 10, parameters.size());
    return request;
}

constexpr size_t map_header_size = 8;
constexpr size_t map_run_size = 16;

Outcome classify_not_ready(int code) {
    switch (code) {
        case 0x040a:  // transitioning
        case 0x040b:
            return Outcome::standby;
        case 0x040c:
        case 0x0412:  // offline
            return Outcome::unavailable;
        default:
            return Outcome::not_ready;
    }
}

Outcome classify_sense(int key, int code) {
    switch (key) {
        case sense::recovered_error:
            return Outcome::good;
        case sense::not_ready:
            return classify_not_ready(code);
        case sense::illegal_request:
            return code == 0x2500 ? Outcome::absent : Outcome::unsupported;
        case sense::unit_attention:
            return Outcome::unit_attention;
        case sense::data_protect:
            return code == 0x2707 ? Outcome::no_space : Outcome::write_protected;
        case sense::aborted_command:
            return Outcome::aborted;
        case sense::miscompare:
            return Outcome::miscompare;
        default:
            return Outcome::failed;
    }
}

Reply interpret_unit_attention(int code) {
    const bool is_about_access = code == 0x2a06 || code == 0x2a07;
    const bool is_about_reservations = code >= 0x2a03 && code <= 0x2a05;
    const bool is_about_commands = code == 0x2f00;
    const bool is_about_space = code == 0x3807;
    // Arrays announce another device in many ways, so whatever is not known to be harmless counts.
    return {.outcome = Outcome::unit_attention,
            .cache_may_be_lost = code >> 8 == 0x29 || code == 0x2f01,
            .device_may_differ =
                !is_about_access && !is_about_reservations && !is_about_commands && !is_about_space,
            .access_has_changed = is_about_access,
            .commands_were_ended = code == 0x2902 || code == 0x2903};
}

PortAccess access_of(uint8_t alua_state) {
    switch (alua_state) {
        case 0x0:
            return PortAccess::optimized;
        case 0x1:
        case 0x4:  // it depends on the address
            return PortAccess::non_optimized;
        case 0x3:
        case 0xe:  // offline
            return PortAccess::unavailable;
        default:
            return PortAccess::standby;
    }
}

// Reads what a LUN says of itself. Replies are zero-padded, so a short one has zero fields.
class Questioner {
public:
    Questioner(const std::function<Reply(const Request&)>& send, LunInfo& info)
        : send_(send), info_(info) {}

    Reply run(Questions questions) {
        constexpr std::array all{
            &Questioner::standard_inquiry, &Questioner::identification, &Questioner::capacity,
            &Questioner::limits,           &Questioner::mode,           &Questioner::port_state};
        std::span<const decltype(all)::value_type> steps = all;
        if (questions == Questions::identity) steps = steps.first(2);
        if (questions == Questions::access) steps = steps.last(1);
        for (const auto step : steps) {
            Reply reply = (this->*step)();
            // Only the capacity is indispensable.
            const bool optional = step != &Questioner::capacity;
            if (!reply.good() && !(optional && reply.outcome == Outcome::unsupported)) return reply;
        }
        return {};
    }

private:
    Reply ask(Request request, size_t length) {
        answer_ = Buffer(length);
        request.direction = Direction::in;
        request.data = answer_;
        return send_(request);
    }

    Reply inquire(std::optional<uint8_t> page, uint16_t length) {
        Request request{{opcode::inquiry, static_cast<uint8_t>(page ? 1 : 0), page.value_or(0)}, 6};
        store_be<uint16_t>(request.cdb, 3, length);
        return ask(request, length);
    }

    template <typename T>
    [[nodiscard]] T field(size_t offset) const {
        return load_be<T>(answer_.bytes(), offset);
    }

    [[nodiscard]] std::string padded_text(size_t offset, size_t length) const {
        const std::string_view text = text_of(answer_.bytes(offset, length));
        return printable(text.substr(0, text.find_last_not_of(std::string_view(" \0", 2)) + 1));
    }

    Reply standard_inquiry() {
        Reply reply = inquire(std::nullopt, 36);
        if (!reply.good()) return reply;
        constexpr int not_connected = 1;
        const int qualifier = field<uint8_t>(0) >> 5;
        if (qualifier == not_connected)
            return {Outcome::unavailable, "the LUN cannot be reached through this port"};
        if (qualifier != 0) return {Outcome::absent, "the target has no such LUN"};
        if (field<uint8_t>(0) != 0) return {Outcome::absent, "that LUN is not a disk"};
        info_.vendor = padded_text(8, 8);
        info_.product = padded_text(16, 16);
        info_.revision = padded_text(32, 4);
        has_alua_ = (field<uint8_t>(5) & 0x30) != 0;
        return reply;
    }

    Reply identification() {
        Reply reply = inquire(0x83, 1024);
        const size_t end = std::min<size_t>(4 + field<uint16_t>(2), answer_.size());
        std::pair<uint8_t, size_t> best{0, 0};
        for (size_t at = 4; reply.good() && at + 4 <= end; at += 4 + field<uint8_t>(at + 3)) {
            const size_t length = field<uint8_t>(at + 3);
            if (at + 4 + length > end) break;
            const uint8_t association = field<uint8_t>(at + 1) >> 4 & 3;
            const uint8_t type = field<uint8_t>(at + 1) & 0xf;
            if (has_alua_ && association == 1 && type == 5 && length == 4)
                info_.port_group = field<uint16_t>(at + 6);
            // NAA is preferred to EUI-64, that to a vendor's ID, and longer to shorter.
            if (association != 0 || type < 1 || type > 3 || std::pair(type, length) <= best)
                continue;
            best = {type, length};
            info_.device_id = std::array{"t10.", "eui.", "naa."}[type - 1];
            for (const uint8_t byte : answer_.bytes(at + 4, length)) {
                info_.device_id += fmt::format("{:02x}", byte);
            }
        }
        return reply;
    }

    Reply capacity() {
        Request request{{opcode::service_action_in16, 0x10}, 16};
        store_be<uint32_t>(request.cdb, 10, 32);
        Reply reply = ask(request, 32);
        if (!reply.good()) return reply;
        const auto sector = field<uint32_t>(8);
        if ((sector != 512 && sector != 4096) || field<uint64_t>(0) >= INT64_MAX / sector) {
            return {Outcome::failed,
                    fmt::format("its sectors have {} bytes; only 512 and 4096 work", sector)};
        }
        info_.sector_size = sector;
        info_.size = (field<uint64_t>(0) + 1) * sector;
        info_.physical_block_size = sector << (field<uint8_t>(13) & 0xf);
        info_.first_aligned = uint64_t{field<uint16_t>(14) & 0x3fffU} * sector;
        is_thin_ = (field<uint8_t>(14) & 0x80) != 0;
        return reply;
    }

    Reply limits() {
        Reply reply = inquire(0xb0, 64);
        if (!reply.good()) return reply;
        const uint64_t sector = info_.sector_size;
        if (const uint64_t most = field<uint32_t>(8) * sector; most != 0) {
            info_.max_transfer = std::min<uint64_t>(info_.max_transfer, std::bit_floor(most));
        }
        if (is_thin_) info_.max_unmap = field<uint32_t>(20) * sector;
        info_.unmap_granularity = field<uint32_t>(28) * sector;
        if (const auto alignment = field<uint32_t>(32);
            alignment >> 31 != 0 && alignment << 1 != 0) {
            info_.first_aligned = (alignment & 0x7fffffff) * sector;
        }
        return reply;
    }

    Reply mode() {
        constexpr uint8_t no_block_descriptors = 0x08;
        constexpr uint8_t all_pages = 0x3f;
        Reply reply = ask({{opcode::mode_sense6, no_block_descriptors, all_pages, 0, 252}, 6}, 252);
        info_.read_only = (field<uint8_t>(2) & 0x80) != 0;
        info_.has_fua = (field<uint8_t>(2) & 0x10) != 0;
        // A persistent reservation keeps this from a session that has yet to register.
        // Doing without FUA is always safe.
        return reply.outcome == Outcome::conflict ? Reply() : reply;
    }

    Reply port_state() {
        if (!info_.port_group) return {};
        Request request{{opcode::maintenance_in, 0x0a}, 12};
        store_be<uint32_t>(request.cdb, 6, 4096);
        Reply reply = ask(request, 4096);
        const size_t end = std::min<size_t>(size_t{4} + field<uint32_t>(0), answer_.size());
        for (size_t at = 4; at + 8 <= end; at += 8 + size_t{4} * field<uint8_t>(at + 7)) {
            const uint16_t group = field<uint16_t>(at + 2);
            info_.port_groups[group] = access_of(field<uint8_t>(at) & 0xf);
            if (group == *info_.port_group) info_.access = info_.port_groups[group];
        }
        return reply;
    }

    const std::function<Reply(const Request&)>& send_;
    LunInfo& info_;
    Buffer answer_;
    bool has_alua_ = false;
    bool is_thin_ = false;
};

}  // namespace

Request encode(const LunCommand& command, uint32_t sector_size, ParameterList& parameters) {
    switch (command.op) {
        case Op::read:
            return block_request(opcode::read16, command, sector_size, Direction::in);
        case Op::write:
            return block_request(opcode::write16, command, sector_size, Direction::out);
        case Op::compare_and_write:
            return block_request(opcode::compare_and_write, command, sector_size, Direction::out);
        case Op::write_same: {
            Request request =
                block_request(opcode::write_same16, command, sector_size, Direction::out);
            store_be<uint32_t>(request.cdb, 10, command.length / sector_size);
            return request;
        }
        case Op::unmap:
            return unmap_request(command, sector_size, parameters);
        case Op::copy:
            return copy_request(command, parameters);
        case Op::map_status: {
            Request request{{opcode::service_action_in16, 0x12}, 16, Direction::in, command.data};
            store_be<uint64_t>(request.cdb, 2, command.offset / sector_size);
            store_be<uint32_t>(request.cdb, 10, command.data.size());
            return request;
        }
        case Op::raw:
            return {command.raw->cdb, command.raw->cdb_size, command.raw->direction, command.data};
        case Op::test:
            return {{opcode::test_unit_ready}, 6};
        case Op::flush:
            return {{opcode::synchronize_cache10}, 10};
        case Op::reserve:
            return {{opcode::reserve6}, 6};
        case Op::release:
            return {{opcode::release6}, 6};
        case Op::register_key:  // REGISTER AND IGNORE EXISTING KEY
            return persistent_reserve_out(6, 0, command.key, parameters);
        case Op::reserve_for_registrants:
            return persistent_reserve_out(1, command.key, 0, parameters);
        case Op::preempt_and_abort:
            return persistent_reserve_out(5, command.key, command.victim_key, parameters);
        case Op::clear_keys:
            return persistent_reserve_out(3, command.key, 0, parameters);
        case Op::read_keys: {
            Request request{{opcode::persistent_reserve_in}, 10, Direction::in, command.data};
            store_be<uint16_t>(request.cdb, 7, command.data.size());
            return request;
        }
        case Op::reset:
        case Op::echo:
            break;
    }
    invariant_failed("the operation is a command", __FILE__, __LINE__);
}

Sense decode_sense(ConstBytes data) {
    std::array<uint8_t, 14> start{};
    std::ranges::copy(data.first(std::min(data.size(), start.size())), start.begin());
    const int format = start[0] & 0x7f;
    const bool has_descriptors = format == 0x72 || format == 0x73;
    return {start[has_descriptors ? 1 : 2] & 0xf,
            load_be<uint16_t>(start, has_descriptors ? 2 : 12), format == 0x71 || format == 0x73};
}

std::string_view name_of_sense_key(int key) {
    constexpr std::array names{
        "NO SENSE",       "RECOVERED ERROR", "NOT READY",      "MEDIUM ERROR",
        "HARDWARE ERROR", "ILLEGAL REQUEST", "UNIT ATTENTION", "DATA PROTECT",
        "BLANK CHECK",    "VENDOR SPECIFIC", "COPY ABORTED",   "ABORTED COMMAND",
        "reserved",       "VOLUME OVERFLOW", "MISCOMPARE",     "COMPLETED"};
    return names.at(key & 0xf);
}

Reply interpret(int status, Sense sense) {
    switch (status) {
        case 0x00:
            return {};
        case status_check_condition:
            break;
        case 0x08:
        case 0x30:  // ACA ACTIVE
            return {Outcome::busy};
        case 0x18:
            return {Outcome::conflict};
        case 0x28:
            return {Outcome::queue_full};
        case 0x40:
            return {Outcome::aborted};
        default:
            return {Outcome::failed};
    }
    if (sense.key == sense::unit_attention) return interpret_unit_attention(sense.code);
    if (!sense.is_deferred) return {classify_sense(sense.key, sense.code)};
    return {.outcome = Outcome::aborted,
            .cache_may_be_lost = true,
            .write_was_lost = sense.key != sense::recovered_error};
}

std::vector<MapRun> decode_map_status(ConstBytes answer, uint32_t sector_size) {
    constexpr uint8_t deallocated = 1;
    const size_t end = std::min<size_t>(size_t{4} + load_be<uint32_t>(answer, 0), answer.size());
    std::vector<MapRun> runs;
    for (size_t at = map_header_size; at + map_run_size <= end; at += map_run_size) {
        runs.push_back({load_be<uint64_t>(answer, at) * sector_size,
                        uint64_t{load_be<uint32_t>(answer, at + 8)} * sector_size,
                        (answer[at + 12] & 0xf) != deallocated});
    }
    return runs;
}

void encode_map_status(const MapRun& run, uint32_t sector_size, IoVector answer) {
    std::array<uint8_t, map_header_size + map_run_size> bytes{};
    store_be<uint32_t>(bytes, 0, bytes.size() - 4);
    store_be<uint64_t>(bytes, 8, run.offset / sector_size);
    store_be<uint32_t>(bytes, 16, std::min<uint64_t>(run.length / sector_size, UINT32_MAX));
    bytes[20] = run.is_mapped ? 0 : 1;
    answer.slice(0, bytes.size()).copy_from(bytes);
}

bool can_be_named(const LunInfo& lun) {
    constexpr size_t longest_designator = 16;
    return lun.device_id.starts_with(naa_prefix) &&
           lun.device_id.size() <= naa_prefix.size() + 2 * longest_designator;
}

Reply describe(const std::function<Reply(const Request&)>& send, Questions questions,
               LunInfo& info) {
    return Questioner(send, info).run(questions);
}

}  // namespace vmfs::scsi
