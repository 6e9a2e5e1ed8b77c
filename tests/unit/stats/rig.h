// SPDX-License-Identifier: GPL-2.0-or-later
// A disk on virtual time, and a trace file in memory that can be slow or full.
#pragma once

#include "sim/simulator.h"
#include "stats/disk.h"

namespace vmfs::stats {

class TraceFile final : public ByteStore {
public:
    struct State {
        std::vector<uint8_t> bytes;
        uint64_t capacity = UINT64_MAX;
        Duration delay{};
    };

    explicit TraceFile(State& state, Runtime* runtime = nullptr)
        : state_(state), runtime_(runtime) {}

    Result<uint64_t> size() override { return state_.bytes.size(); }
    Result<> read(uint64_t offset, IoVector data) override {
        data.fill_zeros();
        if (offset >= state_.bytes.size()) return {};
        const size_t length = std::min<uint64_t>(data.size(), state_.bytes.size() - offset);
        data.slice(0, length).copy_from(ConstBytes(state_.bytes).subspan(offset, length));
        return {};
    }
    // As on a real disk, what fits is written before the rest fails.
    Result<> write(uint64_t offset, IoVector data, Durability /*durability*/) override {
        if (state_.delay > 0s) runtime_->sleep(state_.delay);
        const size_t length =
            std::min<uint64_t>(data.size(), state_.capacity - std::min(offset, state_.capacity));
        state_.bytes.resize(std::max<uint64_t>(state_.bytes.size(), offset + length));
        if (length > 0) data.slice(0, length).copy_to(Bytes(state_.bytes).subspan(offset, length));
        if (length < data.size()) return fail(Code::no_space, "the disk is full");
        return {};
    }
    Result<> flush() override { return {}; }
    Result<> resize(uint64_t size) override {
        state_.bytes.resize(size);
        return {};
    }

private:
    State& state_;
    Runtime* runtime_;
};

struct Rig {
    explicit Rig(Runtime& host, const Settings& settings = {})
        : runtime(host), disk(host, {"top", 4411, 8192}, settings) {
        disk.start();
    }

    // Exactly this much time; a simulated sleep may end a nanosecond late.
    void pass(Duration length) {
        if (length == 0s) return;
        const Instant until = runtime.now() + length;
        runtime.sleep_until(until - 1ns);
        if (runtime.now() < until) runtime.sleep_until(until);
    }
    Ticket begin(Kind kind, uint64_t offset, uint64_t length) {
        Ticket ticket{};
        disk.begin(ticket, {kind, offset, length});
        return ticket;
    }
    void run(Kind kind, uint64_t offset, uint64_t length, Duration latency = 0s, int error = 0) {
        const Ticket ticket = begin(kind, offset, length);
        pass(latency);
        disk.end(ticket, error);
    }
    // Commands of every kind that overlap, end out of order and sometimes fail.
    void run_mixture(size_t commands, uint64_t seed = 1) {
        sim::Random random(seed);
        std::vector<Ticket> open;
        for (size_t index = 0; index < commands; index++) {
            const auto kind = static_cast<Kind>(random.below(random.one_in(8) ? 5 : 2));
            const uint64_t length = kind == Kind::flush ? 0 : 512 * random.between(1, 64);
            open.push_back(
                begin(kind, kind == Kind::flush ? 0 : 4096 * random.below(30000), length));
            runtime.sleep(random.between(1ns, 900us));
            while (!open.empty() && (index + 1 == commands || random.below(12) < open.size())) {
                std::swap(open[random.below(open.size())], open.back());
                disk.end(open.back(), random.one_in(50) ? EIO : 0);
                open.pop_back();
            }
        }
    }
    void trace_to(TraceFile::State& file, uint64_t buffer = 256 * KiB, bool with_reset = true) {
        disk.start_trace(runtime.current_loop(),
                         {std::make_unique<TraceFile>(file, &runtime), "t", buffer}, with_reset);
    }

    Histogram histogram(Metric metric, Direction direction = Direction::all) {
        for (Histogram& one : disk.snapshot().histograms) {
            if (one.metric == metric && one.direction == direction) return one;
        }
        std::abort();
    }
    Details details() { return disk.snapshot().details.value(); }

    Runtime& runtime;
    Disk disk;
};

inline void with_rig(const std::function<void(Rig&)>& body, const Settings& settings = {}) {
    sim::simulate([&](sim::Process& process) {
        Rig rig(process, settings);
        body(rig);
    });
}

}  // namespace vmfs::stats
