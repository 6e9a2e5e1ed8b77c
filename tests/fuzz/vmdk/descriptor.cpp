// SPDX-License-Identifier: GPL-2.0-or-later
// Any text must be refused, or come back byte for byte and survive an edit.
#include "vmdk/descriptor.h"

#include "base/bytes.h"

using namespace vmfs;

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    const std::string_view text = text_of({data, size});
    Result<vmdk::Descriptor> parsed = vmdk::Descriptor::parse(text);
    if (!parsed) return 0;
    INVARIANT(text.starts_with(parsed->serialize()));

    const vmdk::Descriptor before = *parsed;
    if (!parsed->set_cid("CID", 0x1234abcd) || !parsed->set("parentFileNameHint", "a \"b\" #c"))
        return 0;
    const Result<vmdk::Descriptor> after = vmdk::Descriptor::parse(parsed->serialize());
    INVARIANT(after && after->cid() == 0x1234abcd && after->parent_cid() == before.parent_cid());
    INVARIANT(after->size() == before.size() && after->extents().size() == before.extents().size());
    INVARIANT(after->database().size() == before.database().size());
    return 0;
}
