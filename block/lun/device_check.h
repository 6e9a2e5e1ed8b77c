// SPDX-License-Identifier: GPL-2.0-or-later
// Whether a session leads to our device (safety rule 12). Any loop may use it.
//
// Each session is checked before its first command, and again after any news, on any session, that
// the device behind the LUN's number may have changed.
#pragma once

#include "lun/patience.h"
#include "lun/session.h"

namespace vmfs {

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

class DeviceCheck {
public:
    // Its size is 0 until the first description, and it is fixed from then on.
    [[nodiscard]] const LunInfo& info() const { return info_; }
    // Takes the first description as our device's, and compares each later one with it.
    Reply compare(const LunInfo& found, const std::string& path);
    // One attempt: a unit attention on the way means that all of it must be done again.
    Reply run(Session& session, const std::string& path, LunInfo& found, Patience& patience);

    void expect(Fingerprint fingerprint);
    // A session must have passed a check that began in this round.
    [[nodiscard]] uint64_t round() const { return round_; }
    void start_round() { round_++; }

private:
    LunInfo info_;
    std::string first_path_;
    std::atomic<uint64_t> round_{1};
    std::mutex mutex_;
    Fingerprint fingerprint_;
};

}  // namespace vmfs
