// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/ancestry.h"

#include <algorithm>

namespace vmfs::vmdk {
namespace {

// What one COWD grain table covers, so that a survey reads one table of each link.
constexpr uint32_t window_size = 2 * MiB;
constexpr unsigned window_index_bits = 26;
static_assert(max_disk_size / window_size < 1ULL << window_index_bits);
constexpr unsigned parallel_shares = 16;

}  // namespace

Ancestry::Ancestry(Runtime& runtime, std::vector<Link*> links, ByteStore* rest,
                   std::shared_ptr<TableCache> cache)
    : runtime_(runtime),
      links_(std::move(links)),
      rest_(rest),
      windows_(std::move(cache)),
      moves_(std::make_shared<std::atomic<uint64_t>>(0)) {
    for (Link* link : links_) link->watch(moves_);
}

Result<uint64_t> Ancestry::size() {
    if (!links_.empty()) return links_.front()->capacity();
    return rest_ != nullptr ? rest_->size() : 0;
}

Result<Ancestry::Window> Ancestry::survey(uint64_t start) {
    Window owned;
    Window open = {{0, window_size, rest_, start}};
    for (size_t depth = 0; depth < links_.size() && !open.empty(); depth++) {
        Link& link = *links_[depth];
        Window still_open;
        for (const Share& range : open) {
            for (uint32_t at = range.start; at < range.start + range.length;) {
                const uint32_t left = range.start + range.length - at;
                Result<Piece> piece = link.map(start + at, left);
                if (!piece && piece.error().code != Code::corrupt) return Failure(piece.error());
                // The link will refuse a damaged range when it is read, and only that range.
                if (!piece) piece = Piece{Piece::Kind::packed, sector_size};
                const auto length = static_cast<uint32_t>(piece->length);
                if (piece->kind == Piece::Kind::absent) {
                    still_open.push_back({at, length, rest_, start + at});
                } else if (piece->kind == Piece::Kind::packed) {
                    owned.push_back({at, length, &link, start + at});
                } else {
                    owned.push_back({at, length, piece->file, piece->at});
                }
                at += length;
            }
        }
        open = std::move(still_open);
    }
    owned.insert(owned.end(), open.begin(), open.end());
    std::sort(owned.begin(), owned.end(),
              [](const Share& a, const Share& b) { return a.start < b.start; });
    owned.shrink_to_fit();
    return owned;
}

// The share that starts at `offset`, cut to `length`.
Result<Ancestry::Share> Ancestry::find(uint64_t offset, uint64_t length) {
    // After a move, the old windows are never found again, and age out.
    const uint64_t key = *moves_ << window_index_bits | offset / window_size;
    std::shared_ptr<Window> window = windows_.find<Share>(key);
    if (!window) {
        window = std::make_shared<Window>(TRY(survey(round_down(offset, window_size))));
        windows_.insert(key, window);
    }
    const auto inside = static_cast<uint32_t>(offset % window_size);
    Share share = *std::partition_point(window->begin(), window->end(), [&](const Share& other) {
        return other.start + other.length <= inside;
    });
    const uint32_t skip = inside - share.start;
    return Share{inside, static_cast<uint32_t>(std::min<uint64_t>(share.length - skip, length)),
                 share.source, share.at + skip};
}

Result<> Ancestry::read(uint64_t offset, IoVector data) {
    if (links_.empty() && rest_ != nullptr) return rest_->read(offset, data);
    std::optional<TaskGroup> others;  // all shares but the last
    for (size_t done = 0; done < data.size();) {
        const Share share = TRY(find(offset + done, data.size() - done));
        const IoVector part = data.slice(done, share.length);
        done += share.length;
        if (share.source == nullptr) {
            part.fill_zeros();
        } else if (done == data.size()) {
            TRY(share.source->read(share.at, part));
        } else {
            if (!others) others.emplace(runtime_, parallel_shares);
            TRY(others->start([share, part] { return share.source->read(share.at, part); }));
        }
    }
    return others ? others->wait() : Result<>();
}

Result<Run> Ancestry::describe(uint64_t offset, uint64_t length) {
    if (links_.empty() && rest_ != nullptr) return rest_->describe(offset, length);
    const Share share = TRY(find(offset, length));
    if (share.source == nullptr) return Run{share.length, true, false};
    return share.source->describe(share.at, share.length);
}

Result<> Ancestry::write(uint64_t /*offset*/, IoVector /*data*/, Durability /*durability*/) {
    return resize(0);
}

Result<> Ancestry::resize(uint64_t /*size*/) {
    return fail(Code::read_only, "a parent is not changed through its child");
}

}  // namespace vmfs::vmdk
