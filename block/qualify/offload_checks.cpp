// SPDX-License-Identifier: GPL-2.0-or-later
// The checks of what the array does by itself. Each fills the scratch space with noise, has the
// array change the middle of it, and reads all of it back.
#include "lun/offloads.h"
#include "lun/scsi.h"
#include "qualify/checks.h"

namespace vmfs::qualify {
namespace {

constexpr uint64_t middle = 2 * MiB;

struct Trial {
    Buffer before;
    Buffer after;
    uint64_t length;

    [[nodiscard]] Bytes changed() const { return after.bytes(middle, length); }
};

Result<Trial> try_offload(Scratch& scratch, LunCommand command) {
    Lun& lun = scratch.lun;
    Trial trial{scratch.noise(Scratch::size), Buffer(Scratch::size), command.length};
    TRY(lun.write(Scratch::start, trial.before, Durability::forced, lun.bounded()));
    command.offset = Scratch::start + middle;
    const Reply reply = TRY(scratch.open(scratch.serving.front()))->send(command);
    // A volume does without one that fails openly.
    if (!reply.good())
        return fail(Code::unsupported, "the array does not do it ({})", reply.detail);
    TRY(lun.read(Scratch::start, trial.after, lun.bounded()));
    const uint64_t end = middle + trial.length;
    if (!same_bytes(trial.after.bytes(0, middle), trial.before.bytes(0, middle)) ||
        !same_bytes(trial.after.bytes().subspan(end), trial.before.bytes().subspan(end)))
        return fail(Code::io, "it changed bytes outside its range");
    return trial;
}

}  // namespace

Result<std::string> check_write_same(Scratch& scratch) {
    const Buffer zeros(scratch.lun.info().sector_size);
    const Trial trial = TRY(
        try_offload(scratch, {.op = Op::write_same, .data = zeros, .length = Offloads::longest}));
    if (is_zero(trial.changed())) return "it zeroes its range, and no more";
    return fail(Code::io, "the array reports success, and has not zeroed the range");
}

Result<std::string> check_unmap(Scratch& scratch) {
    const uint64_t length = std::min(4 * MiB, scratch.lun.info().max_unmap);
    if (length == 0) return fail(Code::unsupported, "the LUN is not thin");
    const Trial trial = TRY(try_offload(scratch, {.op = Op::unmap, .length = length}));
    const auto mapped = Offloads(scratch.lun).mapped(Scratch::start + middle, length);
    if (!same_bytes(trial.changed(), trial.before.bytes(middle, length)) ||
        (mapped && *mapped < length))
        return "it gives its range back, and no more";
    return fail(Code::io,
                "the array reports success, and keeps the range, so freed space would not return "
                "to its pool");
}

Result<std::string> check_extended_copy(Scratch& scratch) {
    const LunInfo& info = scratch.lun.info();
    if (!scsi::can_be_named(info)) return fail(Code::unsupported, "the LUN has no NAA designator");
    const Trial trial = TRY(try_offload(scratch, {.op = Op::copy,
                                                  .length = Offloads::longest,
                                                  .source = &info,
                                                  .destination = &info,
                                                  .source_offset = Scratch::start}));
    if (same_bytes(trial.changed(), trial.before.bytes(0, trial.length)))
        return "it copies its range, and no more";
    return fail(Code::io, "the array reports success, and has not copied the range");
}

}  // namespace vmfs::qualify
