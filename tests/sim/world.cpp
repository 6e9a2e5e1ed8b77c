// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/world.h"

#include "sim/workload.h"
#include "volume/resignature.h"
#include "volume/transaction.h"

namespace vmfs::sim {
namespace {

// Every run differs in its set-up, and in which faults it has at all.
struct Scenario {
    uint64_t members;
    LunInfo lun;
    Locking locking;
    Fencing fencing;
    size_t paths;
    uint64_t steps;
    // The odds against each, for one command.
    uint64_t death, freeze, outage, power_cut, reset, full_pool, sick_path, failover, swap;
    bool spares_hosts;  // its faults strike the whole array, so no member may lose its slot
};

uint64_t draw_odds(Random& random, uint64_t likeliest) {
    return random.one_in(2) ? 0 : likeliest << random.below(4);
}

Scenario draw_scenario(Random& random) {
    Scenario scenario{random.one_in(200) ? random.between(16, 64) : random.between(2, 4)};
    scenario.lun = {.size = scenario.members > 4 ? 256 * MiB : 40 * MiB,
                    .sector_size = random.one_in(6) ? 4096U : 512U,
                    .has_fua = !random.one_in(6),
                    .device_id = "naa.6001"};
    scenario.lun.max_unmap = random.one_in(2) ? 0 : 2 * MiB;
    scenario.locking = random.one_in(2) ? Locking::reserve : Locking::compare_and_write;
    scenario.fencing = scenario.locking == Locking::compare_and_write && random.one_in(3)
                           ? Fencing::array
                           : Fencing::lease;
    scenario.paths = random.between(1, 2);
    scenario.steps = scenario.members > 4 ? 2 : random.between(3, 6);
    // A crowd sends many commands just waiting.
    const uint64_t crowd = divide_up(scenario.members, 4);
    scenario.death = draw_odds(random, 80 * crowd);
    scenario.freeze = draw_odds(random, 120 * crowd);
    scenario.outage = draw_odds(random, 250 * crowd);
    scenario.power_cut = draw_odds(random, 120 * crowd);
    scenario.reset = draw_odds(random, 30 * crowd);
    scenario.full_pool = random.one_in(2) ? 0 : draw_odds(random, 60 * crowd);
    scenario.sick_path = draw_odds(random, 150 * crowd);
    scenario.failover = random.one_in(2) ? 0 : draw_odds(random, 200 * crowd);
    scenario.swap = random.one_in(2) ? 0 : draw_odds(random, 150 * crowd);
    scenario.spares_hosts = random.one_in(10);
    if (scenario.spares_hosts) {
        scenario.death = scenario.freeze = scenario.outage = scenario.reset = scenario.sick_path =
            0;
        // Often, so that it finds one member waiting for another's lock.
        scenario.failover = 80 * crowd;
        scenario.members = std::max<uint64_t>(scenario.members, 4);
    }
    return scenario;
}

template <typename T>
T certain(std::string_view what, Result<T> result) {
    if (!result) violation(fmt::format("{}, without faults: {}", what, result.error().message));
    return detail::take_value(std::move(result));
}

struct Template {
    Medium medium;
    Layout layout;
};

// Formatting takes longer than a run, so each kind of volume is made once.
const Template& template_for(const Scenario& scenario) {
    static std::map<std::tuple<uint64_t, uint32_t, Locking, Fencing>, Template> made;
    const auto [entry, is_new] = made.try_emplace(
        {scenario.lun.size, scenario.lun.sector_size, scenario.locking, scenario.fencing});
    Template& result = entry->second;
    if (!is_new) return result;
    squeezed_transaction_size = SIZE_MAX;
    Simulator simulator(0);
    Array array(simulator, {.size = scenario.lun.size,
                            .sector_size = scenario.lun.sector_size,
                            .device_id = scenario.lun.device_id});
    const auto host = std::make_shared<Host>(Host{simulator.add_process()});
    host->process.spawn([&] {
        result.layout = certain(
            "format",
            format_array(array, host, {.locking = scenario.locking, .fencing = scenario.fencing}));
        const auto volume = certain("open", open_volume(array, host));
        for (int index = 0; index < lasting_files; index++) {
            const auto file = certain(
                "create", volume->create_file(lasting_name(index, false), {}, IfExists::fail));
            if (index > 0) certain("resize", file->resize(4 * MiB));
            certain("link", file->link(lasting_name(index, false), IfExists::fail));
        }
        certain("mkdir", volume->make_directory(path_of("/lasting"), {}));
        certain("mkdir", volume->make_directory(path_of("/d0"), {}));
    });
    if (!simulator.run()) violation("format does not finish");
    array.medium.flush();
    result.medium = array.medium;
    return result;
}

class SeededRun {
public:
    SeededRun(uint64_t seed, bool verbose)
        : simulator_(seed),
          random_(simulator_.random()),
          scenario_(draw_scenario(random_)),
          template_(template_for(scenario_)),
          array_(simulator_, scenario_.lun),
          spare_(simulator_, scenario_.lun),
          device_(simulator_, scenario_.lun),
          world_{.simulator = simulator_,
                 .array = array_,
                 .device = device_,
                 .random = random_,
                 .is_verbose = verbose},
          joins_left_(template_.layout.superblock.slot_count - 2) {}

    uint64_t run() {
        array_.medium = template_.medium;
        squeezed_transaction_size = random_.one_in(3) ? 3 : SIZE_MAX;
        array_.keeps_reservation_of_lost_session = random_.one_in(2);
        if (scenario_.fencing == Fencing::array) array_.latest_landing_of_dead = 3min;
        const uint64_t crowd = divide_up(scenario_.members, 4);
        array_.faults = {draw_odds(random_, 20),          draw_odds(random_, 100 * crowd),
                         draw_odds(random_, 100 * crowd), draw_odds(random_, 5),
                         draw_odds(random_, 10),          draw_odds(random_, 100 * crowd),
                         draw_odds(random_, 2),           draw_odds(random_, 100 * crowd),
                         draw_odds(random_, 20),          draw_odds(random_, 50),
                         draw_odds(random_, 20)};
        if (scenario_.spares_hosts) array_.faults = {};
        array_.has_port_for_each_path = spare_.has_port_for_each_path =
            device_.has_port_for_each_path = random_.one_in(2);
        array_.refuses_overwrites = spare_.refuses_overwrites = random_.one_in(2);
        for (Array* lun : {&array_, &spare_, &device_})
            lun->on_cache_lost = [this] { lose_unflushed(); };
        const CommandFaults faults = array_.faults;
        array_.offloading = static_cast<Array::Offloading>(random_.below(3));
        if (random_.one_in(3)) add_spare_lun();
        add_device();
        simulator_.after(150s, [this] { end_faults(); });
        for (uint64_t member = 0; member < scenario_.members; member++)
            start_member(scenario_.steps);
        if (!simulator_.run(20min)) violation("work does not resume once the faults end");
        if (array_.stray_writes > 0)
            violation("a command went to another device, after the news of it");

        if (random_.one_in(8)) go_on_with_a_copy(faults);
        end_faults();
        const auto host = std::make_shared<Host>(Host{simulator_.add_process()});
        host->process.spawn([&] { examine(host); });
        if (!simulator_.run(30min)) violation("the final recovery does not finish");
        return random_.next() ^ simulator_.elapsed().count();
    }

private:
    struct Life {
        std::shared_ptr<Host> host;
        Volume* volume = nullptr;
        Tenure tenure = {};
    };

    // It is on the same array, and has the same troubles.
    void add_spare_lun() {
        spare_.name = "the second LUN";
        spare_.info.device_id = "naa.6002";
        spare_.info.size = 20 * MiB;
        spare_.faults = array_.faults;
        spare_.offloading = array_.offloading;
        spare_.keeps_reservation_of_lost_session = array_.keeps_reservation_of_lost_session;
        spare_.latest_landing_of_dead = array_.latest_landing_of_dead;
        spare_.neighbours = {&array_};
        array_.neighbours = {&spare_};
        world_.spare_lun = &spare_;
    }

    void add_device() {
        device_.name = "the mapped LUN";
        device_.info.device_id = "naa.6003";
        device_.faults = array_.faults;
        device_.medium.write_zeros(0, 64 * KiB);
        device_.medium.flush();
        array_.neighbours.push_back(&device_);
    }

    bool happens(uint64_t odds) { return world_.has_faults && odds != 0 && random_.one_in(odds); }
    Duration some_time() {
        return random_.between(1ms, std::array<Duration, 3>{2s, 18s, 45s}.at(random_.below(3)));
    }

    void end_faults() {
        world_.has_faults = false;
        set_pool_full(false);
        for (Array* lun : {&array_, &spare_, &device_}) lun->come_back();
        for (const auto& life : lives_) life->host->sickness = Host::Sickness::none;
        device_.faults = spare_.faults =
            array_.faults = {.torn_write = array_.faults.torn_write != 0 ? UINT64_MAX : 0};
    }

    void note(const Life& life, std::string_view fault) const {
        if (world_.is_verbose)
            fmt::print("{:12.6f} {} FAULT {}\n",
                       static_cast<double>(simulator_.elapsed() / 1us) / 1e6, life.tenure.slot,
                       fault);
    }

    void strike(const std::shared_ptr<Life>& life) {
        Host& host = *life->host;
        if (life->volume != nullptr && life->volume->member() != nullptr)
            life->tenure = life->volume->member()->tenure();
        if (life->volume != nullptr && !host.is_dead && happens(scenario_.death)) {
            note(*life, "death");
            host.is_dead = true;
            simulator_.after(0s, [life] {
                if (life->volume != nullptr) life->volume->lun().shut_down();
            });
        }
        if (happens(scenario_.freeze)) {
            note(*life, "freeze");
            host.process.freeze(some_time());
        }
        if (happens(scenario_.outage)) {
            note(*life, "outage");
            const Duration until = simulator_.elapsed() + some_time();
            host.path_down_until[random_.below(scenario_.paths)] = until;
            if (random_.one_in(2)) std::ranges::fill(host.path_down_until, until);
        }
        if (happens(scenario_.reset))
            simulator_.after(random_.between(0us, 600us), [this] {
                (world_.spare_lun != nullptr && random_.one_in(2) ? spare_ : array_).reset();
            });
        if (happens(scenario_.full_pool)) {
            note(*life, "full pool");
            set_pool_full(true);
            simulator_.after(some_time(), [this] { set_pool_full(false); });
        }
        strike_array(life);
        if (happens(scenario_.power_cut)) {
            note(*life, "power cut");
            cut_power(random_.one_in(4) ? some_time() : 10ms);
        }
    }

    // What an array does in its working life.
    void strike_array(const std::shared_ptr<Life>& life) {
        if (happens(scenario_.sick_path)) {
            note(*life, "sick path");
            life->host->sickness = static_cast<Host::Sickness>(random_.between(1, 4));
            life->host->sick_path = random_.below(scenario_.paths);
            simulator_.after(some_time(), [life] { life->host->sickness = Host::Sickness::none; });
        }
        // A second failover would cut short what the first has set going.
        if (happens(scenario_.failover) && simulator_.elapsed() >= no_starts_until_) {
            note(*life, "failover");
            const Duration length = random_.one_in(4) ? 120s : some_time();
            const bool keeps_connections = random_.one_in(2);
            for (Array* lun : {&array_, &spare_, &device_})
                lun->fail_over(length, keeps_connections);
            if (!keeps_connections) queue_logins(length);
        }
        if (happens(scenario_.swap)) {
            note(*life, "another device");
            array_.swap_device(some_time(), true);
        }
    }

    // Each host gets back at a time of its own. A process that starts meanwhile cannot know that.
    void queue_logins(Duration outage) {
        const Duration end = simulator_.elapsed() + outage;
        for (const auto& life : lives_)
            std::ranges::fill(life->host->path_down_until, end + random_.between(0s, 60s));
        if (scenario_.spares_hosts) no_starts_until_ = end + 70s;
    }

    void lose_unflushed() {
        world_.has_lost_cache = true;
        for (auto& [serial, model] : world_.files) model.lose_unflushed();
    }

    void set_pool_full(bool is_full) { array_.is_pool_full = spare_.is_pool_full = is_full; }

    void cut_power(Duration downtime) {
        for (Array* lun : {&array_, &spare_, &device_}) lun->power_cycle(downtime);
        lose_unflushed();
    }

    // The rule that all others rest on.
    void check_landing(const Life& life, uint64_t offset) const {
        const Superblock& superblock = template_.layout.superblock;
        if (!life.tenure || (offset < superblock.logs.value && !device_.is_carrying_out)) return;
        Record record;
        // Nothing on the second LUN counts before it is added, and nobody is evicted from it.
        array_.medium.read(0, record.bytes);
        if (spare_.is_carrying_out &&
            certain("the superblock", decode<Superblock>(record)).added_luns == 0 &&
            scenario_.fencing == Fencing::array)
            return;
        array_.medium.read(superblock.slot_table().claim(life.tenure.slot).value, record.bytes);
        const Claim claim = certain("a slot", decode<Claim>(record));
        const bool is_being_evicted =
            scenario_.fencing == Fencing::array && claim.state == SlotState::replaying;
        if (claim.generation != life.tenure.generation ||
            (claim.state != SlotState::active && !is_being_evicted)) {
            violation(
                fmt::format("a write of slot {} landed after its takeover", life.tenure.slot));
        }
    }

    // We assume that an array does not hold a command past its sender's takeover.
    static bool may_land_late(const Life& life) {
        if (life.host->is_dead) return false;
        if (life.volume == nullptr) return !life.tenure;
        return life.volume->lun().lease().valid();
    }

    void start_member(uint64_t steps) {
        if (steps == 0 || joins_left_ == 0) return;
        joins_left_--;
        const auto drift = static_cast<int>(random_.below(20'001)) - 10'000;
        const auto life = std::make_shared<Life>(Life{std::make_shared<Host>(
            Host{simulator_.add_process(drift), std::vector<Duration>(scenario_.paths)})});
        lives_.push_back(life);
        const std::weak_ptr<Life> weak = life;
        life->host->on_send = [this, weak] { strike(weak.lock()); };
        life->host->on_landed = [this, weak](uint64_t offset) {
            check_landing(*weak.lock(), offset);
        };
        life->host->may_land_late = [weak] { return may_land_late(*weak.lock()); };
        life->host->process.spawn([this, life, steps] { live(*life, steps); });
    }

    void live(Life& life, uint64_t steps) {
        Process& process = life.host->process;
        process.sleep(random_.between(0ms, random_.one_in(2) ? 2ms : 3s));
        while (simulator_.elapsed() < no_starts_until_) process.sleep(1s);
        const bool stays = random_.one_in(2);
        if (auto volume = open_volume(array_, life.host,
                                      {.member = {"member"},
                                       .mapping_cache_size = 0,
                                       .unmap_rate = stays ? 8 * MiB : VolumeSettings::unlimited,
                                       .is_resident = stays})) {
            life.volume = volume->get();
            Workload workload(world_, life.host, **volume);
            for (; steps > 0 && (*volume)->lun().lease().not_revoked(); steps--) workload.step();
            if (scenario_.spares_hosts &&
                failed_with((*volume)->lun().lease().not_revoked(), Code::stale))
                violation("a living member has lost its slot to the array's own trouble");
            volume->reset();
            life.volume = nullptr;
        }
        start_member(steps);
    }

    Result<Uuid> resign(const std::shared_ptr<Host>& host) {
        return resignature(*TRY(open_lun(array_, host)),
                           {.find_lun = finder_among(array_.neighbours, host)});
    }

    // The LUNs become copies, dead members and all. Hosts that may die race to resignature them.
    void go_on_with_a_copy(const CommandFaults& faults) {
        end_faults();
        cut_power(0s);
        array_.info.device_id = "naa.7001";
        spare_.info.device_id = "naa.7002";
        array_.faults = spare_.faults = faults;
        std::set<Uuid> results;
        for (uint64_t left = random_.between(1, 3); left > 0; left--) {
            const auto host = std::make_shared<Host>(Host{simulator_.add_process()});
            host->on_send = [this, &own = *host] { own.is_dead |= random_.one_in(100); };
            host->process.spawn([&, host] {
                host->process.sleep(random_.between(0ms, 5ms));
                if (const auto uuid = resign(host)) results.insert(*uuid);
            });
        }
        if (!simulator_.run(20min)) violation("a resignature does not end");
        end_faults();
        const auto host = std::make_shared<Host>(Host{simulator_.add_process()});
        host->process.spawn([&] {
            host->process.sleep(1min);
            if (auto uuid = resign(host); !failed_with(uuid, Code::exists))
                results.insert(certain("resignature", std::move(uuid)));
            results.insert(certain("open", open_volume(array_, host))->layout().superblock.uuid);
        });
        if (!simulator_.run(20min)) violation("the last resignature does not end");
        if (results.size() != 1 || results.contains(template_.layout.superblock.uuid))
            violation("a copy has not got one new identity");
        is_copy_ = true;
    }

    void empty(Volume& volume, Workload& workload, const VolumePath& directory) {
        for (const FileStatus& file : certain("list", volume.list(directory))) {
            const VolumePath path = directory.child(file.name);
            if (certain("stat", file.descriptor).kind == FileKind::directory) {
                empty(volume, workload, path);
            } else if (is_copy_ && file.name == "mapping") {
                if (volume.open_file(path, LockMode::exclusive))
                    violation("a copy leads to the original's mapped LUN");
            } else {
                certain("verify", workload.verify(path));
            }
            certain("remove", volume.remove(path));
        }
    }

    void examine(const std::shared_ptr<Host>& host) {
        host->process.sleep(1min);
        const auto volume = certain("open", open_volume(array_, host));
        const auto must_be_sound = [&](std::string_view when) {
            CheckReport report = certain("check", volume->check());
            if (!report.problems.empty())
                violation(fmt::format("check, {}: {}", when, report.problems.front().problem));
            return report;
        };
        certain("recover", volume->recover());
        // A dead member's claim or heartbeat may still have been on its way, and look like life.
        const auto is_dead = [](const auto& life) { return life->host->is_dead; };
        if (scenario_.fencing == Fencing::array && std::ranges::any_of(lives_, is_dead)) {
            host->process.sleep(array_.latest_landing_of_dead);
            certain("recover", volume->recover());
        }
        if (must_be_sound("after recovery").members != 0) violation("a dead member keeps its slot");
        for (int index = 0; index < lasting_files; index++) {
            if (volume->stat(lasting_name(index, false)).has_value() ==
                volume->stat(lasting_name(index, true)).has_value()) {
                violation("a rename was not atomic");
            }
        }
        Workload workload(world_, host, *volume);
        empty(*volume, workload, {});
        const SpaceReport space = certain("space", volume->space());
        if (space.free_bytes != space.total_bytes || space.free_files + 1 != space.total_files)
            violation("space has leaked");
        must_be_sound("when empty");
    }

    Simulator simulator_;
    Random& random_;
    const Scenario scenario_;
    const Template& template_;
    Array array_;
    Array spare_;
    Array device_;
    World world_;
    uint64_t joins_left_;
    bool is_copy_ = false;
    Duration no_starts_until_{};
    std::vector<std::shared_ptr<Life>> lives_;
};

}  // namespace

VolumePath lasting_name(int file, bool second) {
    return path_of(fmt::format(fmt::runtime(second ? "/lasting/{}" : "/lasting-{}"), file));
}

uint64_t run_seed(uint64_t seed, bool verbose) {
    return SeededRun(seed, verbose).run();
}

}  // namespace vmfs::sim
