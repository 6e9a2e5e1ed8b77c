// SPDX-License-Identifier: GPL-2.0-or-later
// Checking and repairing a sparse extent.
#include <algorithm>

#include "vmdk/sparse_extent.h"

namespace vmfs::vmdk {

// Compares the two copies of every table, and finds grains that are used twice.
class SparseExtent::Checker {
public:
    Checker(SparseExtent& extent, Repair repair, Findings& findings)
        : extent_(extent),
          header_(extent.header_),
          mending_(repair == Repair::yes),
          findings_(findings),
          claimed_(std::min(extent.end_, max_sparse_file_size) / header_.grain_size + 1) {}

    Result<> run() {
        const uint64_t faults_before = findings_.faults;
        findings_.grains += divide_up(extent_.size(), header_.grain_size);
        if (extent_.is_cut_in_metadata()) {
            report("the file is cut short inside its metadata", false);
            return {};
        }
        // Entries that the copies agree on go first, and so settle which of two others is wrong.
        std::vector<uint64_t> disputed;
        for (uint64_t index = 0; index < header_.table_count(); index++) {
            if (!TRY(claim_agreed(index))) disputed.push_back(index);
        }
        for (const uint64_t index : disputed) TRY(settle_disputes(index));
        // Nothing is written unless all can be mended: new tables would make the file longer.
        const bool mend = mending_ && findings_.faults == faults_before;
        for (const std::string& message : mendable_) report(message, mend);
        (mend ? findings_.repaired : findings_.faults) += more_mendable_;
        if (!mend) return {};
        TRY(write_mended());
        return mark_clean();
    }

private:
    struct Copies {
        Table main;
        Table spare;
        bool misplaced = false;  // a directory entry is wrong
    };

    void report(std::string_view message, bool mended) {
        findings_.add(fmt::format("{}: {}", extent_.setup_.path, message), mended);
    }

    void report_mendable(std::string message) {
        constexpr size_t most_kept = 20;
        if (mendable_.size() < most_kept) return mendable_.push_back(std::move(message));
        more_mendable_++;
    }

    // Hosted tables follow each other, so they are read many at a time.
    Result<Table> read_copy(uint32_t sector, size_t copy) {
        if (!extent_.is_grain(sector)) return Table(header_.table_entries, sector);
        if (!extent_.is_usable_table(sector)) return Table(header_.table_entries, bad_entry);
        Table entries(header_.table_entries);
        const uint64_t at = sector * sector_size;
        auto& [start, window] = windows_[copy];
        if (at < start || at + header_.table_size() > start + window.size()) {
            const bool in_row = at + header_.table_size() < header_.overhead;
            window = Buffer(in_row ? std::min(MiB, header_.overhead - at) : header_.table_size());
            TRY(extent_.file().read(start = at, window));
        }
        IoVector(table_bytes(entries)).copy_from(window.bytes(at - start, 4 * entries.size()));
        for (uint32_t& entry : entries) {
            if (!extent_.is_usable_entry(entry)) entry = bad_entry;
        }
        return entries;
    }

    Result<Copies> read_copies(uint64_t index) {
        const uint32_t main = extent_.directory_[index];
        Copies copies{.main = TRY(read_copy(main, 0))};
        if (extent_.redundant_.empty()) {
            copies.spare = copies.main;
            return copies;
        }
        const uint32_t spare = extent_.redundant_[index];
        copies.spare = TRY(read_copy(spare, 1));
        copies.misplaced = !extent_.is_usable_table(main) || !extent_.is_usable_table(spare);
        if (main == spare && !extent_.is_grain(main)) copies.misplaced = false;
        return copies;
    }

    bool claim(uint32_t entry) {
        if (!extent_.is_grain(entry)) return true;
        if (entry == bad_entry || claimed_[entry * sector_size / header_.grain_size]) return false;
        claimed_[entry * sector_size / header_.grain_size] = true;
        used_ = std::max(used_, entry * sector_size + header_.grain_size);
        findings_.allocated_grains++;
        return true;
    }

    void report_lost(uint64_t index, size_t slot, uint32_t entry) {
        report(fmt::format("entry {} of grain table {} {}", slot, index,
                           entry == bad_entry ? "points outside the file or into metadata"
                                              : "points at a grain that another entry has"),
               false);
    }

    // Returns whether that was all of the table.
    Result<bool> claim_agreed(uint64_t index) {
        const bool no_spare = extent_.redundant_.empty() || extent_.redundant_[index] == 0;
        if (extent_.directory_[index] == 0 && no_spare) return true;
        const Copies copies = TRY(read_copies(index));
        for (size_t slot = 0; slot < copies.main.size(); slot++) {
            const uint32_t entry = copies.main[slot];
            if (entry == copies.spare[slot] && !claim(entry)) report_lost(index, slot, entry);
        }
        return copies.main == copies.spare && !copies.misplaced;
    }

    // A crash leaves either copy the newer, and damage can strike either.
    Result<> settle_disputes(uint64_t index) {
        Copies copies = TRY(read_copies(index));
        for (size_t slot = 0; slot < copies.main.size(); slot++) {
            const uint32_t main = copies.main[slot];
            const uint32_t spare = copies.spare[slot];
            if (main == spare || (main != 0 && claim(main))) continue;
            if (claim(spare)) {
                copies.main[slot] = spare;
            } else if (main != 0) {
                report_lost(index, slot, main);
            }
        }
        report_mendable(fmt::format("the two copies of grain table {} differ", index));
        if (mending_) mended_.emplace_back(index, std::move(copies.main));
        return {};
    }

    Result<> write_mended() {
        ByteStore& file = extent_.file();
        if (mended_.empty()) return {};
        uint64_t end = round_up(extent_.end_, header_.grain_size);
        Table directories[] = {extent_.directory_, extent_.redundant_};
        for (auto& [index, entries] : mended_) {
            for (Table& directory : directories) {
                if (!extent_.is_usable_table(directory[index])) {
                    if (end + header_.table_size() > max_sparse_file_size) {
                        return fail(Code::no_space, "the file has no room for a new grain table");
                    }
                    directory[index] = static_cast<uint32_t>(end / sector_size);
                    TRY(file.resize(end += header_.table_size()));
                }
                TRY(file.write(directory[index] * sector_size, table_bytes(entries),
                               Durability::cached));
            }
        }
        TRY(file.flush());
        TRY(file.write(header_.directory_at, table_bytes(directories[0]), Durability::cached));
        TRY(file.write(header_.redundant_at, table_bytes(directories[1]), Durability::cached));
        TRY(file.flush());
        return extent_.reload();
    }

    // What a crashed writer left past the last grain in use belongs to nothing.
    Result<> mark_clean() {
        if (!header_.unclean || extent_.writing_) return {};
        ByteStore& file = extent_.file();
        header_.used = std::max(used_, extent_.metadata_end());
        // The crashed writer's last tables may have been read from a volatile cache.
        TRY(file.flush());
        TRY(file.resize(header_.used));
        TRY(file.flush());
        header_.unclean = false;
        TRY(header_.write(file));
        TRY(file.flush());
        return extent_.reload();
    }

    SparseExtent& extent_;
    SparseHeader& header_;
    const bool mending_;
    Findings& findings_;
    std::vector<bool> claimed_;  // for each grain's worth of the file
    uint64_t used_ = 0;
    std::pair<uint64_t, Buffer> windows_[2];
    std::vector<std::pair<uint64_t, Table>> mended_;
    std::vector<std::string> mendable_;
    uint64_t more_mendable_ = 0;
};

Result<> SparseExtent::check(Repair repair, Findings& findings) {
    TRY(commit());
    const uint64_t faults_before = findings.faults;
    TRY(Checker(*this, repair, findings).run());
    checked_ = findings.faults == faults_before && (writing_ || !header_.unclean);
    return {};
}

}  // namespace vmfs::vmdk
