// SPDX-License-Identifier: GPL-2.0-or-later
// What QEMU asks of an open node.
#include "qemu/bridge/vmdk/node.h"

using namespace vmfs;
using namespace vmfs::qemu;
using namespace vmfs::vmdk;

namespace {

// A guest can repeat a bad request for ever, so only the first few are logged.
int logged(VmdkNode* node, const Result<>& outcome) {
    constexpr unsigned most_logged = 8;
    if (outcome) return 0;
    const Error& error = outcome.error();
    if (!error.message.starts_with("cannot ") && node->failures_logged < most_logged) {
        node->failures_logged++;
        vmfs_host_warn(error.message.c_str());
    }
    return -to_errno(error.code);
}

IoVector data_of(const VmdkRequest* request) {
    return {{request->parts, request->part_count}, request->skip, request->bytes};
}

Effect effect_of(const VmdkRequest* request) {
    return request->unchanged ? Effect::unchanged : Effect::changes;
}

// The start of a piece, which is absent where its file has whole sectors of zeros.
Result<Piece> without_holes(Piece piece) {
    if (piece.kind != Piece::Kind::stored) return piece;
    const Run run = TRY(piece.file->describe(piece.at, piece.length));
    if (run.zeros && run.length >= sector_size) {
        return Piece{Piece::Kind::absent, round_down(run.length, sector_size)};
    }
    piece.length = std::min(piece.length, round_up(run.length, sector_size));
    return piece;
}

}  // namespace

int vmdk_node_read(VmdkNode* node, const VmdkRequest* request) {
    return logged(node, node->link->read(request->offset, data_of(request)));
}

int vmdk_node_write(VmdkNode* node, const VmdkRequest* request) {
    return logged(node, node->link->write(request->offset, data_of(request), effect_of(request)));
}

int vmdk_node_write_zeroes(VmdkNode* node, const VmdkRequest* request) {
    const Space space = request->may_unmap ? Space::release : Space::keep;
    return logged(
        node, node->link->write_zeros(request->offset, request->bytes, space, effect_of(request)));
}

int vmdk_node_discard(VmdkNode* node, const VmdkRequest* request) {
    return logged(node, node->link->discard(request->offset, request->bytes));
}

int vmdk_node_map(VmdkNode* node, const VmdkRequest* request, bool through_files,
                  VmdkPiece* piece) {
    Result<Piece> found = node->link->map(request->offset, request->bytes);
    if (found && through_files && !node->link->descriptor()->descriptor().is_delta()) {
        found = without_holes(*found);
    }
    if (!found) return logged(node, Failure(found.error()));
    *piece = {.bytes = found->length,
              .allocated = found->kind != Piece::Kind::absent,
              .zeros = found->kind == Piece::Kind::zeros,
              .file = found->kind == Piece::Kind::stored ? node->children.at(found->file) : nullptr,
              .file_offset = found->at};
    return 0;
}

int vmdk_node_commit(VmdkNode* node) {
    return logged(node, node->link->follow_parent().and_then([&] { return node->link->commit(); }));
}

int vmdk_node_check(VmdkNode* node, bool repair, VmdkFindings* findings) {
    const Result<Findings> found = node->link->check(repair ? Repair::yes : Repair::no);
    if (!found) return logged(node, Failure(found.error()));
    for (const std::string& message : found->messages) vmfs_host_warn(message.c_str());
    *findings = {found->faults, found->repaired, found->grains, found->allocated_grains};
    return 0;
}

int vmdk_node_settle(VmdkNode* node, char** error) {
    const Result<> followed = node->link->follow_parent();
    const Result<> settled = node->link->settle();
    return to_status(settled ? followed : settled, error);
}

int vmdk_node_make_empty(VmdkNode* node, char** error) {
    return to_status(node->link->make_empty(), error);
}

int vmdk_node_reload(VmdkNode* node, bool recover, char** error) {
    Result<> outcome = node->link->reload();
    if (outcome && recover) outcome = node->link->recover();
    return to_status(outcome, error);
}

int vmdk_node_resize(VmdkNode* node, uint64_t size, char** error) {
    return to_status(node->link->resize(size), error);
}

int64_t vmdk_node_find_cid(VmdkNode* node, const char* name) {
    const auto parent = peek_descriptor(node->bs, path_from(node->folder, name));
    return parent ? int64_t{parent->descriptor().cid()} : -1;
}

int vmdk_node_change_parent(VmdkNode* node, const char* name, VmdkNode* attached, bool is_attached,
                            int64_t found, char** error) {
    if (name == nullptr) return to_status(node->link->drop_parent(node->inherited), error);
    std::optional<uint32_t> cid;
    if (attached != nullptr) cid = attached->link->descriptor()->descriptor().cid();
    if (found >= 0) cid = found;
    // A node's own name may be JSON, or relative to the working directory.
    const std::string path = is_attached ? attached->link->descriptor()->path() : "";
    const std::string parent =
        is_attached ? canonical(folder_of(path)) + "/" + base_name(path) : name;
    return to_status(
        node->link->set_parent_name(hint_for(node->folder, path_from("", parent)), cid), error);
}
