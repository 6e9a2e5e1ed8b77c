// SPDX-License-Identifier: GPL-2.0-or-later
// The logins to one LUN, and the initiator IDs that they use.
//
// An ID is used again and again. A login ends whatever the target still has of an earlier session
// with that ID, and a persistent reservation's registration, which outlives its session, is not
// made anew each time. Any loop may use this.
#pragma once

#include "lun/path_health.h"
#include "lun/patience.h"

namespace vmfs {

struct InitiatorRecord;

// One session, from its login on.
struct Nexus {
    std::shared_ptr<Session> session;
    PathRef path;
    std::shared_ptr<InitiatorRecord> initiator;

    std::atomic<uint64_t> checked_for{0};  // see DeviceCheck
    std::atomic<uint64_t> key{0};          // that it has registered
    std::atomic<bool> is_retired{false};
    std::atomic<bool> is_in_doubt{false};  // a write of it has had no answer
    std::atomic<bool> is_over{false};      // the array has confirmed the end of all its commands

    [[nodiscard]] bool is_open() const { return !is_retired && !session->broken(); }
};

using Route = std::shared_ptr<Nexus>;
using RouteOrReply = tl::expected<Route, Reply>;

class NexusPool {
public:
    NexusPool(Runtime& runtime, PathHealth& health, std::shared_ptr<CacheNews> news)
        : runtime_(runtime), health_(health), news_(std::move(news)) {}
    ~NexusPool() { cut(&Session::cut); }

    struct Request {
        PathRef path;
        // An earlier session whose ID this one must have. Otherwise it gets one that is not in use.
        Route ending = {};
        bool is_id_private = false;  // no later session gets its ID
        // It heeds neither the pause after a failed login nor the path's limit on a login's time.
        bool is_unhurried = false;
    };
    // `error` gets the reason for a failure.
    RouteOrReply log_in(const Request& request, Patience& patience, Error* error = nullptr);
    // The session has found our device, so its login was to our array, on whichever path.
    void note_identified(const Nexus& nexus);

    // Whether a session or a login has this nexus's ID now.
    bool is_id_in_use(const Nexus& nexus);
    // Some targets keep a RESERVE(6) for its ID after the session has gone.
    void set_may_hold_reservation(const Nexus& nexus, bool may);
    bool may_hold_reservation(const Nexus& nexus);

    // Logs out, once nothing is in flight.
    void retire(const Route& nexus);
    // Cuts those that were retired long ago, and have still not ended.
    void cut_overdue();
    // Logs out of all, and allows no further login.
    void retire_all();
    bool have_all_ended();
    void cut(void (Session::*how)());

    // See Initiator. Existing sessions end.
    void name_each_session(bool names = true);

private:
    std::shared_ptr<InitiatorRecord> take_id(const Request& request);
    Route adopt(std::shared_ptr<Session> session, PathRef path,
                const std::shared_ptr<InitiatorRecord>& id);
    std::vector<Route> open_nexuses();

    Runtime& runtime_;
    PathHealth& health_;
    const std::shared_ptr<CacheNews> news_;

    std::mutex mutex_;  // guards the rest, and every InitiatorRecord
    std::vector<std::shared_ptr<InitiatorRecord>> ids_;
    std::vector<std::pair<Route, Instant>> open_;  // each with the time by which it must end
    bool names_each_session_ = false;
    bool is_closed_ = false;
};

}  // namespace vmfs
