// SPDX-License-Identifier: GPL-2.0-or-later
// fixture/ has a log and a vault file of version 1, as a killed QEMU left them. Every later
// release must read them. fixture/README says how they were made.
#include "flash/host/file_vault.h"
#include "flash/log_scan.h"
#include "unit/flash/rig.h"

namespace vmfs::flash::sim {
namespace {

class BytesAsLog final : public ByteStore {
public:
    explicit BytesAsLog(Runtime& runtime) {
        const auto file = MUST(LocalFile::open(runtime, FIXTURE "/log", LocalFile::Mode::read));
        bytes.resize(MUST(file->size()));
        MUST(file->read(0, Bytes(bytes)));
        // The rest of its one segment is zeros, and is left out of the file.
        bytes.resize(position_of(32));
    }
    Result<uint64_t> size() override { return bytes.size(); }
    Result<> read(uint64_t offset, IoVector data) override {
        data.copy_from(ConstBytes(bytes).subspan(offset, data.size()));
        return {};
    }
    Result<> write(uint64_t /*offset*/, IoVector /*data*/, Durability /*durability*/) override {
        return fail(Code::read_only, "a fixture");
    }
    Result<> flush() override { return {}; }
    Result<> resize(uint64_t /*size*/) override { return fail(Code::read_only, "a fixture"); }

    Blob bytes;
};

TEST(version_1_of_the_log_and_the_vault_can_be_read) {
    vmfs::sim::simulate([](Process& process) {
        const Vault vault = MUST(FileVault::peek(process, FIXTURE "/vault")).value();
        CHECK(vault.dirty() && vault.generation.number == 1 && vault.disk_size == MiB);
        CHECK_EQ(vault.owner.host, "kvm1");
        CHECK_EQ(vault.recipe.layers.at(0).format, "qcow2");
        CHECK(MUST(Vault::decode(vault.encode())) == vault);

        BytesAsLog log(process);
        const LogHead head = MUST(read_head(log));
        CHECK(head.is_open() && head.label.copy == vault.owner.id);
        CHECK(standing_of(head.label.generation, vault) == Standing::needed);
        const LogTail tail = MUST(scan_log(log, head, vault.checkpoint));
        std::string found;
        for (const Change& change : tail.changes) {
            const Buffer data(change.slots() * block_size);
            if (data.size() > 0) MUST(tail.read(log, change.slot, data.bytes()));
            found += fmt::format("{}:{}+{}={} ", static_cast<int>(change.kind), change.offset,
                                 change.length,
                                 data.size() > 0 ? data.bytes()[change.offset % block_size] : 0);
        }
        CHECK_EQ(tail.destaged, 1);
        CHECK_EQ(found,
                 "1:8192+8192=2 1:1000+100=3 2:65536+131072=0 4:524288+65536=0 1:4096+4096=4 ");
    });
}

TEST(no_flipped_bit_in_a_flushed_frame_goes_unnoticed) {
    vmfs::sim::simulate([](Process& process) {
        BytesAsLog log(process);
        const LogHead head = MUST(read_head(log));
        const LogTail sound = MUST(scan_log(log, head, 0));
        for (const auto& [slot, checksums] : sound.checksums) {
            for (uint64_t at = 0; at < (1 + checksums.size()) * block_size;
                 at += at < 55 ? 1 : block_size) {
                log.bytes[position_of(slot - 1) + at] ^= 4;
                CHECK_FAILS(scan_log(log, head, 0), Code::corrupt, "had been flushed");
                log.bytes[position_of(slot - 1) + at] ^= 4;
            }
        }
    });
}

TEST(additions_follow_the_records_of_version_1_and_leave_them_as_they_were) {
    Vault vault{{7, 3, 99}, Policy::write_back};
    const Blob plain = vault.encode();
    vault.identity = {"inode 5", 512};
    Blob bytes = vault.encode();
    CHECK(std::equal(plain.begin(), plain.end(), bytes.begin()));
    CHECK(MUST(Vault::decode(bytes)) == vault && !MUST(Vault::decode(plain)).identity);
    bytes.back() ^= 1;
    CHECK_FAILS(Vault::decode(bytes), Code::corrupt, "damaged");

    const Blob old_mark = Mark{99, 1, 20, 30}.encode();
    const Blob new_mark = Mark{99, 1, 20, 30, false, true}.encode();
    CHECK(std::equal(old_mark.begin(), old_mark.end(), new_mark.begin()));
    vault.checkpoint = 19;
    CHECK(!LogHead{{}, MUST(Mark::decode(old_mark))}.is_ahead_of(vault));
    CHECK(LogHead{{}, MUST(Mark::decode(new_mark))}.is_ahead_of(vault));
    vault.checkpoint = 20;
    CHECK(!LogHead{{}, MUST(Mark::decode(new_mark))}.is_ahead_of(vault));
}

TEST(a_vault_tells_an_old_log_from_a_foreign_one) {
    Vault vault{{7, 3, 99}, Policy::write_back};
    CHECK(standing_of({7, 3, 99}, vault) == Standing::needed);
    CHECK(standing_of({7, 3, 98}, vault) == Standing::obsolete);
    CHECK(standing_of({7, 2, 99}, vault) == Standing::obsolete);
    CHECK(standing_of({7, 4, 99}, vault) == Standing::foreign);
    CHECK(standing_of({8, 3, 99}, vault) == Standing::foreign);
    CHECK(standing_of({7, 3, 99}, std::nullopt) == Standing::foreign);
    vault.policy = Policy::write_through;
    CHECK(standing_of({7, 3, 99}, vault) == Standing::obsolete);
}

}  // namespace
}  // namespace vmfs::flash::sim
