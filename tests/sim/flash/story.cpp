// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/story.h"

#include "flash/safety.h"
#include "sim/flash/array.h"
#include "sim/flash/faults.h"
#include "sim/flash/guest.h"

namespace vmfs::flash::sim {
namespace {

// Its last block is not whole.
constexpr size_t disk_sectors = 48 * 8 + 3;

class Story {
public:
    Story(Simulator& simulator, Runtime& director, bool verbose)
        : site_(simulator, director, 4, disk_sectors),
          random_(simulator.random()),
          verbose_(verbose),
          peers_(random_.below(3)),
          fault_rate_(random_.below(4)),
          takes_snapshots_(random_.one_in(3)) {
        site_.lun.latency = random_.one_in(2) ? 2ms : 12ms;
        for (Host& host : site_.hosts) host.flash_latency = random_.one_in(4) ? 3ms : 200us;
    }

    void run() {
        restart();
        for (uint64_t round = random_.between(2, 3); round > 0; round--) {
            guest_ = std::make_unique<Guest>(site_, *vm_, random_.between(1, 6), verbose_);
            live();
            end_round();
        }
        finish();
    }

    [[nodiscard]] uint64_t digest() const {
        return crc32c(
            {reinterpret_cast<const uint8_t*>(site_.lun.current.data()), disk_sectors * 4},
            site_.simulator.elapsed().count());
    }

private:
    void say(std::string_view what) const {
        if (verbose_) fmt::print("{:>9} us {}\n", site_.simulator.elapsed() / 1us, what);
    }
    void wait(Duration most) { site_.director.sleep(random_.between(0ms, most)); }
    Host& any_host() { return site_.hosts[random_.below(site_.hosts.size())]; }
    [[nodiscard]] bool is_dirty() const { return site_.lun.vault && site_.lun.vault->dirty(); }

    void mend_all() {
        say("everything is mended");
        for (Host& host : site_.hosts) mend(site_, host);
        site_.lun.failing_requests = 0;
    }

    bool eventually(const std::function<bool()>& holds) {
        for (int looks = 0; looks < 400 && !holds(); looks++) site_.director.sleep(25ms);
        return holds();
    }

    Vm& new_vm(Host& host) {
        Settings settings = site_.settings_for(host);
        settings.peers = peers_;
        settings.policy = random_.one_in(8) ? Policy::write_through : Policy::write_back;
        settings.size = slots_start + random_.between(8, 20) * settings.segment_size();
        settings.max_dirty = random_.one_in(4) ? 24 * KiB : 0;
        settings.max_dirty_writes = random_.one_in(4) ? 12 : 1000;
        settings.max_destage = random_.one_in(4) ? 20ms : 1s;
        settings.destage_batch = random_.between(1, 12);
        // The replicas of others come and go, and so its share changes.
        if (random_.one_in(6)) settings.host.folder_size = 640 * KiB;
        return site_.add_vm(host, settings);
    }

    void maybe_fault() {
        if (random_.below(4) < fault_rate_) say(inject_fault(site_, vm_->program.host));
    }

    void use_array() {
        if (!snapshot_ || random_.one_in(4)) {
            say("the array takes a snapshot");
            snapshot_ = take_snapshot(site_);
            wait(150ms);
        }
        if (!random_.one_in(3)) return;
        const Status before = vm_->cache->status();
        say(open_copy(site_, *snapshot_));
        site_.director.sleep(5ms);
        const Status after = vm_->cache->status();
        if (fault_rate_ == 0 && !before.is_trouble && after.reason.starts_with("a peer failed"))
            violation("a copy has cost the original its replica");
    }

    void live() {
        for (uint64_t step = random_.between(1, 4); step > 0; step--) {
            wait(40ms);
            maybe_fault();
            if (vm_->program.dead) return;
            if (takes_snapshots_) use_array();
            if (random_.one_in(8)) {
                const auto policy = static_cast<Policy>(std::min<uint64_t>(random_.below(4), 2));
                say(fmt::format("the policy becomes {}", name_of(policy)));
                (void)vm_->cache->set_policy(policy, std::nullopt);
            }
            if (random_.one_in(8)) {
                vm_->cache->pause(true);
                wait(20ms);
                vm_->cache->pause(false);
            }
            if (is_dirty() && site_.lun.vault->peers.size() != peers_) violation("too few peers");
        }
        wait(20ms);
    }

    void end_round() {
        const uint64_t how = random_.below(10);
        if (fault_rate_ == 0 && guest_->failures() > 0) violation("a request failed for no reason");
        if (snapshot_ && random_.one_in(2)) return set_back();
        if (how < 3 && migrate()) return;
        if ((how == 3 || how == 4) && close_cleanly()) return restart();
        Host& host = vm_->program.host;
        site_.lun.look(site_.simulator);
        if (how == 5 && peers_ > 0) {
            say("the VM's host is cut off from the LUN, and lives on");
            host.lacks_lun = true;
        } else if (how == 6) {
            say("the VM is killed");
            site_.kill(vm_->program);
        } else if (how == 7) {
            say("the whole site loses power");
            site_.shut_down();
            site_.lun.cut_power(random_);
        } else {
            say("the VM's host crashes");
            site_.crash(host);
            if (random_.one_in(3)) break_flash(host);
        }
        cascade();
        restart();
    }

    void set_back() {
        if (random_.one_in(4)) (void)close_cleanly();
        if (random_.one_in(2)) site_.crash(vm_->program.host);
        say("the array rolls the LUN back");
        roll_back(site_, *snapshot_);
        is_set_back_ = was_set_back_ = true;
        wait(200ms);
        restart();
    }

    // More fails while the peers replay. If nothing does, they must finish by themselves.
    void cascade() {
        if (random_.one_in(2)) {
            for (uint64_t count = random_.below(4); count > 0; count--) {
                wait(150ms);
                if (site_.lun.holder != nullptr && random_.one_in(2) && !is_holder(*vm_)) {
                    say("the replaying host crashes");
                    RARE("a replaying host dies");
                    site_.crash(site_.lun.holder->program.host);
                }
                maybe_fault();
            }
            return;
        }
        const auto can_replay = [&] {
            return is_dirty() && std::ranges::any_of(hosts_with_copies(site_), [&](Host* host) {
                       return host != &vm_->program.host && !host->daemon->dead && !host->lacks_lun;
                   });
        };
        if (!eventually([&] { return !can_replay(); })) violation("no peer replays by itself");
    }

    [[nodiscard]] bool is_holder(const Vm& vm) const { return site_.lun.holder == &vm.home; }

    // Without a sound copy that continues the disk, and only then, the writes must be given up.
    bool must_accept_loss() {
        return is_dirty() && (is_set_back_ || hosts_with_copies(site_).empty());
    }

    void retire_vm() {
        if (guest_) std::exchange(guest_, nullptr)->stop();
        if (vm_ != nullptr && !vm_->closed) (void)vm_->close();
        vm_ = nullptr;
    }

    void restart() {
        for (unsigned tries = 0;; tries++) {
            if (tries == 40) violation("the VM cannot be started");
            if (tries >= 2) {
                // A zombie's log stays locked while it lives.
                if (vm_ != nullptr) site_.kill(vm_->program);
                mend_all();
            }
            const bool accept_loss = tries >= 3 && must_accept_loss();
            if (accept_loss) RARE("a loss is accepted");
            may_have_lost_ = may_have_lost_ || accept_loss;
            may_have_hole_ = may_have_hole_ || (accept_loss && site_.lun.vault->rewound);
            Vm& next = new_vm(any_host());
            const auto opened = next.open({.accept_loss = accept_loss});
            say(fmt::format("a VM starts on {}: {}", next.program.host.name,
                            opened ? "it runs" : opened.error().message));
            if (opened && adopt(next)) return;
            site_.kill(next.program);
            (void)next.close();
            wait(100ms);
        }
    }

    bool adopt(Vm& next) {
        if (!next.run([&] { return next.cache->flush(); })) return false;
        if (random_.one_in(2)) {
            const auto found = read_disk(site_, next);
            if (!found) return false;
            if (*found != site_.lun.current) violation("a new cache differs from the disk");
        }
        if (!may_have_lost_ && !is_set_back_) site_.lun.model.check_survivors(site_.lun.current);
        if (!may_have_hole_) site_.lun.model.check_no_hole(site_.lun.current);
        may_have_lost_ = may_have_hole_ = is_set_back_ = false;
        // The model forgets the writes that the snapshot lacks.
        snapshot_.reset();
        site_.lun.durable = site_.lun.current;
        site_.lun.model.reset(site_.lun.current);
        if (guest_) guest_->supersede();
        if (guest_ && !vm_->program.dead) {
            RARE("a zombie outlives its lock");
            mend(site_, vm_->program.host);
            site_.director.sleep(100ms);
        }
        retire_vm();
        vm_ = &next;
        vm_->home.checks_order = true;
        return true;
    }

    // What the guest last saw must be what the disk durably has once the cache is gone.
    Result<> hand_over(const std::function<Result<>()>& give_up) {
        std::exchange(guest_, nullptr)->stop();
        const Model::Moment started = site_.lun.model.now();
        const auto seen = random_.one_in(2) ? TRY(read_disk(site_, *vm_)) : Sectors();
        site_.lun.model.check_read(0, seen, started);
        TRY(vm_->run([&] { return vm_->cache->flush(); }));
        site_.lun.model.flushed(started);
        TRY(give_up());
        if (is_dirty()) violation("the vault is dirty after a clean end");
        if (!seen.empty() && seen != site_.lun.current)
            violation("the disk differs from the cache");
        site_.lun.model.check_survivors(site_.lun.durable);
        return {};
    }

    bool close_cleanly() {
        if (vm_->program.dead) return false;
        mend_all();
        if (vm_->cache->status().state == State::stuck) return give_up_dirty_data();
        say("the VM is shut down");
        const auto closed = hand_over([&] { return vm_->close(); });
        if (!closed && fault_rate_ == 0) violation(closed.error().message);
        return closed.has_value();
    }

    bool give_up_dirty_data() {
        std::exchange(guest_, nullptr)->stop();
        const auto is_stuck = [&] { return vm_->cache->status().state == State::stuck; };
        if (!must_accept_loss()) {
            const auto goes_on = [&] {
                return !is_stuck() || !is_holder(*vm_) || must_accept_loss();
            };
            // A flash that has been replaced is not read again.
            if (peers_ > 0 && !eventually(goes_on)) violation("stuck, although a peer has a copy");
            return false;
        }
        say("the running VM accepts its loss");
        may_have_lost_ = true;
        if (!vm_->run([&] { return vm_->cache->accept_loss().map([](const Loss&) {}); }))
            return false;
        RARE("a running VM accepts a loss");
        const auto seen = read_disk(site_, *vm_);
        if (is_dirty() || (seen && *seen != site_.lun.current)) violation("the loss was not clean");
        return vm_->close().has_value();
    }

    bool migrate() {
        if (vm_->program.dead) return false;
        if (fault_rate_ == 0) mend_all();
        say("a migration begins");
        Vm& next = new_vm(any_host());
        const auto moved = move_to(next);
        say(moved ? "it has ended" : "it failed: " + moved.error().message);
        if (!moved && fault_rate_ == 0) violation(moved.error().message);
        if (vm_ != &next) (void)next.close();
        return moved.has_value();
    }

    Result<> move_to(Vm& next) {
        TRY(next.run([&]() -> Result<> {
            next.cache->prepare();
            return {};
        }));
        vm_->cache->hold(Hold::migration, true);
        wait(40ms);
        maybe_fault();
        if (vm_->program.dead) return fail(Code::io, "the source died");
        if (random_.one_in(6)) {
            vm_->cache->hold(Hold::migration, false);
            wait(40ms);
            std::exchange(guest_, nullptr)->stop();
            return {};
        }
        TRY(hand_over([&] { return vm_->run([&] { return vm_->cache->inactivate(); }); }));
        vm_->home.unlock();
        vm_->cache->hold(Hold::migration, false);
        if (random_.one_in(6)) TRY(let_a_stranger_write());
        if (random_.one_in(6)) return vm_->open({.after_hand_over = true});
        TRY(next.open({.after_hand_over = true}));
        retire_vm();
        vm_ = &next;
        vm_->home.checks_order = true;
        return {};
    }

    // As a QEMU without a cache would, between two migrations.
    Result<> let_a_stranger_write() {
        if (site_.lun.holder != nullptr) return fail(Code::locked, "it is locked");
        site_.lun.lock_generation += 2;
        Model& model = site_.lun.model;
        const size_t write = model.begin(0, disk_sectors, Kind::data);
        site_.lun.durable = site_.lun.current = Sectors(disk_sectors, model.value_of(write));
        model.complete(write, true);
        return {};
    }

    // Once all is well, the cache goes back to write-back, and in the end no replica is left.
    void finish() {
        mend_all();
        for (int tries = 0; !reaches_write_back(); tries++) {
            if (tries == 3) violation("write-back is not reached: " + vm_->cache->status().reason);
            site_.kill(vm_->program);
            restart();
        }
        guest_ = std::make_unique<Guest>(site_, *vm_, 1, verbose_);
        if (const auto closed = hand_over([&] { return vm_->close(); });
            !closed && fault_rate_ == 0)
            violation(closed.error().message);
        retire_vm();
        const auto is_tidy = [&] { return std::ranges::none_of(site_.hosts, has_used_replica); };
        // The logs of a time that was rolled back are kept.
        if (!is_dirty() && !was_set_back_ && !eventually(is_tidy))
            violation("an old replica is never dropped");
        site_.shut_down();
    }

    // A VM that has lost its lock or its data, or has no room, does not.
    bool reaches_write_back() {
        if (vm_->program.dead) return false;
        // For requests that hung to end.
        site_.director.sleep(30ms);
        (void)vm_->cache->set_policy(Policy::write_back, std::nullopt);
        Status status;
        const auto is_there = [&] {
            status = vm_->cache->status();
            return status.in_force == Policy::write_back && status.state == State::running &&
                   status.peers.size() == peers_;
        };
        const auto is_hopeless = [&] {
            return !is_holder(*vm_) || status.state == State::stuck ||
                   status.reason.starts_with("the flash failed");
        };
        const auto lacks_room = [&] { return status.reason.ends_with("dir-size"); };
        if (!eventually([&] { return is_there() || is_hopeless() || lacks_room(); }))
            violation("write-back is not reached: " + status.reason);
        return is_holder(*vm_) && (is_there() || lacks_room());
    }

    Site site_;
    Random& random_;
    const bool verbose_;
    const unsigned peers_;
    const uint64_t fault_rate_;
    const bool takes_snapshots_;
    Vm* vm_ = nullptr;
    std::unique_ptr<Guest> guest_;
    std::optional<Snapshot> snapshot_;
    bool may_have_lost_ = false;
    bool may_have_hole_ = false;  // a replay was cut short, and then given up
    bool is_set_back_ = false;    // until the next start
    bool was_set_back_ = false;
};

}  // namespace

uint64_t run_story(uint64_t seed, bool verbose) {
    Simulator simulator(seed);
    Process& director = simulator.add_process();
    Story story(simulator, director, verbose);
    director.spawn([&] { story.run(); });
    if (!simulator.run(10min)) violation("some task never ends");
    return story.digest();
}

}  // namespace vmfs::flash::sim
