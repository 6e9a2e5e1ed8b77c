// SPDX-License-Identifier: GPL-2.0-or-later
// The paths to one LUN, their health, and the sessions on them. Each loop has
// sessions of its own, so a request never changes thread.
#pragma once

#include <map>
#include <vector>

#include "lun/lease.h"
#include "lun/session.h"

namespace vmfs {

enum class PathState { optimized, non_optimized, standby, down, absent };
std::string_view name_of(PathState state);

struct PathStatus {
    std::string name;
    PathState state = PathState::optimized;
    std::string problem = {};
};

// Bytes that must be found through a path before it is used: device IDs alone can collide.
struct Fingerprint {
    uint64_t sector_offset = 0;
    size_t offset_in_sector = 0;
    std::vector<uint8_t> bytes;
};

// Repeats `attempt` while its reply is a unit attention: news of some earlier event, of which a
// session can have several queued. Not for a reservation's own writes, which must heed that news.
template <typename Attempt>
Reply past_unit_attentions(Attempt attempt) {
    constexpr int most_queued = 16;
    Reply reply = attempt();
    for (int seen = 0; seen < most_queued && reply.outcome == Outcome::unit_attention; seen++) {
        reply = attempt();
    }
    return reply;
}

class PathSet {
public:
    // A reservation gets sessions of its own: another command could swallow the
    // unit attention that tells it of a reset.
    enum class Use { ordinary, reserving };

    struct Route {
        std::shared_ptr<Session> session;
        size_t path = 0;
    };

    PathSet(Runtime& runtime, std::vector<std::unique_ptr<Path>> paths);
    ~PathSet();

    // Tries each path once, and learns what the LUN is from the first that works.
    Result<> discover(Duration timeout);
    [[nodiscard]] const LunInfo& info() const { return info_; }
    [[nodiscard]] size_t count() const { return paths_.size(); }

    // A checked session on the best path, or why this attempt found none.
    tl::expected<Route, Reply> route(Use use, Patience& patience);
    // Takes note of what a command's reply says about its path.
    void report(const Route& route, const Reply& reply);
    // Looks at one path, so that a mended or better one comes back into use.
    void probe(size_t path, Patience& patience);

    // These two hold for existing sessions as well, from their next command.
    void expect(Fingerprint fingerprint);
    // Every session registers this persistent-reservation key. 0 stops that.
    void register_with(uint64_t key);

    // See Path. Existing sessions are cut.
    void name_each_session();

    // Keeps this loop's reservations from overlapping.
    TaskMutex& reservation_turn();

    // Of every loop, or of one. A loop must not be destroyed while it has sessions.
    void cut_sessions(void (Session::*cut)(), const Loop* only = nullptr);
    // LOGICAL UNIT RESET, on a new session: a reservation keeps others from passing their checks.
    void reset_lun(Patience& patience);

    // Changes whenever the array may have lost its volatile cache.
    [[nodiscard]] uint64_t cache_epoch() const { return cache_epoch_; }
    // Changes whenever the calling loop connects anew.
    uint64_t connections_here();
    // Since when every path has said that the LUN is not there.
    std::optional<Instant> absent_since();

    std::vector<PathStatus> status();
    // Called without any lock of ours, on whichever thread saw the change.
    void on_change(std::function<void(const PathStatus&)> listener);

private:
    struct Health {
        PathStatus status;
        Instant since{};
        Instant tried{};
    };
    struct Link {
        std::shared_ptr<Session> session;
        uint64_t checked_for = 0;  // the value of checks_ that it last passed
        std::unique_ptr<TaskMutex> preparing;
    };
    struct Lane {
        explicit Lane(Runtime& runtime) : reservation_turn(runtime) {}
        std::vector<Link> links;  // one for each path
        TaskMutex reservation_turn;
        uint64_t connections = 0;
    };

    Lane& lane(Use use);
    size_t best_path();
    tl::expected<Route, Reply> prepare(Lane& lane, size_t path, Patience& patience);
    Reply check(Session& session, size_t path, Patience& patience);
    Reply describe(Session& session, size_t path, Patience& patience);
    void set_state(size_t path, PathState state, std::string problem);

    Runtime& runtime_;
    const std::vector<std::unique_ptr<Path>> paths_;
    LunInfo info_;  // fixed once discover() has returned
    std::atomic<uint64_t> cache_epoch_{0};

    std::mutex mutex_;  // guards the rest
    std::vector<Health> health_;
    std::vector<std::pair<std::pair<Loop*, Use>, std::unique_ptr<Lane>>> lanes_;
    Fingerprint fingerprint_;
    uint64_t key_ = 0;
    uint64_t checks_ = 1;
    std::function<void(const PathStatus&)> listener_;
};

}  // namespace vmfs
