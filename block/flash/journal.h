// SPDX-License-Identifier: GPL-2.0-or-later
// One generation of write-back: gives each change a serial, and writes it in a frame to the local
// log and to every peer's. Changes that arrive while a frame is being written share the next.
//
// Once any copy has failed, the journal is broken: it takes and promises nothing more, because
// the failed copy may still be the one that gets replayed.
//
// The logs keep every change after the vault's checkpoint. The vault is copied and set back along
// with its disk, so a replay can tell from it whether a log continues what the disk holds.
#pragma once

#include "flash/destager.h"
#include "flash/flow_control.h"
#include "flash/footprint.h"
#include "flash/patches.h"
#include "flash/peer_link.h"

namespace vmfs::flash {

struct Replica {
    Copy copy;
    std::shared_ptr<PeerLink> link;
    std::shared_ptr<PeerLink> second_link = {};  // for reading back, once the first has failed
};

class Journal final : public Destager::Source, public std::enable_shared_from_this<Journal> {
public:
    Journal(Context& context, std::shared_ptr<Footprint> footprint, Generation generation,
            std::vector<Replica> replicas);

    // Starts the destager and the checkpoints.
    void start();
    // Stops them, and waits. Whatever is dirty stays in the logs.
    void stop(Lock& lock);
    // After stop(), when the vault is clean: the logs' records no longer matter.
    void close(Lock& lock);

    // Closes the links to the peers, which then see to their copies.
    void hang_up(const Error& reason);

    // Whether append() can take something now.
    bool make_room();
    // Takes the start of a change, and returns how many bytes. `data` is empty unless it has some.
    // It need not reach the disk after any change beyond `after`, an earlier value of promised().
    uint64_t append(Kind kind, uint64_t offset, uint64_t length, IoVector data, bool forced,
                    Serial after);
    // Returns when every change so far is durable on every copy, or the journal is closed. The
    // result is for promise().
    Result<Serial> make_durable(Lock& lock);
    // The guest is about to learn that these changes are durable, so later ones must follow them.
    void promise(Serial serial) { promised_ = std::max(promised_, serial); }
    [[nodiscard]] Serial promised() const { return promised_; }

    // Whether the logs are short of room that a later checkpoint in the vault would free.
    [[nodiscard]] bool needs_checkpoint() const;
    // The vault durably has this checkpoint.
    void note_checkpoint(Serial checkpoint);

    // From memory, the flash or a peer, whichever has them.
    Result<> read_slots(Lock& lock, Slot first, Bytes blocks) override;
    [[nodiscard]] bool is_dirty(Slot first, size_t count) const;

    // The first reason stands.
    void break_with(const Error& error);
    // Null unless it is broken.
    const Error* breakage();
    [[nodiscard]] Load load() const;
    [[nodiscard]] uint64_t memory() const;
    [[nodiscard]] const std::vector<Replica>& replicas() const { return replicas_; }

    Destager destager;
    Patches patches;

private:
    struct Frame {
        BufferPool::Loan buffer;
        Slot slot = 0;
        Slot replica_slot = 0;
        uint32_t room = 0;  // for data slots
        FrameHead head;
        bool taken = false;
        bool forced = false;
        bool written = false;
    };
    struct LiveSegment {
        Footprint::Segment segment = 0;
        uint64_t number = 0;  // a replica keeps it at this, modulo its size
        Serial last = 0;
    };

    Frame* open_frame();
    [[nodiscard]] Slot replica_slot(const LiveSegment& live, Slot slot) const;
    void index_change(Serial serial, const Change& change);
    void start_writer();
    void end_writer();
    bool write_frame(Lock& lock);
    void note_written();
    Result<> to_peers(Message request, ConstBytes bytes);
    // To every copy at once. Returns whether all succeeded.
    bool to_all(Lock& lock, Verb verb, uint64_t here, uint64_t there, ConstBytes bytes);
    Result<> await_close(Lock& lock);
    Result<> read_from_replicas(Lock& lock, Slot first, Bytes blocks);

    void retire(Serial serial, const Change& change) override;
    void on_retired() override;
    void keep_checkpoints(Lock& lock);
    [[nodiscard]] uint32_t most_segments() const;
    [[nodiscard]] bool is_short_of_room() const;
    [[nodiscard]] Serial releasable() const;
    [[nodiscard]] bool is_mark_urgent() const;
    void release_segments(Serial through);

    Context& context_;
    const std::shared_ptr<Footprint> footprint_;
    const Generation generation_;
    std::vector<Replica> replicas_;
    std::optional<Error> breakage_;
    TaskMutex redialling_;

    std::deque<LiveSegment> live_;
    uint64_t segments_begun_ = 0;
    Slot next_slot_ = 0;
    Slot end_slot_ = 0;
    std::deque<Frame> frames_;  // until every copy has them, or for good if one has failed

    // The copies have every change up to written_; plain_ is the last that may be in their caches.
    Serial written_ = 0;
    Serial plain_ = 0;
    Serial durable_ = 0;
    Serial wanted_ = 0;
    Serial promised_ = 0;
    Serial vault_checkpoint_ = 0;
    Mark mark_;

    Condition synced_;
    Condition checkpoint_;
    unsigned writers_ = 0;
    unsigned keepers_ = 0;  // the destager and the checkpoints
    bool writer_is_coming_ = false;
    bool comes_singly_ = false;  // the last frame had one change
    bool flushing_ = false;
    bool stopping_ = false;
    bool closed_ = false;
};

}  // namespace vmfs::flash
