// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/lineage.h"

#include <algorithm>

#include "base/text.h"
#include "vmdk/bounds.h"
#include "vmdk/paths.h"

namespace vmfs::vmdk {
namespace {

// Its value is the version, "1", the CID that it was written with, and a pair for each child.
constexpr std::string_view merge_key = "ddb.vmdkChain.merge";

std::string merge_start(uint32_t cid) {
    return fmt::format("1 {:08x}", cid);
}

std::string merge_pair(const Descriptor& child) {
    return fmt::format(" {:08x}:{:08x}", child.cid(), child.parent_cid());
}

}  // namespace

bool is_parent_of(const Descriptor& parent, const Descriptor& child) {
    if (parent.cid() == child.parent_cid()) return true;
    const std::string note = parent.get(merge_key).value_or("");
    return note.starts_with(merge_start(parent.cid())) &&
           note.find(merge_pair(child)) != std::string::npos;
}

Result<> check_parent(const DescriptorFile& parent, const DescriptorFile& child) {
    if (is_parent_of(parent.descriptor(), child.descriptor())) return {};
    return fail(Code::corrupt,
                "{} needs a parent with CID {:08x}, but {} has CID {:08x}: it has been written "
                "since, or is another disk; if you know that its contents are the same, run "
                "'vmfsctl vmdk mend'",
                printable(child.path()), child.descriptor().parent_cid(), printable(parent.path()),
                parent.descriptor().cid());
}

Result<> renew_cid(Descriptor& descriptor, uint64_t random,
                   const std::vector<Descriptor>& merging) {
    // QEMU's own driver drops leading zeros. Keeping such a width moves no other byte.
    const size_t digits = descriptor.cid_digits();
    const uint64_t limit = digits == 6 || digits == 7 ? 1ULL << (4 * digits) : 0xfffffffe;
    auto cid = static_cast<uint32_t>(1 + random % (limit - 2));
    if (cid == descriptor.cid()) cid++;
    TRY(descriptor.set_cid("CID", cid));
    if (merging.empty()) return descriptor.erase(merge_key);
    std::string note = merge_start(cid);
    for (const Descriptor& child : merging) note += merge_pair(child);
    return descriptor.set(merge_key, note);
}

Result<> check_descent(const std::vector<std::string>& children, const std::string& path) {
    if (std::count(children.begin(), children.end(), path) != 0) {
        return fail(Code::corrupt, "{} is its own ancestor: the chain is a cycle", printable(path));
    }
    if (children.size() > max_deltas) {
        return fail(Code::too_large, "the chain has more than {} deltas", max_deltas);
    }
    return {};
}

}  // namespace vmfs::vmdk
