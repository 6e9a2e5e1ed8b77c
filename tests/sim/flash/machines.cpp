// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/machines.h"

#include "flash/context.h"

namespace vmfs::flash::sim {
namespace {

bool is_living(const Program* program) {
    return program != nullptr && !program->dead;
}

Result<> use_flash(Program& program) {
    program.pause(program.host.flash_latency);
    while (program.simulator.elapsed() < program.host.flash_hangs_until && !program.dead)
        program.pause(20ms);
    if (program.dead) return fail(Code::io, "the program is dead");
    if (program.host.flash_broken) return fail(Code::io, "the flash is broken");
    return {};
}

class SimHandle final : public ByteStore {
public:
    SimHandle(Program& program, std::shared_ptr<SimFile> file, bool locks)
        : program_(program), file_(std::move(file)), locks_(locks) {
        if (locks) file_->holder = &program;
    }
    ~SimHandle() override {
        if (locks_ && file_->holder == &program_) file_->holder = nullptr;
    }

    Result<uint64_t> size() override { return file_->size; }

    Result<> read(uint64_t offset, IoVector data) override {
        TRY(begin(offset, data));
        for (uint64_t at = 0; at < data.size(); at += block_size) {
            const auto found = file_->blocks.find(offset + at);
            const IoVector part = data.slice(at, block_size);
            if (found == file_->blocks.end() || !found->second) {
                part.fill_zeros();
            } else {
                part.copy_from(*found->second);
            }
        }
        return {};
    }

    // A durable one can still be torn, if the power goes before it is over.
    Result<> write(uint64_t offset, IoVector data, Durability durability) override {
        TRY(begin(offset, data));
        if (!locks_) violation("a file was written without its lock");
        for (uint64_t at = 0; at < data.size(); at += block_size) {
            auto block = std::make_shared_for_overwrite<SimFile::Block::element_type>();
            data.slice(at, block_size).copy_to(*block);
            file_->undo.try_emplace(offset + at, std::exchange(file_->blocks[offset + at], block));
        }
        file_->size = std::max(file_->size, offset + data.size());
        if (durability == Durability::cached) return {};
        TRY(use_flash(program_));
        file_->undo.erase(file_->undo.lower_bound(offset),
                          file_->undo.lower_bound(offset + data.size()));
        return {};
    }

    Result<> flush() override {
        TRY(use_flash(program_));
        file_->undo.clear();
        return use_flash(program_);
    }

    Result<> resize(uint64_t size) override {
        TRY(use_flash(program_));
        uint64_t used = size - file_->size;
        for (const auto& [name, file] : program_.host.files) used += file->size;
        if (used > program_.host.flash_size) return fail(Code::no_space, "the folder is full");
        file_->size = size;
        for (auto* blocks : {&file_->blocks, &file_->undo})
            blocks->erase(blocks->lower_bound(size), blocks->end());
        return {};
    }

private:
    Result<> begin(uint64_t offset, IoVector data) {
        data.for_each([&](Bytes piece) {
            if ((offset | piece.size() | reinterpret_cast<uintptr_t>(piece.data())) % 512 != 0)
                violation("a request is not aligned for direct I/O");
        });
        return use_flash(program_);
    }

    Program& program_;
    const std::shared_ptr<SimFile> file_;
    const bool locks_;
};

// One direction of a connection.
struct Pipe {
    std::deque<Blob> chunks;
    size_t taken = 0;
    Duration last_arrival{};
    bool ended = false;
    bool holed = false;  // once something is lost, nothing after it arrives
    std::mutex mutex;
    std::optional<Condition> arrived;
};

class SimStream final : public Stream {
public:
    SimStream(Program& program, Host& other, std::shared_ptr<Pipe> in, std::shared_ptr<Pipe> out)
        : program_(program), other_(other), in_(std::move(in)), out_(std::move(out)) {
        in_->arrived.emplace(program.runtime);
    }
    ~SimStream() override { shut_down(); }

    Result<> send(ConstBytes head, ConstBytes body, Duration /*patience*/) override {
        if (is_shut_ || program_.dead) return fail(Code::unreachable, "closed");
        Blob chunk(head.begin(), head.end());
        chunk.insert(chunk.end(), body.begin(), body.end());
        deliver(std::move(chunk));
        return {};
    }

    Result<> receive(Bytes bytes, Duration patience) override {
        Lock lock(in_->mutex);
        while (!bytes.empty()) {
            in_->arrived->wait_for(
                lock, [&] { return is_shut_ || in_->ended || !in_->chunks.empty(); },
                program_.runtime.now() + patience);
            if (is_shut_ || program_.dead || in_->chunks.empty())
                return fail(Code::unreachable, "closed, or silent");
            const Blob& chunk = in_->chunks.front();
            const size_t length = std::min(bytes.size(), chunk.size() - in_->taken);
            std::memcpy(bytes.data(), &chunk[in_->taken], length);
            bytes = bytes.subspan(length);
            in_->taken = (in_->taken + length) % chunk.size();
            if (in_->taken == 0) in_->chunks.pop_front();
        }
        return {};
    }

    void shut_down() override {
        if (std::exchange(is_shut_, true)) return;
        if (!program_.dead) deliver({});
        in_->arrived->notify_all();
    }

private:
    // An empty chunk is the end.
    void deliver(Blob chunk) {
        out_->holed = out_->holed || program_.host.lacks_network || other_.lacks_network;
        if (out_->holed) return;
        Simulator& simulator = program_.simulator;
        out_->last_arrival = std::max(
            out_->last_arrival, simulator.elapsed() + simulator.random().between(20us, 300us));
        simulator.after(out_->last_arrival - simulator.elapsed(),
                        [pipe = out_, bytes = std::move(chunk)]() mutable {
                            pipe->ended = bytes.empty();
                            if (!pipe->ended) pipe->chunks.push_back(std::move(bytes));
                            pipe->arrived->notify_all();
                        });
    }

    Program& program_;
    Host& other_;
    const std::shared_ptr<Pipe> in_;
    const std::shared_ptr<Pipe> out_;
    bool is_shut_ = false;
};

}  // namespace

void Host::cut_power(Random& random) {
    for (const auto& [file_name, file] : files) {
        for (const auto& [offset, old] : std::exchange(file->undo, {})) {
            if (random.one_in(2)) file->blocks[offset] = old;
        }
    }
}

void Program::kill(bool close_streams) {
    dead = dead || !close_streams;
    for (const auto& each : std::exchange(streams, {})) {
        if (const auto stream = each.lock()) stream->shut_down();
    }
    dead = true;
}

void Program::freeze(Duration length) {
    runtime.freeze(length);
    frozen_until = std::max(frozen_until, simulator.elapsed() + length);
}

void Program::pause(Duration most) {
    runtime.sleep(simulator.random().between(most / 8, most));
}

Result<std::vector<Folder::Entry>> SimFolder::list() {
    TRY(use_flash(program_));
    std::vector<Entry> entries;
    for (const auto& [name, file] : program_.host.files)
        entries.push_back({name, file->size, is_living(file->holder)});
    return entries;
}

Result<std::shared_ptr<ByteStore>> SimFolder::open(const std::string& name, Access access) {
    TRY(use_flash(program_));
    auto& files = program_.host.files;
    if (access == Access::create && !files.try_emplace(name, std::make_shared<SimFile>()).second)
        return fail(Code::exists, "{} exists", name);
    if (!files.contains(name)) return fail(Code::not_found, "there is no {}", name);
    if (access != Access::peek && is_living(files[name]->holder))
        return fail(Code::locked, "{} is in use", name);
    return std::make_shared<SimHandle>(program_, files[name], access != Access::peek);
}

Result<> SimFolder::remove(const std::string& name) {
    TRY(use_flash(program_));
    if (program_.host.files.erase(name) == 0) return fail(Code::not_found, "there is no {}", name);
    return {};
}

Result<std::shared_ptr<void>> SimFolder::take_turn() {
    Host& host = program_.host;
    TRY(use_flash(program_));
    while (is_living(host.turn) && !program_.dead) program_.pause(5ms);
    if (program_.dead) return fail(Code::io, "the program is dead");
    host.turn = &program_;
    return std::shared_ptr<void>(this, [&host, holder = &program_](void*) {
        if (host.turn == holder) host.turn = nullptr;
    });
}

Result<bool> SimFolder::is_nested_with(const Copy& copy) {
    TRY(use_flash(program_));
    return program_.host.files.contains(log_name(copy.id));
}

Result<std::shared_ptr<Stream>> SimNetwork::connect(const std::string& address, Duration patience) {
    const auto found = std::ranges::find(hosts_, address, &Host::name);
    const bool is_cut =
        found == hosts_.end() || found->lacks_network || program_.host.lacks_network;
    program_.pause(is_cut ? patience : 1ms);
    if (is_cut || program_.dead || !is_living(found->daemon))
        return fail(Code::unreachable, "cannot connect");
    const auto there = std::make_shared<Pipe>();
    const auto back = std::make_shared<Pipe>();
    Program& daemon = *found->daemon;
    auto ours = std::make_shared<SimStream>(program_, *found, back, there);
    auto theirs = std::make_shared<SimStream>(daemon, program_.host, there, back);
    program_.streams.push_back(ours);
    daemon.streams.push_back(theirs);
    daemon.runtime.spawn([server = found->server, theirs] { server->serve(theirs); });
    return ours;
}

}  // namespace vmfs::flash::sim
