// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/node.h"

namespace vmfs {

Result<Node> Node::read(Transaction& transaction, FileId file) {
    const Record* record =
        TRY(transaction.read(transaction.mount().disk.after(file.address, 1), Descriptor::type));
    return Node(transaction, file.address, TRY(expect_file(decode<Descriptor>(*record), file)));
}

Result<Node> Node::guard(Transaction& transaction, FileId file) {
    if (auto guarded = transaction.guard(file.address); !guarded) {
        // The descriptor may belong to another file by now, and that may stay open for years.
        if (guarded.error().code == Code::contended)
            TRY(read_descriptor(transaction.mount().disk, file));
        return Failure(guarded.error());
    }
    return read(transaction, file);
}

Result<Node> Node::adopt(Transaction& transaction, const HeldLock& held) {
    INVARIANT(held.mode == LockMode::exclusive);
    transaction.adopt(held.file.address, held.generation);
    return read(transaction, held.file);
}

Node Node::create(Transaction& transaction, VolumeOffset address, const Descriptor& descriptor) {
    Node node(transaction, address, descriptor);
    node.reset_content(descriptor.form);
    node.save();
    return node;
}

void Node::reset_content(Form form) {
    descriptor.form = form;
    const Record empty(form == Form::inline_data ? inline_type : pointers_type);
    for (const uint64_t index : {0, 1})
        transaction_->replace(address_, disk().after(content(), index), empty);
}

Result<> Node::release(Resource kind, VolumeOffset resource) {
    descriptor.releases++;
    return deallocate(*transaction_, kind, resource);
}

void Node::recount(const Mapping& before, const Mapping& after) {
    const auto adjust = [](uint64_t& count, uint64_t gone, uint64_t come) {
        count = count - std::min(count, gone) + come;
    };
    adjust(descriptor.blocks, before.layer_count(), after.layer_count());
    adjust(descriptor.bases, before.base ? 1 : 0, after.base ? 1 : 0);
}

void Node::touch() {
    descriptor.modified = descriptor.changed = disk().runtime().wall_clock();
}

void Node::save() {
    descriptor.edits++;
    transaction_->replace(address_, disk().after(address_, 1), encode(descriptor));
}

Result<Descriptor> edit_file(Mount& mount, const HeldLock& held,
                             const std::function<Result<>(Node&)>& edit) {
    Descriptor after;
    TRY(run_transaction(mount, [&](Transaction& transaction) -> Result<> {
        Node node = TRY(Node::adopt(transaction, held));
        const Record before = encode(node.descriptor);
        TRY(edit(node));
        if (transaction.has_changes() || encode(node.descriptor) != before) node.save();
        after = node.descriptor;
        return {};
    }));
    return after;
}

Result<> change_traits(Mount& mount, const HeldLock& held, uint32_t set, uint32_t clear) {
    if (held.mode == LockMode::exclusive) {
        TRY(edit_file(mount, held, [&](Node& node) -> Result<> {
            node.descriptor.traits = (node.descriptor.traits | set) & ~clear;
            return {};
        }));
        return {};
    }
    // Written even if it looks done: another member's write of it may not be durable yet.
    Descriptor descriptor = TRY(read_descriptor(mount.disk, held.file));
    descriptor.traits = (descriptor.traits | set) & ~clear;
    return mount.disk.write(
        std::array{mount.disk.sealed(encode(descriptor), mount.disk.after(held.file.address, 1))});
}

Result<Descriptor> read_descriptor(const Disk& disk, FileId file) {
    return expect_file(disk.read<Descriptor>(disk.after(file.address, 1)), file);
}

}  // namespace vmfs
