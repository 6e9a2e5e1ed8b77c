// SPDX-License-Identifier: GPL-2.0-or-later
// Damages a built volume, and reads all of it. A volume is far too large to be the input
// itself, so the input's first byte picks one, and each further 4 bytes change a byte at
// or near one of its fields: which field (2 bytes), how far from it, and the new value.
#include "esxi/volume.h"

#include "sim/simulator.h"
#include "unit/esxi/builder/builder.h"

namespace vmfs::esxi {
namespace {

using build::SparseStore;
using Shape = build::FilePlan::Shape;

struct Sample {
    std::array<std::shared_ptr<SparseStore>, 2> luns{std::make_shared<SparseStore>(),
                                                     std::make_shared<SparseStore>()};
    std::vector<std::pair<SparseStore*, uint64_t>> fields;
};

void add_files(build::Builder& builder, bool six) {
    for (const Shape shape : {Shape::resident, Shape::sub_blocks, Shape::blocks, Shape::pointers,
                              Shape::pointers2, Shape::indirect}) {
        builder.add_text(fmt::format("/d/{}", static_cast<int>(shape)), "x", {shape});
    }
    SparseStore sparse(six ? 513 * MiB : 3 * MiB);
    sparse.put(MiB, bytes_of("x"));
    builder.add_file("/d/thick", sparse, {.thick = !six, .large_blocks = six});
    builder.add_link("/d/l", "../d/2");
    builder.add_deleted("/d/g");
    builder.add_raw_device_map("/r", GiB);
    builder.add_text("/h", "x");
    builder.set_lock("/h", six ? 3 : 1, {{}});
    builder.beat({}, 1);
    builder.give_journal({}, true);
    builder.finish();
}

Sample make_sample(unsigned version) {
    Sample sample;
    build::Builder builder({.version = version,
                            .stretches = {{0, 256 * MiB}, {1, GiB}},
                            .sub_blocks_behind_pointers = true},
                           {sample.luns[0], sample.luns[1]});
    add_files(builder, version == 6);
    const uint64_t idle_slots = builder.luns().locate(builder.slot_of({2})).second;
    const uint64_t slots_end = builder.luns().locate((version == 6 ? 7 : 4) * MiB).second;
    for (const auto& lun : sample.luns) {
        for (const auto& [start, page] : lun->pages()) {
            // Of a long run of filler or addresses, the first few will do.
            unsigned run = 0;
            for (size_t at = 0; at < page.size(); at += 8) {
                run = load_le<uint64_t>(page, at) == 0 ? 0 : run + 1;
                const bool idle = start + at >= idle_slots && start + at < slots_end;
                if (run > 0 && run <= 16 && !idle)
                    sample.fields.emplace_back(lun.get(), start + at);
            }
        }
    }
    return sample;
}

void read_file(Volume& volume, const std::string& path) {
    auto file = volume.open_file(path);
    if (!file) file = volume.open_file(path, {.force = true});
    if (!file) return;
    const uint64_t size = build::sure((*file)->size());
    std::array<uint8_t, 600> bytes{};
    for (const uint64_t offset : {uint64_t{0}, MiB - 300, size / 2, size - 300}) {
        (void)(*file)->read(offset, Bytes(bytes));
        const auto run = (*file)->describe(offset, 8 * MiB);
        INVARIANT(!run || (run->length > 0 && run->length <= 8 * MiB));
    }
}

void read_tree(Volume& volume, const std::string& path, unsigned& budget) {
    const auto entries = volume.list(path);
    if (!entries) return;
    for (const Entry& entry : *entries) {
        INVARIANT(entry.name.find('/') == std::string::npos && entry.name != "..");
        if (budget == 0) return;
        --budget;
        if (entry.status && entry.status->type == FileType::directory) {
            read_tree(volume, path + entry.name + "/", budget);
        } else if (!entry.name.ends_with(".sf")) {
            read_file(volume, path + entry.name);
        }
    }
}

void damage_and_read(ConstBytes input) {
    static const std::array samples{make_sample(5), make_sample(6)};
    const Sample& sample = samples.at(input[0] & 1);
    std::vector<std::tuple<SparseStore*, uint64_t, uint8_t>> undo;
    for (size_t at = 1; at + 4 <= input.size(); at += 4) {
        auto [lun, offset] = sample.fields[load_le<uint16_t>(input, at) % sample.fields.size()];
        offset += input[at + 2] % 32;
        uint8_t before = 0;
        build::sure(lun->read(offset, Bytes(&before, 1)));
        undo.emplace_back(lun, offset, before);
        lun->put<uint8_t>(offset, input[at + 3]);
    }
    sim::simulate([&](Runtime& runtime) {
        const auto volume = Volume::open(runtime, {{"a", sample.luns[0]}, {"b", sample.luns[1]}});
        INVARIANT(volume || !undo.empty());
        if (!volume) return;
        if (input[0] == 254 || input[0] == 255) (void)(*volume)->hosts(Volume::Watch::no);
        if (input[0] >= 224) (void)(*volume)->free_bytes();
        unsigned budget = 40;
        read_tree(**volume, "/", budget);
    });
    for (; !undo.empty(); undo.pop_back()) {
        const auto [lun, offset, before] = undo.back();
        lun->put<uint8_t>(offset, before);
    }
}

}  // namespace
}  // namespace vmfs::esxi

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    if (size > 0) vmfs::esxi::damage_and_read({data, size});
    return 0;
}
