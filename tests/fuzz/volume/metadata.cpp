// SPDX-License-Identifier: GPL-2.0-or-later
// Damages a volume's records, and its dead member's journal, and then uses the volume.
//
// An input is a list of five-byte edits: which record (two bytes), where in it (two), and
// the new byte. Checksums are made right again, so that the damage reaches the decoders.
#include "sim/joining.h"

namespace {

using namespace vmfs;
using namespace vmfs::sim;

const LunInfo fuzzed_lun{.size = 56 * MiB, .max_unmap = MiB};
constexpr std::array fuzzed_files{"/tiny", "/small", "/folder/large"};
constexpr std::array<uint64_t, 3> fuzzed_places{100, 20'000, 5 * TiB};

struct Specimen {
    Medium medium;
    std::vector<uint64_t> records;  // where each one starts
    uint64_t journal = 0;
};

void with_array(const Medium& medium,
                const std::function<void(Array&, const std::shared_ptr<Host>&)>& body) {
    Simulator simulator(1);
    Array array(simulator, fuzzed_lun);
    array.medium = medium;
    const auto host = std::make_shared<Host>(Host{simulator.add_process()});
    host->process.spawn([&] { body(array, host); });
    const bool finished = simulator.run(2h);
    INVARIANT(finished);
}

Result<> populate(Array& array, const std::shared_ptr<Host>& host, Specimen& specimen) {
    array.info.size -= 16 * MiB;
    const Layout layout = TRY(format_array(array, host, {}));
    array.info = fuzzed_lun;
    const auto volume = TRY(open_volume(array, host));
    TRY(volume->make_directory(path_of("/folder"), {}));
    std::vector<std::unique_ptr<File>> files;
    for (size_t index = 0; index < fuzzed_files.size(); index++) {
        const VolumePath path = path_of(fuzzed_files.at(index));
        File& file = *files.emplace_back(TRY(volume->create_file(path, {}, IfExists::fail)));
        TRY(file.link(path, IfExists::fail));
        TRY(file.write(fuzzed_places.at(index), bytes_of("data"), Durability::forced));
    }
    File& large = *files.back();
    TRY(TRY(volume->snapshot(large, path_of("/snapshot"), IfExists::fail))
            ->link(path_of("/snapshot"), IfExists::fail));
    TRY(large.write(fuzzed_places.back() + 4096, bytes_of("since"), Durability::forced));
    TRY(large.store_bitmaps({{"nightly", 64 * KiB, true, true, MiB, std::vector<uint8_t>(8, 1)}},
                            true));
    TRY(volume->grow());
    specimen.medium = array.medium;
    specimen.journal = layout.superblock.journal(volume->member()->tenure().slot).value;
    return {};
}

Specimen make_specimen() {
    Specimen specimen;
    with_array({}, [&](Array& array, const std::shared_ptr<Host>& host) {
        const auto made = populate(array, host, specimen);
        INVARIANT(made.has_value());
    });
    for (uint64_t offset = 0; offset < 16 * MiB; offset += 16) {
        const bool in_journal = offset > specimen.journal && offset < specimen.journal + 16 * KiB;
        if (offset % Record::size != 0 && !in_journal) continue;
        Record record;
        specimen.medium.read(offset, record.bytes);
        if (has_good_checksum(record) && !is_zero(record.payload()))
            specimen.records.push_back(offset);
    }
    return specimen;
}

void edit_record(Medium& medium, uint64_t offset, const std::function<void(Record&)>& edit) {
    Record record;
    medium.read(offset, record.bytes);
    edit(record);
    const ConstBytes bytes = record.bytes;
    store_le<uint32_t>(record.bytes, 4, crc32c(bytes.subspan(8), crc32c(bytes.first(4))));
    medium.write(offset, record.bytes, Durability::cached);
}

void reseal_journal(Medium& medium, uint64_t journal) {
    edit_record(medium, journal, [&](Record& header) {
        uint32_t checksum = 0;
        std::array<uint8_t, 48> covered{};
        for (uint64_t entry = 0; entry < std::min(load_le<uint32_t>(header.bytes, 40), 90U);
             entry++) {
            medium.read(journal + Record::size + entry * 528, covered);
            checksum = crc32c(covered, checksum);
        }
        store_le<uint32_t>(header.bytes, 44, checksum);
    });
}

void use_everything(Volume& volume) {
    (void)volume.check();
    (void)volume.list({});
    (void)volume.usage();
    for (size_t index = 0; index < fuzzed_files.size(); index++) {
        if (const auto file =
                volume.open_file(path_of(fuzzed_files.at(index)), LockMode::exclusive)) {
            (void)(*file)->read(fuzzed_places.at(index), Buffer(512));
            (void)(*file)->describe(0, largest_file);
            (void)(*file)->bitmaps(true);
            (void)volume.snapshot(**file, path_of("/new"), IfExists::fail);
            (void)(*file)->write(fuzzed_places.at(index), bytes_of("over"), Durability::forced);
            (void)(*file)->compact();
            (void)(*file)->write(2 * MiB, bytes_of("more"), Durability::forced);
        }
    }
    (void)volume.remove(path_of(fuzzed_files.back()));
    (void)volume.remove(path_of("/snapshot"));
    (void)volume.repair([](const Finding&) {});
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    static const Specimen specimen = make_specimen();
    Medium medium = specimen.medium;
    for (ConstBytes rest(data, std::min<size_t>(size, 200)); rest.size() >= 5;
         rest = rest.subspan(5)) {
        edit_record(medium, specimen.records[load_le<uint16_t>(rest, 0) % specimen.records.size()],
                    [&](Record& record) {
                        record.bytes.at(load_le<uint16_t>(rest, 2) % Record::size) = rest[4];
                    });
    }
    reseal_journal(medium, specimen.journal);
    with_array(medium, [](Array& array, const std::shared_ptr<Host>& host) {
        if (const auto volume = open_volume(array, host)) use_everything(**volume);
    });
    return 0;
}
