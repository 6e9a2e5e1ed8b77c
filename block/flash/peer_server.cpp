// SPDX-License-Identifier: GPL-2.0-or-later
// The daemon's connections. peer_watch.cpp has its watch over the folder.
#include "flash/peer_server.h"

#include "base/text.h"
#include "flash/log_files.h"
#include "flash/remote_reads.h"
#include "flash/safety.h"

namespace vmfs::flash {

class PeerServer::Session {
public:
    Session(PeerServer& server, std::shared_ptr<Stream> stream)
        : server_(server), stream_(std::move(stream)), patience_(10 * server.settings_.tick) {}
    Session(const Session&) = delete;
    Session& operator=(const Session&) = delete;
    ~Session() {
        // Whoever waits for the copy must find it unlocked.
        file_ = nullptr;
        if (is_attached_) server_.detach(copy_);
    }

    // Returns only when the connection is of no more use.
    Result<> run() {
        while (true) {
            const Message request = TRY(receive_message(*stream_, patience_));
            const Bytes payload = room_for(request.payload);
            TRY(stream_->receive(payload, patience_));
            const Result<ConstBytes> answer =
                role_ ? carry_out(request, payload) : begin(request, payload);
            // Two and a half pings.
            alive_until_ = server_.runtime_.now() + patience_ / 4;
            if (answer) {
                TRY(send_message(*stream_, {Verb::done}, *answer, patience_));
                continue;
            }
            const Error& error = answer.error();
            TRY(send_message(*stream_,
                             {Verb::failed, 0, static_cast<uint32_t>(to_errno(error.code))},
                             bytes_of(error.message), patience_));
            if (role_ != Verb::borrow) return Failure(error);
        }
    }

private:
    Bytes room_for(size_t size) {
        if (buffer_.size() < size) buffer_ = Buffer::uninitialized(std::bit_ceil(size));
        return buffer_.bytes(0, size);
    }

    Result<ConstBytes> begin(const Message& request, ConstBytes payload) {
        // The client pings five times in its timeout.
        patience_ = 2 * std::clamp<Duration>(request.count * 1ms, 100ms, 60s);
        copy_ = request.offset;
        if (request.verb == Verb::create) {
            TRY(create(TRY(Label::decode(payload)), request.offset, payload.size()));
        } else if (request.verb == Verb::fetch) {
            TRY(server_.attach(copy_, {stream_}));
            is_attached_ = true;
            file_ = TRY(server_.folder_.open(log_name(copy_), Folder::Access::lock));
            size_ = TRY(file_->size());
        } else if (request.verb == Verb::borrow) {
            lender_ = TRY(Lender::open(server_.folder_, copy_));
        } else {
            return fail(Code::invalid, "a connection must begin with create, fetch or borrow");
        }
        role_ = request.verb;
        greeting_ = Greeting{server_.settings_.host, server_.folder_.path(), size_}.encode();
        return greeting_;
    }

    Result<> create(const Label& label, uint64_t size, size_t label_length) {
        if (!label.replica || label.generation.number == 0 || label_length > label_size ||
            size < slots_start || size % block_size != 0) {
            return fail(Code::invalid, "that is not a replica's label and size");
        }
        // A copy counts only if this host could replay it.
        TRY(server_.check_reach(label));
        Folder& folder = server_.folder_;
        const auto turn = TRY(folder.take_turn());
        TRY(server_.check_room(size));
        copy_ = label.copy;
        size_ = size;
        file_ = TRY(folder.open(log_name(copy_), Folder::Access::create));
        auto made = [&]() -> Result<> {
            TRY(file_->write(0, padded(label.encode()), Durability::cached));
            TRY(file_->resize(size));
            TRY(file_->flush());
            return server_.attach(copy_, {stream_, label, &alive_until_});
        }();
        is_attached_ = made.has_value();
        if (!made) (void)remove_copy(folder, copy_);
        return made;
    }

    Result<> check_range(uint64_t offset, uint64_t length, uint64_t first, uint64_t end) const {
        if ((offset | length) % block_size != 0 || length > most_payload || offset < first ||
            offset > end || length > end - offset) {
            return fail(Code::invalid, "{} bytes at {} are out of range", length, offset);
        }
        return {};
    }

    Result<> check_replica() {
        if (server_.runtime_.now() < check_due_) return {};
        check_due_ = server_.runtime_.now() + server_.settings_.tick / 2;
        return check_still_held(server_.folder_, copy_);
    }

    Result<ConstBytes> carry_out(const Message& request, ConstBytes payload) {
        const Verb verb = request.verb;
        // A deleted replica can still be read, but must not count as a copy.
        if (role_ == Verb::create && verb != Verb::read && verb != Verb::drop) TRY(check_replica());
        if (verb == Verb::ping) return ConstBytes();
        if ((verb == Verb::write || verb == Verb::write_durably) && role_ == Verb::create) {
            TRY(check_range(request.offset, payload.size(), label_size, size_));
            TRY(file_->write(request.offset, payload,
                             verb == Verb::write ? Durability::cached : Durability::forced));
        } else if (verb == Verb::flush && role_ == Verb::create) {
            TRY(file_->flush());
        } else if (verb == Verb::read && file_) {
            TRY(check_range(request.offset, request.count, 0, most_log_size));
            TRY(file_->read(request.offset, room_for(request.count)));
            return room_for(request.count);
        } else if (verb == Verb::look_up && lender_) {
            TRY(check_range(request.offset, request.count, 0, UINT64_MAX));
            TRY(lender_->read(request.offset / block_size, room_for(request.count)));
            return room_for(request.count);
        } else if (verb == Verb::drop && role_ != Verb::fetch) {
            TRY(remove_copy(server_.folder_, copy_));
            // A file without a name would escape the limit on replicas.
            file_ = nullptr;
            lender_.reset();
            role_ = Verb::borrow;
        } else {
            return fail(Code::invalid, "request {} is not allowed here", static_cast<int>(verb));
        }
        return ConstBytes();
    }

    PeerServer& server_;
    const std::shared_ptr<Stream> stream_;
    Duration patience_;
    Instant check_due_;
    std::atomic<Instant> alive_until_{forever};
    std::optional<Verb> role_;
    uint64_t copy_ = 0;
    uint64_t size_ = 0;
    bool is_attached_ = false;
    std::shared_ptr<ByteStore> file_;
    std::optional<Lender> lender_;
    Buffer buffer_{block_size};
    Blob greeting_;
};

PeerServer::PeerServer(Runtime& runtime, ServerSettings settings, Folder& folder, Disks& disks)
    : runtime_(runtime),
      settings_(std::move(settings)),
      folder_(folder),
      disks_(disks),
      changed_(runtime) {}

void PeerServer::serve(const std::shared_ptr<Stream>& stream) {
    Lock lock(mutex_);
    if (stopping_) return stream->shut_down();
    streams_.insert(stream);
    const Error end = unlocked(lock, [&] { return Session(*this, stream).run().error(); });
    streams_.erase(stream);
    stream->shut_down();
    // A destination asks until its source has written the index.
    if (end.code != Code::unreachable && end.code != Code::not_found && !stopping_)
        settings_.log("a client's request failed: " + printable(end.message));
}

void PeerServer::stop() {
    const Lock lock(mutex_);
    stopping_ = true;
    for (const auto& stream : streams_) stream->shut_down();
    changed_.notify_all();
}

// An earlier connection is ended first. So a copy that is being replayed takes no more writes,
// and its owner, if it wakes, can promise the guest nothing more. An owner closes its links when
// its lease runs out, so one that keeps sending has its disk, and whoever asks has only a copy.
Result<> PeerServer::attach(uint64_t copy, Attachment attachment) {
    Lock lock(mutex_);
    bool has_writer = false;
    const auto is_free = [&] {
        const auto earlier = attached_.find(copy);
        if (earlier == attached_.end()) return true;
        const std::atomic<Instant>* alive_until = earlier->second.alive_until;
        has_writer = alive_until != nullptr && runtime_.now() < alive_until->load() &&
                     !breached(Breach::fetch_from_living_owner);
        if (!has_writer) earlier->second.stream->shut_down();
        return false;
    };
    for (int looks = 0; !changed_.wait_for(lock, is_free, runtime_.now() + settings_.tick);) {
        if (has_writer) {
            RARE("a living owner keeps its replica");
            return fail(Code::locked, "its owner is still writing it; is this a copy of its disk?");
        }
        if (++looks == 5) return fail(Code::locked, "the log is in use");
    }
    attached_.emplace(copy, std::move(attachment));
    return {};
}

void PeerServer::detach(uint64_t copy) {
    const Lock lock(mutex_);
    attached_.erase(copy);
    changed_.notify_all();
}

Result<> PeerServer::check_reach(const Label& label) {
    const auto vault = TRY(disks_.read_vault(label.recipe.seeking(label.generation.disk)));
    if (vault && vault->generation.disk == label.generation.disk)
        return disks_.check_images(label.recipe);
    return fail(Code::invalid, "from here, {} is another disk, or has no vault",
                label.recipe.name());
}

Result<> PeerServer::check_room(uint64_t size) {
    uint64_t used = 0;
    unsigned count = 0;
    for (const Folder::Entry& entry : TRY(folder_.list())) {
        if (!copy_named(entry.name)) continue;
        const auto head =
            folder_.open(entry.name, Folder::Access::peek).and_then([](const auto& file) {
                return read_head(*file);
            });
        if (head && !head->label.replica) continue;
        used += entry.size;
        count++;
    }
    if (count >= settings_.most_replicas)
        return fail(Code::no_space, "it has {} replicas already", count);
    if (size > settings_.replica_size - std::min(used, settings_.replica_size)) {
        return fail(Code::no_space,
                    "a replica of {} does not fit: {} of its replica-size, {}, is used",
                    human_size(size), human_size(used), human_size(settings_.replica_size));
    }
    return {};
}

}  // namespace vmfs::flash
