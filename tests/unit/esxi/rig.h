// SPDX-License-Identifier: GPL-2.0-or-later
// A built volume in memory, behind devices that take time and never take a write.
#pragma once

#include "esxi/volume.h"
#include "sim/simulator.h"
#include "unit/esxi/builder/builder.h"
#include "unit/test.h"

namespace vmfs::esxi::testing {

using build::FilePlan;
using build::SparseStore;
using build::VolumePlan;
using Shape = FilePlan::Shape;

class WatchedDevice final : public ByteStore {
public:
    WatchedDevice(Runtime& runtime, std::shared_ptr<ByteStore> below)
        : runtime_(runtime), below_(std::move(below)) {}

    Result<uint64_t> size() override { return below_->size(); }
    // The bytes are taken at some moment between the request and its answer.
    Result<> read(uint64_t offset, IoVector data) override {
        ++reads;
        runtime_.sleep(runtime_.jittered(1ms));
        if (failing) return fail(Code::io, "medium error");
        TRY(below_->read(offset, data));
        runtime_.sleep(runtime_.jittered(1ms));
        return {};
    }
    Result<> write(uint64_t, IoVector, Durability) override { forbidden(); }
    Result<> flush() override { forbidden(); }
    Result<> resize(uint64_t) override { forbidden(); }
    Result<> discard(uint64_t, uint64_t) override { forbidden(); }

    unsigned reads = 0;
    bool failing = false;

private:
    [[noreturn]] static void forbidden() {
        test::fail_test("a VMware volume was written to", __FILE__, __LINE__);
    }

    Runtime& runtime_;
    std::shared_ptr<ByteStore> below_;
};

class Rig {
public:
    Rig(Runtime& its_runtime, const VolumePlan& plan)
        : runtime(its_runtime), six(plan.version == 6), builder(plan, make_luns(plan)) {}

    [[nodiscard]] Result<std::shared_ptr<Volume>> try_open() const {
        return Volume::open(runtime, devices);
    }
    // Finishes the volume.
    Volume& open() {
        builder.finish();
        volume = MUST(try_open());
        return *volume;
    }

    Runtime& runtime;
    const bool six;
    std::vector<std::shared_ptr<SparseStore>> luns;
    std::vector<std::shared_ptr<WatchedDevice>> watched;
    std::vector<Device> devices;
    build::Builder builder;
    std::shared_ptr<Volume> volume;

private:
    build::Stores make_luns(const VolumePlan& plan) {
        for (const auto& stretch : plan.stretches) {
            if (stretch.lun < luns.size()) continue;
            luns.push_back(std::make_shared<SparseStore>());
            watched.push_back(std::make_shared<WatchedDevice>(runtime, luns.back()));
            devices.push_back({fmt::format("lun{}", stretch.lun), watched.back()});
        }
        return {luns.begin(), luns.end()};
    }
};

using RigTest = std::function<void(Rig&)>;

inline void on_volume(const VolumePlan& plan, const RigTest& body, uint64_t seed = 1) {
    sim::simulate(
        [&](Runtime& runtime) {
            Rig rig(runtime, plan);
            body(rig);
        },
        seed);
}

inline void on_both_versions(const RigTest& body, VolumePlan plan = {}) {
    for (const unsigned version : {5, 6}) {
        plan.version = version;
        on_volume(plan, body);
    }
}

// `size` bytes, with `length` random ones at each of `offsets`.
inline SparseStore content_with(uint64_t size, const std::vector<uint64_t>& offsets,
                                uint64_t length = 5000) {
    SparseStore content(size);
    sim::Random random(size);
    for (const uint64_t offset : offsets) {
        std::vector<uint8_t> bytes(std::min(length, size - offset));
        for (uint8_t& byte : bytes) byte = random.between(1, 255);
        content.put(offset, bytes);
    }
    return content;
}

inline SparseStore random_content(uint64_t size) {
    return content_with(size, {0}, size);
}

inline Result<std::string> read_text(ByteStore& file, uint64_t offset, size_t length) {
    const Buffer bytes(length);
    std::fill_n(bytes.data(), length, '?');
    TRY(file.read(offset, bytes));
    return std::string(text_of(bytes.bytes()));
}

inline Result<std::string> read_text(Volume& volume, std::string_view path) {
    const auto file = TRY(volume.open_file(path));
    return read_text(*file, 0, TRY(file->size()));
}

// Compares all that the file calls data, and both ends of all that it calls zeros.
inline void check_content(Volume& volume, std::string_view path, SparseStore& wanted) {
    const auto file = MUST(volume.open_file(path));
    const uint64_t size = MUST(wanted.size());
    CHECK_EQ(MUST(file->size()), size);
    const auto compare = [&](uint64_t offset, uint64_t length) {
        CHECK(MUST(read_text(*file, offset, length)) == MUST(read_text(wanted, offset, length)));
    };
    for (uint64_t offset = 0; offset < size;) {
        const Run run = MUST(file->describe(offset, size - offset));
        CHECK(run.length > 0 && run.length <= size - offset);
        if (run.zeros) {
            const Run there = MUST(wanted.describe(offset, run.length));
            CHECK(there.zeros && there.length == run.length);
            compare(offset - std::min<uint64_t>(offset, 777), 5000);
            compare(offset + run.length - 1, 5000);
        } else {
            compare(offset, run.length);
        }
        offset += run.length;
    }
}

}  // namespace vmfs::esxi::testing
