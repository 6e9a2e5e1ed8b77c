// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/offloads.h"

#include "base/safety.h"
#include "base/units.h"
#include "lun/scsi.h"

namespace vmfs {
namespace {

constexpr unsigned most_offload_failures = 4;

// What is wrong with the command, rather than with the LUN or the lease.
bool is_refusal(const Error& error) {
    return error.code == Code::unsupported || error.code == Code::io ||
           error.code == Code::timed_out;
}

// An array may answer a command that it cannot do with "try again", for ever.
Terms briefly(const Lun& lun, Terms terms) {
    terms.patience = std::min(terms.patience, 2 * lun.timing().landing_bound);
    return terms;
}

ConstBytes zero_bytes(size_t length) {
    static const Buffer zeros(Offloads::longest);
    return zeros.bytes(0, length);
}

}  // namespace

Offloads::Record Offloads::record_of(const Key& key) {
    const std::lock_guard lock(mutex_);
    return records_[key];
}

// `expected` gives what the sector at a distance into the range must hold afterwards.
Result<> Offloads::attempt(const Key& key, Lun& part, const LunCommand& command, const Terms& terms,
                           const std::function<Result<>(uint64_t, Bytes)>& expected) {
    const auto declined = fail(Code::unsupported, "the array does not do that");
    const Record record = record_of(key);
    if (record.failures >= most_offload_failures) return declined;

    const uint64_t sector = part.info().sector_size;
    std::vector<std::pair<uint64_t, Buffer>> samples;
    if (!record.is_proven && !sabotaged(Sabotage::trust_offload)) {
        // Both ends get the opposite first, so that doing nothing cannot pass.
        for (const uint64_t distance : {uint64_t{0}, command.length - sector}) {
            const Buffer& sample = samples.emplace_back(distance, Buffer(sector)).second;
            TRY(expected(distance, sample.bytes()));
            const Buffer opposite(sector);
            std::ranges::transform(sample.bytes(), opposite.data(), std::bit_not<>());
            TRY(part.write(command.offset + distance, opposite, Durability::cached, terms));
        }
    }
    const auto answer = part.run(command, briefly(part, terms));
    if (!answer && !is_refusal(answer.error())) return Failure(answer.error());
    bool is_wrong = failed_with(answer, Code::unsupported) && !record.is_proven;
    for (const auto& [distance, sample] : samples) {
        if (!answer) break;
        const Buffer found(sector);
        TRY(part.read(command.offset + distance, found, terms));
        is_wrong = is_wrong || !same_bytes(found.bytes(), sample.bytes());
    }

    const std::lock_guard lock(mutex_);
    Record& latest = records_[key];
    if (answer && !is_wrong) {
        if (latest.failures < most_offload_failures) latest = {true, 0};
        return {};
    }
    RARE("an offload fails");
    latest.failures = is_wrong ? most_offload_failures : latest.failures + 1;
    return declined;
}

Result<> Offloads::zero(uint64_t offset, uint64_t length, const Terms& terms) {
    Lun& part = *TRY(lun_.part_at(offset));
    const ConstBytes zeros = zero_bytes(length);
    // A short range would prove little about a long one.
    if (length == longest) {
        auto done = attempt({Op::write_same, part_of(offset), ""}, part,
                            {.op = Op::write_same,
                             .offset = offset,
                             .data = zeros.first(part.info().sector_size),
                             .length = length},
                            terms, [](uint64_t, Bytes) { return Result<>(); });
        if (done) counters.zeroed_bytes += length;
        if (!failed_with(done, Code::unsupported)) return done;
    }
    return part.write(offset, zeros, Durability::cached, terms);
}

bool Offloads::may_copy_from(Lun& source) {
    return scsi::can_be_named(source.info()) && scsi::can_be_named(lun_.info()) &&
           record_of({Op::copy, 0, source.info().device_id}).failures < most_offload_failures;
}

Result<> Offloads::copy(Lun& source, uint64_t from, uint64_t to, uint64_t length,
                        const Terms& terms) {
    Lun& origin = *TRY(source.part_at(from));
    Lun& part = *TRY(lun_.part_at(to));
    // Two arrays can give out one device ID, and the copy would then be from the wrong LUN.
    const bool is_ambiguous = &origin != &part && origin.info().device_id == part.info().device_id;
    if (!scsi::can_be_named(origin.info()) || !scsi::can_be_named(part.info()) || is_ambiguous ||
        origin.info().sector_size != part.info().sector_size) {
        return fail(Code::unsupported, "the array cannot copy between these LUNs");
    }
    TRY(attempt({Op::copy, part_of(to), origin.info().device_id}, part,
                {.op = Op::copy,
                 .offset = to,
                 .length = length,
                 .source = &origin.info(),
                 .destination = &part.info(),
                 .source_offset = within_part(from)},
                terms, [&](uint64_t distance, Bytes sector) {
                    return origin.read(from + distance, sector, origin.bounded());
                }));
    counters.copied_bytes += length;
    return {};
}

bool Offloads::can_unmap(uint64_t offset) {
    const auto part = lun_.part_at(offset);
    return part && (*part)->info().max_unmap > 0 &&
           record_of({Op::unmap, part_of(offset), ""}).failures < most_offload_failures;
}

Result<> Offloads::unmap(uint64_t offset, uint64_t length, const Terms& terms) {
    constexpr uint64_t longest_unmap = 64 * MiB;
    Lun& part = *TRY(lun_.part_at(offset));
    for (const uint64_t end = offset + length; offset < end && can_unmap(offset);) {
        const uint64_t step = std::min({end - offset, longest_unmap, part.info().max_unmap});
        const auto answer =
            part.run({.op = Op::unmap, .offset = offset, .length = step}, briefly(part, terms));
        if (!answer && !is_refusal(answer.error())) return Failure(answer.error());
        if (answer) counters.unmapped_bytes += step;
        const std::lock_guard lock(mutex_);
        unsigned& failures = records_[{Op::unmap, part_of(offset), ""}].failures;
        failures = answer ? 0 : failures + 1;
        if (failed_with(answer, Code::timed_out)) return Failure(answer.error());
        offset += step;
    }
    return {};
}

Result<uint64_t> Offloads::mapped(uint64_t offset, uint64_t length) {
    const auto silent = fail(Code::unsupported, "the array does not say what it has mapped");
    Lun& part = *TRY(lun_.part_at(offset));
    if (part.info().max_unmap == 0) return silent;
    const Buffer answer(8 + 16 * 255);
    uint64_t total = 0;
    for (uint64_t at = within_part(offset), end = at + length; at < end;) {
        std::ranges::fill(answer.bytes(), 0);
        const auto asked = part.run({Op::map_status, at, answer}, part.bounded());
        if (!asked) return asked.error().code == Code::io ? silent : Failure(asked.error());
        const uint64_t before = at;
        for (const auto& run : scsi::decode_map_status(answer.bytes(), part.info().sector_size)) {
            if (run.offset > at || run.length <= at - run.offset) continue;
            const uint64_t step = std::min(end - at, run.length - (at - run.offset));
            total += run.is_mapped ? step : 0;
            at += step;
        }
        if (at == before) return silent;
    }
    return total;
}

// Returns after a flush that began after the call.
Result<> Offloads::flush(const Terms& terms) {
    if (terms.patience == Patience::endless) return lun_.flush(terms);  // nobody may wait for it
    std::unique_lock lock(mutex_);
    const uint64_t wanted = flushes_begun_ + 1;
    while (last_good_flush_ < wanted) {
        if (is_flushing_) {
            flushed_.wait(lock);
            continue;
        }
        is_flushing_ = true;
        const uint64_t number = ++flushes_begun_;
        lock.unlock();
        auto result = lun_.flush(terms);
        lock.lock();
        is_flushing_ = false;
        flushed_.notify_all();
        if (!result) return result;
        last_good_flush_ = number;
    }
    return {};
}

Result<> Offloads::durably(const Terms& terms, const std::function<Result<>()>& write) {
    uint64_t epoch = 0;
    do {
        epoch = lun_.cache_epoch();
        TRY(write());
        TRY(flush(terms));
    } while (epoch != lun_.cache_epoch());
    return {};
}

}  // namespace vmfs
