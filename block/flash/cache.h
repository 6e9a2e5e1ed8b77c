// SPDX-License-Identifier: GPL-2.0-or-later
// A disk with a flash cache in front. Requests may come from any loop.
//
// cache.cpp opens and closes it, cache_phases.cpp moves it into and out of write-back, and
// cache_reads.cpp and cache_writes.cpp serve requests.
#pragma once

#include <list>

#include "flash/fair_share.h"
#include "flash/journal.h"
#include "flash/remote_reads.h"
#include "flash/status.h"

namespace vmfs::flash {

// Reasons for write-through, whatever the policy. With other writers, nothing is cached at all.
enum class Hold {
    closing,
    read_only,
    migration,
    shared_below,
    changing_below,
    other_writers,
    count
};

struct Activation {
    bool after_hand_over = false;  // it is in a migration's downtime, so it does the least
    bool accept_loss = false;      // a dirty vault is cleared without replay
};

class Cache {
public:
    // It starts inactive, and passes reads through.
    Cache(Runtime& runtime, Loop& loop, Settings settings, Home& home, Folder& folder,
          Network& network, Listener listener = {});
    ~Cache();

    // For a migration's destination: makes the log ahead of the downtime.
    void prepare();
    // Needs the disk's lock. Fails with Code::unreachable while a replay is not possible. If the
    // flash cannot be used, it runs uncached.
    Result<> activate(Activation how = {});
    // Destages everything and forgets what is cached. The lock may then be given up.
    Result<> inactivate();
    // If destaging fails, the logs are left for replay. No request may be in flight.
    Result<> close();

    Result<> read(uint64_t offset, IoVector data);
    Result<> write(uint64_t offset, IoVector data, Durability durability);
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space, Durability durability);
    Result<> discard(uint64_t offset, uint64_t length);
    Result<> flush();
    Result<Run> describe(uint64_t offset, uint64_t length);

    // Returns once the disk has everything and the vault is clean. It needs a hold.
    Result<> settle();
    // Settles, and then runs `job`, which may change the disk in any way.
    Result<> change_disk(const std::function<Result<>()>& job);
    // Gives up the dirty data of a stuck cache, which goes on uncached.
    Result<Loss> accept_loss();

    // These never wait, and need no task.
    void hold(Hold reason, bool held);
    // While paused, the disk is used only when a request needs it.
    void pause(bool paused);
    // It also tries a failed flash again.
    Result<> set_policy(Policy policy, std::optional<unsigned> peers);
    Status status();

private:
    // direct -> starting -> switching -> write_back <-> draining -> closing -> direct.
    // Writes go to the disk in the first two, and wait in switching and closing.
    enum class Phase { direct, starting, switching, write_back, draining, closing };

    // A read from the disk or a write to it, until its data is cached.
    struct Flight {
        uint64_t first_block = 0;
        uint64_t end_block = 0;
        bool is_write = false;
        bool spoiled = false;  // by an overlapping write, so its data must not be cached
        bool is_filling = false;
    };
    using Flights = std::list<Flight>;
    struct Fill;
    struct ReadPlan;

    Result<> recover(Lock& lock, const Activation& how, std::optional<Vault>& found);
    Result<> make_footprint(Lock& lock);
    Result<> fit_share(Lock& lock, const std::shared_ptr<Footprint>& footprint);
    void drop_footprint(Lock& lock);
    void lend_footprint();
    Result<> settle(Lock& lock);
    void forget_blocks();
    void explain(Status& status) const;
    [[nodiscard]] Status status_now() const;
    void report();

    void supervise(Lock& lock);
    void step(Lock& lock);
    void check_log(Lock& lock);
    void look_after_flash(Lock& lock);
    [[nodiscard]] bool is_held(Hold reason) const { return holds_[static_cast<size_t>(reason)]; }
    [[nodiscard]] bool wants_flash() const;
    [[nodiscard]] bool wants_write_back() const;
    [[nodiscard]] Vault describe_self(Vault vault) const;
    Result<> publish(Lock& lock);
    Result<> check_apart(Lock& lock, const Copy& copy, const std::vector<Replica>& others);
    Result<std::vector<Replica>> choose_peers(Lock& lock, const Label& label);
    Result<> begin_generation(Lock& lock);
    Result<> enter_write_back(Lock& lock, const Label& label);
    void steer(Lock& lock);
    void write_checkpoint(Lock& lock);
    void end_generation(Lock& lock);
    void set_phase(Phase phase);

    Flights::iterator begin_flight(uint64_t offset, uint64_t length, bool is_write);
    void spoil_flights(uint64_t offset, uint64_t length);
    void start_fill(const std::shared_ptr<Fill>& fill);
    Result<bool> read_once(Lock& lock, uint64_t offset, IoVector data);
    Result<> read_misses(Lock& lock, const ReadPlan& plan, Bytes blocks);
    Result<bool> read_hits(Lock& lock, const ReadPlan& plan, Bytes blocks);
    Result<bool> read_slots(Lock& lock, const ReadPlan& plan, Slot first, Bytes blocks);

    Result<> change(Kind kind, uint64_t offset, uint64_t length, IoVector data, bool forced);
    Result<> admit(Lock& lock);
    bool may_log();
    Result<> change_directly(Lock& lock, Kind kind, uint64_t offset, uint64_t length, IoVector data,
                             bool forced);
    [[nodiscard]] Duration delay() const;
    void throttle(Lock& lock, Instant start);

    Context context_;
    const Listener listener_;
    Policy policy_;
    unsigned peers_;
    std::array<bool, static_cast<size_t>(Hold::count)> holds_{};
    unsigned disk_changes_ = 0;
    uint64_t disk_size_ = 0;
    Vault vault_;

    Phase phase_ = Phase::direct;
    bool active_ = false;
    bool stopping_ = false;
    bool stepping_ = false;
    bool publishing_ = false;
    bool forfeiting_ = false;
    std::string setback_;  // why write-back ended, or could not begin
    Instant retry_at_;
    Instant vault_due_;
    Instant share_due_;
    Instant check_due_;

    std::shared_ptr<Footprint> footprint_;
    std::optional<Error> flash_failure_;
    uint64_t policies_set_ = 0;
    FairShare share_;
    std::shared_ptr<Journal> journal_;
    // Where draining began. From there, two writes leave for each that is let in.
    Serial drain_last_ = 0;
    Serial drain_destaged_ = 0;

    std::shared_ptr<Borrower> borrower_;
    std::shared_ptr<Footprint> lending_;  // while its index is being saved
    uint64_t lent_copy_ = 0;

    Flights flights_;
    unsigned direct_writes_ = 0;
    uint64_t fill_bytes_ = 0;
    bool is_delaying_ = false;
    Instant throttled_until_;
    Status reported_;
};

// Clean blocks on their way to the flash.
struct Cache::Fill {
    std::shared_ptr<Footprint> footprint;
    Flights::iterator flight;
    uint64_t first_block = 0;
    BufferPool::Loan buffer;
    std::vector<bool> wanted;  // for each block of it
};

}  // namespace vmfs::flash
