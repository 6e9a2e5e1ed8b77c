// SPDX-License-Identifier: GPL-2.0-or-later
// One link of a chain, a base disk or a delta, as the guest sees it.
#pragma once

#include "base/sync.h"
#include "vmdk/descriptor_file.h"
#include "vmdk/extent.h"

namespace vmfs::vmdk {

// Whether a write may alter what the disk reads as. Copying from the parent does not,
// and so leaves the CID alone.
enum class Effect { changes, unchanged };

struct ExtentFile {
    std::shared_ptr<ByteStore> store;  // null for ZERO and NOACCESS
    std::string path;
};

struct ExtentSummary {
    ExtentLine line;
    std::string path;
    uint64_t grain_size = 0;
    bool compressed = false;
};

// Any call may come from any loop at any time. Those that return no Result never wait.
// Writes cover whole sectors inside the disk. The link writes to its files only when it
// is told to change, so opening and reading need no right to write.
class Link final : public ByteStore {
public:
    // `files` has one for each of the descriptor's extents.
    static Result<std::unique_ptr<Link>> open(Environment environment, DescriptorFile descriptor,
                                              std::vector<ExtentFile> files,
                                              std::shared_ptr<TableCache> cache);
    Link(Environment environment, DescriptorFile descriptor, std::shared_ptr<TableCache> cache);

    [[nodiscard]] std::shared_ptr<const DescriptorFile> descriptor() const;
    [[nodiscard]] std::vector<ExtentSummary> extents() const;
    // Of the extents that have a file.
    [[nodiscard]] const std::vector<std::string>& extent_paths() const { return extent_paths_; }
    [[nodiscard]] uint64_t capacity() const { return capacity_; }
    CacheShare& cache() { return context_.cache; }

    // Where unwritten ranges are read from; null for nowhere.
    void set_parent(ByteStore* parent) { context_.parent = parent; }
    // The open links next to this one. To write to a link that has children is to merge
    // them into it.
    void set_relatives(Link* parent, std::vector<Link*> children);
    // Adds 1 to `counter` whenever a range of this link may have moved.
    void watch(const std::shared_ptr<std::atomic<uint64_t>>& counter);

    Result<uint64_t> size() override { return capacity(); }
    Result<> read(uint64_t offset, IoVector data) override;
    Result<> write(uint64_t offset, IoVector data, Durability durability) override;
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space) override;
    Result<> discard(uint64_t offset, uint64_t length) override;
    Result<> flush() override;
    Result<> resize(uint64_t size) override;
    Result<Run> describe(uint64_t offset, uint64_t length) override;

    Result<> write(uint64_t offset, IoVector data, Effect effect);
    Result<> write_zeros(uint64_t offset, uint64_t length, Space space, Effect effect);
    // The first piece, in this link alone, of a range inside the disk.
    Result<Piece> map(uint64_t offset, uint64_t length);
    // The half of flush() that writes tables, for a caller that flushes the files itself.
    Result<> commit();

    // The rest is in link_upkeep.cpp and link_identity.cpp, and resize() in link_resize.cpp.

    // Runs the automatic check on extents that were not closed cleanly.
    Result<> recover();
    // Leaves the files closed cleanly, so that another host or VMware may take them. The
    // next write counts as the first after opening.
    Result<> settle();
    // Forgets everything, and reads the files again.
    Result<> reload();
    Result<Findings> check(Repair repair);
    // Hands every range back to the parent, which must by now read the same.
    Result<> make_empty();

    // Records the parent's present CID, if this link is being merged into it or is adopting
    // it. A first write does so too.
    Result<> follow_parent();
    // A link that was blank when it was opened fits any parent, such as one that got a new
    // CID between the making of a snapshot's file and the snapshot.
    [[nodiscard]] bool was_blank() const { return was_blank_; }
    void set_adopting(bool adopting) { adopting_ = adopting; }
    // Records another parent. Without a `cid`, only the name changes.
    Result<> set_parent_name(const std::string& hint, std::optional<uint32_t> cid);
    // Makes this a base disk, and keeps the database entries that it had from its parents.
    Result<> drop_parent(const std::vector<Setting>& inherited);
    // Takes over the entries that a link merged into this one had, or inherited.
    Result<> set_database(const std::vector<Setting>& entries);

private:
    Result<> load_extents(const DescriptorFile& descriptor, const std::vector<ExtentFile>& files);
    [[nodiscard]] size_t extent_at(uint64_t offset) const;
    template <typename Function>
    Result<> for_each_extent(uint64_t offset, uint64_t length, Function visit);
    template <typename Function>
    Result<> change(uint64_t offset, uint64_t length, Effect effect, Function visit);
    bool is_prepared(uint64_t offset, uint64_t length, Effect effect);
    void moved();

    // These need `shape_` exclusively.
    Result<> prepare(uint64_t offset, uint64_t length, Effect effect);
    Result<> prepare_extent(size_t index);
    Result<> renew_identity();
    Result<> follow_parent_alone();
    Result<> catch_up(const Link& parent);
    Result<> edit(const std::function<Result<>(Descriptor&)>& change);
    Result<> grow(uint64_t size);
    Result<> shrink(uint64_t size);
    Result<> record_size(size_t extents, uint64_t size);
    void publish(const DescriptorFile& descriptor);

    LinkContext context_;
    std::vector<std::string> extent_paths_;
    TaskMutex shape_;  // shared by requests; guards these three
    std::vector<std::unique_ptr<Extent>> extents_;
    std::vector<bool> prepared_;
    std::vector<size_t> written_;  // the indexes that are set in prepared_
    // Held while this link's CID changes, or a child's. A parent's comes before its child's.
    TaskMutex identity_;
    std::atomic<Link*> parent_link_{nullptr};
    std::atomic<uint64_t> capacity_{0};
    std::atomic<bool> has_new_cid_{false};
    std::atomic<bool> was_blank_{false};
    std::atomic<bool> adopting_{false};
    std::atomic<bool> watched_{false};

    mutable std::mutex mutex_;  // guards the rest
    std::shared_ptr<const DescriptorFile> descriptor_;
    std::vector<ExtentSummary> summaries_;
    std::vector<Link*> children_;
    std::vector<std::weak_ptr<std::atomic<uint64_t>>> watchers_;
};

}  // namespace vmfs::vmdk
