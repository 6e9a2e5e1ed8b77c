// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/array.h"

#include "base/units.h"
#include "lun/lease.h"
#include "lun/scsi.h"

namespace vmfs::sim {

// One command on its way. It outlives its sender's interest in it.
struct Array::Delivery {
    std::shared_ptr<Nexus> nexus;
    std::shared_ptr<Host> host;
    LunCommand command;
    std::vector<uint8_t> data;
    bool is_torn = false;
    std::optional<Outcome> outcome = {};
    std::string source_id = {};  // of a copy
    size_t path = 0;
    Reply news = {};
    bool is_after_news = false;  // of another device
    bool saw_other_device = false;
};

void Array::power_cycle(Duration downtime) {
    medium.lose_cache(simulator_.random(), info.sector_size);
    power_cycles++;
    down_until_ = simulator_.elapsed() + downtime;
    reserved_by_ = 0;
    keys_.clear();
    is_reserved_for_registrants_ = false;
}

void Array::reset() {
    resets_++;
    reserved_by_ = 0;
}

void Array::fail_over(Duration length, bool keeps_connections) {
    if (keeps_connections) {
        paused_until_ = simulator_.elapsed() + length;
        return;
    }
    // The partner has the cache and the persistent reservations.
    power_cycles++;
    down_until_ = simulator_.elapsed() + length;
    reserved_by_ = 0;
}

void Array::swap_device(Duration length, bool is_announced) {
    swapped_until_ = simulator_.elapsed() + length;
    announced_swaps_ += is_announced ? 1 : 0;
}

size_t Array::open_sessions() const {
    return std::ranges::count_if(nexuses_, [](const auto& entry) { return !entry.second->is_cut; });
}

std::shared_ptr<Array::Nexus> Array::log_in(uint64_t initiator, size_t port) {
    logins++;
    std::shared_ptr<Nexus>& nexus = nexuses_[{initiator, port}];
    const uint64_t number = nexus ? nexus->number : nexuses_.size();
    if (nexus) {
        nexus->is_ended = nexus->is_cut = true;
        if (reserved_by_ == number && !keeps_reservation_of_lost_session) reserved_by_ = 0;
    }
    return nexus = std::make_shared<Nexus>(Nexus{.number = number,
                                                 .power_cycles = power_cycles,
                                                 .resets_seen = resets_,
                                                 .swaps_seen = announced_swaps_,
                                                 .cache_losses_seen = cache_losses});
}

// What the array answers instead of carrying the command out, if anything.
std::optional<Outcome> Array::misbehave(Delivery& delivery) {
    const auto happens = [&](uint64_t odds) {
        return odds != 0 && simulator_.random().one_in(odds);
    };
    const Op op = delivery.command.op;
    const Host& host = *delivery.host;
    if (delivery.path == host.sick_path && op != Op::echo) {
        if (host.sickness == Host::Sickness::busy) return Outcome::busy;
        if (host.sickness == Host::Sickness::unavailable) return Outcome::unavailable;
        if (host.sickness == Host::Sickness::lacks_lun) return Outcome::absent;
    }
    if (op == Op::reset || op == Op::echo) return std::nullopt;
    if (is_transitioning && first_path_back != delivery.path) return Outcome::standby;
    if (std::exchange(delivery.nexus->swaps_seen, announced_swaps_) != announced_swaps_) {
        delivery.news.device_may_differ = true;
        return Outcome::unit_attention;
    }
    if (is_swapped()) {
        delivery.saw_other_device = true;
        if (op != Op::read && op != Op::test && delivery.is_after_news) stray_writes++;
        return Outcome::good;
    }
    if (happens(faults.target_failure)) return Outcome::aborted;
    // The other sessions hear of a failed flush by a deferred error.
    if (std::exchange(delivery.nexus->cache_losses_seen, cache_losses) != cache_losses ||
        happens(faults.deferred_error)) {
        delivery.news =
            scsi::interpret(scsi::status_check_condition, {deferred_sense_key, 0x0c00, true});
        return delivery.news.outcome;
    }
    if (op != Op::flush || !happens(faults.failed_flush)) return std::nullopt;
    medium.lose_cache(simulator_.random(), info.sector_size);
    delivery.nexus->cache_losses_seen = ++cache_losses;
    if (on_cache_lost) on_cache_lost();
    return Outcome::not_ready;
}

void Array::end_if_over(const Nexus& nexus) {
    if (nexus.is_cut && !nexus.is_ended && nexus.in_flight == 0 && reserved_by_ == nexus.number &&
        !keeps_reservation_of_lost_session)
        reserved_by_ = 0;
}

Outcome Array::transfer(Delivery& delivery) {
    const LunCommand& command = delivery.command;
    ConstBytes data = delivery.data;
    if (command.op == Op::read) {
        medium.read(command.offset, delivery.data);
        return Outcome::good;
    }
    if (command.op == Op::map_status) {
        const auto [length, is_mapped] = medium.run_at(command.offset, info.size);
        scsi::encode_map_status({command.offset, length, is_mapped}, info.sector_size,
                                Bytes(delivery.data));
        return Outcome::good;
    }
    if (command.op == Op::raw) return Outcome::unsupported;
    if (is_reserved_for_registrants_ && !keys_.contains(delivery.nexus->number))
        return Outcome::conflict;
    if (command.op == Op::flush) {
        medium.flush();
        return Outcome::good;
    }
    if (command.length > 0) return offload(delivery);
    if (is_pool_full &&
        (refuses_overwrites ||
         !medium.has_pages(command.offset, command.op == Op::write ? data.size() : 1)))
        return Outcome::no_space;
    const Durability durability =
        command.fua && info.has_fua ? Durability::forced : Durability::cached;
    if (command.op == Op::compare_and_write) {
        if (!has_compare_and_write) return Outcome::unsupported;
        std::vector<uint8_t> found(info.sector_size);
        medium.read(command.offset, found);
        if (!same_bytes(found, data.first(found.size()))) return Outcome::miscompare;
        data = data.subspan(found.size());
    }
    if (delivery.host->on_landed) delivery.host->on_landed(command.offset);
    if (!delivery.is_torn) {
        medium.write(command.offset, data, durability);
        return Outcome::good;
    }
    for (size_t at = 0; at < data.size(); at += info.sector_size) {
        if (simulator_.random().one_in(2))
            medium.write(command.offset + at, data.subspan(at, info.sector_size), durability);
    }
    return Outcome::aborted;
}

Outcome Array::offload(Delivery& delivery) {
    const LunCommand& command = delivery.command;
    if (command.op == Op::unmap ? info.max_unmap == 0 : offloading == Offloading::none)
        return Outcome::unsupported;
    if (delivery.host->on_landed) delivery.host->on_landed(command.offset);
    if (command.op == Op::unmap) {
        medium.unmap(command.offset, command.length);
        return Outcome::good;
    }
    if (offloading == Offloading::pretended) return Outcome::good;
    const bool fails =
        faults.failed_offload != 0 && simulator_.random().one_in(faults.failed_offload);
    const uint64_t length = fails ? command.length / 2 : command.length;
    if (command.op == Op::write_same) {
        INVARIANT(is_zero(delivery.data));
        medium.write_zeros(command.offset, length);
    } else {
        Array* source = delivery.source_id == info.device_id ? this : nullptr;
        for (Array* other : neighbours) {
            if (other->info.device_id == delivery.source_id) source = other;
        }
        if (source == nullptr) return Outcome::failed;
        std::vector<uint8_t> data(length);
        source->medium.read(command.source_offset, data);
        medium.write(command.offset, data, Durability::cached);
    }
    return fails ? Outcome::failed : Outcome::good;
}

Outcome Array::reserve_persistently(Delivery& delivery) {
    const LunCommand& command = delivery.command;
    const uint64_t nexus = delivery.nexus->number;
    if (command.op == Op::read_keys) {
        store_be<uint32_t>(delivery.data, 4, 8 * keys_.size());
        size_t at = 0;
        for (const auto& [registrant, key] : keys_) store_be<uint64_t>(delivery.data, at += 8, key);
    } else if (command.op == Op::register_key) {
        keys_[nexus] = command.key;
        if (command.key == 0) keys_.erase(nexus);
        if (keys_.empty()) is_reserved_for_registrants_ = false;
    } else if (!keys_.contains(nexus) || keys_[nexus] != command.key) {
        return Outcome::conflict;
    } else if (command.op == Op::clear_keys) {
        keys_.clear();
        is_reserved_for_registrants_ = false;
    } else if (command.op == Op::reserve_for_registrants) {
        is_reserved_for_registrants_ = true;
    } else {
        const auto is_victim = [&](const auto& entry) {
            return entry.second == command.victim_key && entry.first != nexus;
        };
        if (std::erase_if(keys_, is_victim) == 0 && command.victim_key != command.key)
            return Outcome::conflict;
    }
    return Outcome::good;
}

Outcome Array::carry_out(Delivery& delivery) {
    Nexus& nexus = *delivery.nexus;
    const Op op = delivery.command.op;
    if (const auto instead = misbehave(delivery)) return *instead;
    if (op == Op::echo) return Outcome::good;
    if (op == Op::reset) {
        reset();
        return Outcome::good;
    }
    if (std::exchange(nexus.resets_seen, resets_) != resets_) {
        delivery.news = scsi::interpret(scsi::status_check_condition, {6, 0x2903});
        return Outcome::unit_attention;
    }
    if (op == Op::release) {
        if (reserved_by_ == nexus.number) reserved_by_ = 0;
        return Outcome::good;
    }
    if (reserved_by_ != 0 && reserved_by_ != nexus.number) return Outcome::conflict;
    if (op == Op::reserve) reserved_by_ = nexus.number;
    if (op == Op::reserve || op == Op::test) return Outcome::good;
    return op >= Op::register_key ? reserve_persistently(delivery) : transfer(delivery);
}

class ArraySession final : public Session, public std::enable_shared_from_this<ArraySession> {
public:
    ArraySession(Array& array, std::shared_ptr<Host> host, size_t path, uint64_t initiator)
        : array_(array),
          simulator_(array.simulator_),
          host_(std::move(host)),
          path_(path),
          port_(array.has_port_for_each_path ? path : 0),
          nexus_(array.log_in(initiator, port_)),
          changed_(host_->process) {}

    Reply execute(const LunCommand& command, Patience& patience) override {
        const Instant now = host_->process.now();
        if (host_->is_dead) sever();
        if (nexus_->is_cut || is_leaving_ || now >= command.send_by ||
            (command.lease != nullptr && now >= command.lease->expiry())) {
            return {Outcome::unsent, "not sent"};
        }
        if (command.needs_known_device && is_device_in_doubt_)
            return {.outcome = Outcome::unit_attention, .device_may_differ = true};
        array_.commands[command.op]++;
        const auto delivery = std::make_shared<Array::Delivery>(
            Array::Delivery{nexus_, host_, command, std::vector<uint8_t>(command.data.size())});
        const bool reads =
            command.op == Op::read || command.op == Op::read_keys || command.op == Op::map_status;
        if (command.source != nullptr) delivery->source_id = command.source->device_id;
        delivery->path = path_;
        delivery->is_after_news = nexus_->has_news_of_swap && command.op != Op::release;
        if (!reads) command.data.copy_to(delivery->data);
        if (host_->on_send) host_->on_send();
        send(delivery);

        leased_ += command.lease != nullptr ? 1 : 0;
        calls_++;
        std::unique_lock lock(mutex_);
        int silent_ticks = 0;
        while (!delivery->outcome && !nexus_->is_cut) {
            changed_.wait(lock, patience.next_look());
            if (delivery->outcome || host_->process.now() < patience.next_look()) continue;
            silent_ticks = is_reachable() ? 0 : silent_ticks + 1;
            if (patience.exhausted() || silent_ticks == 3) sever();
        }
        leased_ -= command.lease != nullptr ? 1 : 0;
        if (--calls_ == 0 && is_leaving_) sever();
        if (!delivery->outcome) return {Outcome::lost, "no answer"};
        if (reads && delivery->outcome == Outcome::good) command.data.copy_from(delivery->data);
        saw_other_device_ = delivery->saw_other_device;
        // On a real connection, the news of another device comes before that device's answers.
        if (saw_other_device_ && command.needs_known_device && !delivery->is_after_news)
            return {.outcome = Outcome::aborted, .device_may_differ = true};
        Reply reply = delivery->news;
        reply.outcome = *delivery->outcome;
        return reply;
    }

    Reply describe(Questions questions, LunInfo& info, Patience& patience) override {
        if (questions == Questions::all) is_device_in_doubt_ = false;
        info = array_.info;
        const Reply reply = execute({Op::test}, patience);
        if (reply.good() && saw_other_device_) info.device_id = "naa.600f";
        if (reply.good() && !saw_other_device_) nexus_->has_news_of_swap = false;
        return reply.outcome == Outcome::conflict ? Reply()
                                                  : reply;  // INQUIRY passes a reservation
    }

    [[nodiscard]] std::string target_port() const override { return std::to_string(port_); }
    void pass_news_to(NewsReport report) override { news_ = std::move(report); }
    bool broken() override { return nexus_->is_cut; }
    void log_out() override {
        is_leaving_ = true;
        if (calls_ == 0) sever();
    }
    void cut() override { sever(); }
    void cut_if_leased() override {
        if (leased_ > 0) sever();
    }

private:
    bool happens(uint64_t odds) { return odds != 0 && simulator_.random().one_in(odds); }
    Duration hop() {
        return simulator_.random().between(20us, happens(array_.faults.slow) ? 500ms : 300us);
    }

    [[nodiscard]] bool is_reachable() const {
        return simulator_.elapsed() >= host_->path_down_until[path_] &&
               !array_.unreachable_from.contains(host_.get()) && !is_clogged_ &&
               nexus_->power_cycles == array_.power_cycles;
    }

    // All tasks share one thread, so the mutex is needed only for Condition's sake.
    void sever() {
        nexus_->is_cut = true;
        array_.end_if_over(*nexus_);
        changed_.notify_all();
    }

    void send(const std::shared_ptr<Array::Delivery>& delivery) {
        if (nexus_->power_cycles != array_.power_cycles &&
            simulator_.elapsed() >= array_.down_until_)
            return sever();
        const LunCommand& command = delivery->command;
        // Nothing gets past a packet that is too long.
        if (host_->sickness == Host::Sickness::small_packets && host_->sick_path == path_)
            is_clogged_ = is_clogged_ || command.op == Op::echo || command.data.size() > KiB;
        if (!is_reachable()) return;
        const bool is_late =
            host_->is_dead ? simulator_.random().one_in(2) : happens(array_.faults.late_landing);
        delivery->is_torn =
            command.op == Op::write && command.data.size() > array_.info.sector_size &&
            (host_->is_dead ? simulator_.random().one_in(3) : happens(array_.faults.torn_write));
        nexus_->in_flight++;
        const Duration latest =
            host_->is_dead ? array_.latest_landing_of_dead : array_.latest_landing;
        simulator_.after(is_late ? simulator_.random().between(1ms, latest) : hop(),
                         [self = shared_from_this(), delivery] { self->arrive(delivery); });
        if (host_->is_dead || (is_late && simulator_.random().one_in(2))) sever();
    }

    void arrive(const std::shared_ptr<Array::Delivery>& delivery) {
        Duration hold = array_.paused_until_ - simulator_.elapsed();
        const Op op = delivery->command.op;
        if (op != Op::reset && happens(array_.faults.held))
            hold = simulator_.random().between(1s, 60s);
        if (op == Op::write && delivery->command.lease != nullptr && array_.hold_next_write > 0s)
            hold = std::exchange(array_.hold_next_write, 0s);
        if (hold <= 0s) return land(delivery);
        simulator_.after(hold, [self = shared_from_this(), delivery, resets = array_.resets_] {
            const Host& host = *self->host_;
            // A reset makes it vanish.
            if (resets == self->array_.resets_ && (!host.may_land_late || host.may_land_late()))
                return self->land(delivery);
            self->nexus_->in_flight--;
            self->array_.end_if_over(*self->nexus_);
        });
    }

    void land(const std::shared_ptr<Array::Delivery>& delivery) {
        nexus_->in_flight--;
        if (nexus_->power_cycles != array_.power_cycles) return;
        if (nexus_->is_ended) return sever();
        const Outcome busy = simulator_.random().one_in(2) ? Outcome::busy : Outcome::queue_full;
        array_.is_carrying_out = true;
        Outcome outcome = happens(array_.faults.busy) ? busy : array_.carry_out(*delivery);
        array_.is_carrying_out = false;
        array_.end_if_over(*nexus_);
        if (delivery->command.op == Op::compare_and_write && outcome == Outcome::good &&
            happens(array_.faults.false_miscompare)) {
            outcome = Outcome::miscompare;
        }
        // A connection keeps its answers in order, which the hops below do not.
        delivery->news.outcome = outcome;
        if (!nexus_->is_cut) news_.take(delivery->command.op, delivery->news);
        const bool is_lost = happens(array_.faults.lost_reply);
        simulator_.after(hop(), [self = shared_from_this(), delivery, outcome, is_lost] {
            if (is_lost) return self->sever();
            if (self->nexus_->is_cut || !self->is_reachable()) return;
            delivery->outcome = outcome;
            if (delivery->news.device_may_differ) self->is_device_in_doubt_ = true;
            if (delivery->news.device_may_differ) self->nexus_->has_news_of_swap = true;
            self->changed_.notify_all();
        });
    }

    Array& array_;
    Simulator& simulator_;
    const std::shared_ptr<Host> host_;
    const size_t path_;
    const size_t port_;
    const std::shared_ptr<Array::Nexus> nexus_;
    std::mutex mutex_;
    Condition changed_;
    unsigned leased_ = 0;
    unsigned calls_ = 0;
    NewsReport news_;
    bool is_leaving_ = false;
    bool is_clogged_ = false;
    bool is_device_in_doubt_ = false;
    bool saw_other_device_ = false;
};

class ArrayPath final : public Path {
public:
    ArrayPath(Array& array, std::shared_ptr<Host> host, size_t path)
        : array_(array), host_(std::move(host)), path_(path) {}

    [[nodiscard]] std::string name() const override { return fmt::format("path {}", path_); }

    Result<std::shared_ptr<Session>> connect(Initiator initiator, Patience& /*patience*/) override {
        host_->process.sleep(1ms);
        if (host_->is_dead || array_.unreachable_from.contains(host_.get()) ||
            array_.simulator_.elapsed() <
                std::max(array_.down_until_, host_->path_down_until[path_])) {
            return fail(Code::unreachable, "the path is down");
        }
        return std::make_shared<ArraySession>(array_, host_, path_, initiator.id);
    }

private:
    Array& array_;
    const std::shared_ptr<Host> host_;
    const size_t path_;
};

std::vector<std::unique_ptr<Path>> Array::paths_for(const std::shared_ptr<Host>& host) {
    std::vector<std::unique_ptr<Path>> paths;
    for (size_t path = 0; path < host->path_down_until.size(); path++)
        paths.push_back(std::make_unique<ArrayPath>(*this, host, path));
    return paths;
}

}  // namespace vmfs::sim
