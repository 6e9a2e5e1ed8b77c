// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/lun.h"

#include "base/safety.h"

namespace vmfs {
namespace {

constexpr unsigned parallel_writes = 16;
constexpr Duration longest_logout_wait = 250ms;

void await_logouts(Runtime& runtime, NexusPool& nexuses, Instant until) {
    for (Duration pause = 50us; !nexuses.have_all_ended() && runtime.now() < until; pause *= 2)
        runtime.sleep(std::min<Duration>(pause, 10ms));
}

}  // namespace

Lun::Lun(Runtime& runtime, std::string name, std::vector<std::unique_ptr<Path>> paths,
         LunSettings settings)
    : runtime_(runtime),
      name_(std::move(name)),
      fixed_retry_delay_(settings.fixed_retry_delay),
      io_timeout_(settings.io_timeout),
      cutoff_(settings.is_exiting),
      lease_(runtime),
      paths_(std::make_shared<PathSet>(runtime, std::move(paths))),
      quarantine_(runtime),
      may_break_reservations_(settings.may_break_reservations) {}

Lun::~Lun() {
    paths_->nexuses().retire_all();
    await_logouts(runtime_, paths_->nexuses(), runtime_.now() + longest_logout_wait);
    paths_->nexuses().cut(&Session::cut);
    const std::lock_guard lock(head_->followers_mutex_);
    std::erase(head_->followers_, this);
}

Result<std::unique_ptr<Lun>> Lun::open(Runtime& runtime, std::string name,
                                       std::vector<std::unique_ptr<Path>> paths,
                                       LunSettings settings) {
    auto lun = std::make_unique<Lun>(runtime, std::move(name), std::move(paths), settings);
    TRY(about(lun->name_, lun->paths_->discover()));
    // Its size is still unknown if a reservation kept the questions out.
    if (lun->info().size == 0) TRY(lun->run({Op::test}, lun->bounded()));
    return lun;
}

Result<uint64_t> Lun::measure() {
    const Terms terms = bounded();
    Patience patience = this->patience(terms.patience);
    while (true) {
        LunInfo now;
        const Route route = TRY(run({Op::test}, terms)).route;
        Reply reply = paths_->check_again(route, now, patience);
        if (reply.good()) return measured_ = now.size;
        if (!trouble_of(reply.outcome)) return error_for(reply);
        if (patience.exhausted())
            return fail(Code::timed_out, "{} does not tell its size: {}", name_, reply.detail);
        runtime_.sleep(1ms);
    }
}

void Lun::follow(Lun& head, std::optional<size_t> number) {
    head_ = &head;
    number_ = number;
    paths_->share_home_of(*head.paths_);
    if (!number) paths_->keep_to_one_session();
    set_timing(head.timing_);
    may_break_reservations_ = number && head.may_break_reservations_;
    const std::lock_guard lock(head.followers_mutex_);
    head.followers_.push_back(this);
}

void Lun::attach(std::unique_ptr<Lun> part) {
    INVARIANT(part->head_ == this && part->number_ == part_count_);
    if (fencing_key_ != 0) part->use_array_fencing(fencing_key_);
    parts_.at(part_count_) = std::move(part);
    part_count_++;
}

Result<Lun*> Lun::part_at(uint64_t offset) {
    const size_t number = part_of(offset);
    if (number == 0 || number == number_) return this;
    if (number < part_count_) return &part(number);
    return fail(Code::corrupt, "metadata points to LUN {} of a volume that spans {}", number + 1,
                part_count());
}

uint64_t Lun::cache_epoch() {
    uint64_t epoch = 0;
    for (size_t number = 0; number < part_count_; number++)
        epoch += part(number).paths_->cache_epoch();
    return epoch;
}

uint64_t Lun::lost_writes() {
    uint64_t lost = 0;
    for (size_t number = 0; number < part_count_; number++)
        lost += part(number).paths_->lost_writes();
    return lost;
}

Instant Lun::last_outage() {
    return std::max(last_pause_.load(), paths_->health().last_outage());
}

void Lun::set_timing(const LunTiming& timing) {
    timing_ = timing;
    last_pause_ = Instant();
    paths_->health().set_timing(timing);
}

void Lun::use_array_fencing(uint64_t key) {
    for (size_t number = 0; number < part_count_; number++) {
        part(number).fencing_key_ = key;
        part(number).paths_->register_with(key);
    }
}

Terms Lun::bounded() {
    const Duration timeout = head_->io_timeout_;
    const Instant since = head_->fenced_since_;
    if (since == forever) return {timeout};
    return {std::clamp(since + timeout - runtime_.now(), 0ns, timeout)};
}

Result<> Lun::check_present() {
    if (!paths_->health().is_gone(runtime_.now())) return {};
    return fail(Code::device_lost, "{} is gone: {}", name_, paths_->status().front().problem);
}

std::vector<std::shared_ptr<PathSet>> Lun::all_paths() {
    std::vector all{paths_};
    const std::lock_guard lock(followers_mutex_);
    for (const Lun* follower : followers_) all.push_back(follower->paths_);
    return all;
}

void Lun::set_fenced(bool fenced) {
    fenced_since_ = fenced ? std::min(fenced_since_.load(), runtime_.now()) : forever;
    if (!fenced) return;
    for (const auto& paths : all_paths()) paths->nexuses().cut(&Session::cut_if_leased);
}

void Lun::shut_down() {
    lease_.revoke({Code::cancelled, cutoff_.is_closed()
                                        ? name_ + " does not answer, and this process is exiting"
                                        : name_ + " has been closed"});
    cutoff_.close();
    for (const auto& paths : all_paths()) paths->nexuses().cut(&Session::cut);
}

void Lun::log_out() {
    const auto all = all_paths();
    for (const auto& paths : all) paths->nexuses().retire_all();
    const Instant until = runtime_.now() + longest_logout_wait;
    for (const auto& paths : all) await_logouts(runtime_, paths->nexuses(), until);
    shut_down();
}

void Lun::tend() {
    Patience patience = this->patience(Patience::endless);
    quarantine_.work(patience);
    for (const auto& paths : all_paths()) {
        // The heartbeat looks only at the first LUN.
        if (paths != paths_) paths->ask_for_identity(patience);
        paths->tend(lease_.valid(), patience);
    }
}

void Lun::quarantine(const Route& route) {
    const Instant end = runtime_.now() + timing_.landing_bound;
    if (!route) return own_quarantine().extend_to(end);
    own_quarantine().add(paths_, route, end);
}

Result<> Lun::await_lost_writes() {
    Patience patience = this->patience(Patience::endless);
    while (!own_quarantine().is_over()) {
        TRY(lease().not_revoked());
        if (patience.exhausted()) head_->shut_down();
        own_quarantine().work_or_wait(*paths_, patience);
    }
    return {};
}

bool Lun::waits_for_space(const Terms& terms, Instant first_refusal) {
    const Instant renewed = lease().renewed();
    return terms.leased && renewed != forever && (terms.must_land || renewed <= first_refusal);
}

Failure Lun::error_for(const Reply& reply) const {
    switch (reply.outcome) {
        case Outcome::no_space:
            return fail(Code::no_space, "{}: the storage behind the LUN is full", name_);
        case Outcome::write_protected:
            return fail(Code::read_only, "{} is write-protected", name_);
        case Outcome::unsupported:
            return fail(Code::unsupported, "{} refused a command: {}", name_, reply.detail);
        default:
            return fail(Code::io, "{}: {}", name_, reply.detail);
    }
}

void Lun::break_reservation(Patience& patience) {
    const Instant now = runtime_.now();
    Instant since = forever;
    if (conflicts_since_.compare_exchange_strong(since, now)) return;
    if (now - since < timing_.break_reservation_after) return;
    // Whoever moves the time on is the one who resets.
    if (!conflicts_since_.compare_exchange_strong(since, now)) return;
    RARE("a stuck reservation is broken");
    paths_->reset_lun(patience);
}

Result<> Lun::transfer(Op op, uint64_t offset, IoVector data, bool fua, const Terms& terms) {
    const LunInfo& lun = info();
    offset = within_part(offset);
    INVARIANT(offset % lun.sector_size == 0 && data.size() % lun.sector_size == 0);
    if (const uint64_t end = size(); offset > end || data.size() > end - offset) {
        return fail(Code::corrupt, "{} ends at byte {}, before byte {}", name_, end,
                    offset + data.size());
    }
    for (size_t done = 0; done < data.size(); done += lun.max_transfer) {
        const size_t length = std::min<size_t>(lun.max_transfer, data.size() - done);
        TRY(run({op, offset + done, data.slice(done, length), fua}, terms));
    }
    return {};
}

Result<> Lun::read(uint64_t offset, IoVector data, const Terms& terms) {
    return TRY(part_at(offset))->transfer(Op::read, offset, data, false, terms);
}

Result<> Lun::write(uint64_t offset, IoVector data, Durability durability, const Terms& terms) {
    Lun& part = *TRY(part_at(offset));
    const bool forced = durability == Durability::forced;
    if (!forced || part.info().has_fua)
        return part.transfer(Op::write, offset, data, forced, terms);
    uint64_t epoch = 0;
    do {
        epoch = part.paths_->cache_epoch();
        TRY(part.transfer(Op::write, offset, data, false, terms));
        TRY(part.run({Op::flush}, terms));
    } while (epoch != part.paths_->cache_epoch());
    return {};
}

Result<> Lun::flush_parts(std::span<Lun* const> parts, const Terms& terms) {
    const auto flush_one = [&](size_t index) -> Result<> {
        TRY(parts[index]->run({Op::flush}, terms));
        return {};
    };
    if (parts.size() == 1) return flush_one(0);
    return for_each_parallel(runtime_, parts.size(), most_parts, flush_one);
}

Result<> Lun::flush(const Terms& terms) {
    std::array<Lun*, most_parts> all{};
    const size_t count = part_count_;
    for (size_t number = 0; number < count; number++) all.at(number) = &part(number);
    return flush_parts(std::span(all).first(count), terms);
}

Result<> Lun::write_durably(std::span<const SectorWrite> writes, const Terms& terms) {
    // For a few, FUA saves the round trip of a flush.
    constexpr size_t most_forced = 4;
    if (writes.size() <= (info().has_fua ? most_forced : 1)) {
        return for_each_parallel(runtime_, writes.size(), most_forced, [&](size_t index) {
            return write(writes[index].offset, writes[index].data, Durability::forced, terms);
        });
    }
    std::vector<Lun*> touched;
    for (const SectorWrite& write : writes) {
        Lun* part = TRY(part_at(write.offset));
        if (std::ranges::find(touched, part) == touched.end()) touched.push_back(part);
    }
    uint64_t epoch = 0;
    do {
        epoch = cache_epoch();
        TRY(for_each_parallel(runtime_, writes.size(), parallel_writes, [&](size_t index) {
            return write(writes[index].offset, writes[index].data, Durability::cached, terms);
        }));
        TRY(flush_parts(touched, terms));
    } while (epoch != cache_epoch());
    return {};
}

}  // namespace vmfs
