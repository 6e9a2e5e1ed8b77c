// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmdk/descriptor_file.h"

#include "base/text.h"
#include "vmdk/header.h"
#include "vmdk/paths.h"

namespace vmfs::vmdk {
namespace {

// A change to more than one sector is first written to a journal: the last sectors of
// the room, which other readers take for padding. Each holds this tag (the last byte is
// the version), the whole text's size and CRC-32C, and a share of the text.
constexpr std::string_view journal_tag("\0\0VMDKJ\1", 8);
constexpr size_t journal_head = 16;
constexpr size_t journal_share = sector_size - journal_head;

std::string encode_journal(std::string_view text) {
    std::string head(journal_tag);
    head.resize(journal_head);
    store_le<uint32_t>(writable_bytes(head), 8, static_cast<uint32_t>(text.size()));
    store_le<uint32_t>(writable_bytes(head), 12, crc32c(bytes_of(text)));
    std::string journal;
    for (size_t at = 0; at < text.size(); at += journal_share) {
        journal.append(head).append(text.substr(at, journal_share));
    }
    journal.resize(round_up(journal.size(), sector_size));
    return journal;
}

// Nothing, unless the journal is whole.
std::optional<std::string> decode_journal(std::string_view journal) {
    if (journal.empty() || journal.size() % sector_size != 0) return std::nullopt;
    std::string text;
    for (size_t at = 0; at < journal.size(); at += sector_size) {
        text += journal.substr(at + journal_head, journal_share);
    }
    text.resize(std::min<size_t>(text.size(), load_le<uint32_t>(bytes_of(journal), 8)));
    if (encode_journal(text) != journal) return std::nullopt;
    return text;
}

// Sectors are written whole, so a change inside one needs no journal.
bool within_one_sector(std::string before, std::string after) {
    const size_t size = round_up(std::max(before.size(), after.size()), sector_size);
    before.resize(size);
    after.resize(size);
    size_t changed = 0;
    for (size_t at = 0; at < size; at += sector_size) {
        if (before.compare(at, sector_size, after, at, sector_size) != 0) changed++;
    }
    return changed <= 1;
}

bool looks_like_text(std::string_view start) {
    const Envelope envelope = Envelope::of(start);
    const std::string_view text = start.substr(0, envelope.text_size(start));
    const auto is_control = [](char c) { return c > 0 && c < '\t'; };
    return text.size() >= 8 &&
           (!envelope.wide.empty() || std::none_of(text.begin(), text.end(), is_control));
}

Failure not_a_descriptor(const std::string& path, std::string_view what) {
    if (const auto descriptor = descriptor_beside(path)) {
        return fail(Code::unformatted, "it is only a part of a disk; open the descriptor, {}",
                    printable(*descriptor));
    }
    return fail(Code::unformatted, "it is {}; open the small .vmdk file that describes the disk",
                what);
}

}  // namespace

Result<DescriptorFile> DescriptorFile::read(std::shared_ptr<ByteStore> file, std::string path) {
    DescriptorFile found;
    found.file_ = std::move(file);
    found.path_ = std::move(path);
    TRY(about(printable(found.path_), found.load()));
    return found;
}

Result<> DescriptorFile::load() {
    room_ = TRY(file_->size());
    if (room_ == 0) return not_a_descriptor(path_, "empty");
    const Buffer first(SparseHeader::cowd_size);
    TRY(file_->read(0, first));
    const std::string_view start = text_of(first.bytes());
    if (start.starts_with(hosted_magic)) {
        const SparseHeader header = TRY(SparseHeader::decode(first.bytes()));
        if (header.descriptor_at + header.descriptor_size > room_) {
            return fail(Code::corrupt, "the file is cut short inside its descriptor");
        }
        at_ = header.descriptor_at;
        room_ = header.descriptor_size;
    } else if (start.starts_with(cowd_magic) || start.starts_with(se_sparse_magic)) {
        return not_a_descriptor(path_, "an extent without a descriptor");
    } else if (!looks_like_text(start) ||
               (room_ > max_descriptor_size && descriptor_beside(path_))) {
        return not_a_descriptor(path_, "not a VMDK descriptor");
    } else if (room_ > max_descriptor_size) {
        return fail(Code::too_large, "the descriptor is over the limit of {}",
                    human_size(max_descriptor_size));
    }
    std::string bytes(room_, '\0');
    if (room_ > 0) TRY(file_->read(at_, writable_bytes(bytes)));
    old_size_ = Envelope::of(bytes).text_size(bytes);
    if (old_size_ == 0) return not_a_descriptor(path_, "an extent without a descriptor");

    for (size_t at = round_up(old_size_, sector_size); at < room_; at += sector_size) {
        if (bytes.compare(at, journal_tag.size(), journal_tag) != 0) continue;
        journal_at_ = at;
        auto text = decode_journal(std::string_view(bytes).substr(at));
        torn_ = text.has_value();
        if (torn_) old_size_ = at;
        bytes = torn_ ? std::move(*text) : bytes.substr(0, at);
        break;
    }
    // Writers leave old text behind the NUL that ends an embedded descriptor.
    if (embedded() && !torn_) bytes.resize(old_size_);
    auto parsed = Descriptor::parse(bytes);
    if (!parsed && descriptor_beside(path_) && lower_case(bytes).find("cid") == std::string::npos) {
        return not_a_descriptor(path_, "not a VMDK descriptor");
    }
    descriptor_ = TRY(std::move(parsed));
    if (embedded() && !own_extent()) {
        return fail(Code::corrupt, "its embedded descriptor lists no SPARSE extent");
    }
    return {};
}

std::optional<size_t> DescriptorFile::own_extent() const {
    const auto& extents = descriptor_.extents();
    for (size_t index = 0; embedded() && index < extents.size(); index++) {
        if (extents[index].type == ExtentType::sparse) return index;
    }
    return std::nullopt;
}

Result<> DescriptorFile::rewrite(Descriptor changed) {
    const std::string before = descriptor_.serialize();
    const std::string after = changed.serialize();
    // A descriptor in a file of its own must stay readable while its journal follows it.
    const uint64_t limit = embedded() ? room_ : max_descriptor_size;
    if (after.size() > limit) {
        return fail(Code::too_large, "{}: the descriptor would outgrow the {} that it may take",
                    printable(path_), human_size(limit));
    }
    if (torn_ || journal_at_ != 0) TRY(write_in_place(before));
    torn_ = true;
    // A file's size and its contents do not change together.
    const bool resizes = !embedded() && after.size() != before.size();
    if (resizes || !within_one_sector(before, after)) TRY(write_journal(after));
    TRY(write_in_place(after));
    descriptor_ = std::move(changed);
    return {};
}

Result<> DescriptorFile::write_journal(const std::string& text) {
    const std::string journal = encode_journal(text);
    // A NUL character, of either width, must part the text from the journal.
    const uint64_t text_end = round_up(std::max<uint64_t>(old_size_, text.size()) + 2, sector_size);
    const uint64_t end =
        embedded() ? room_ : std::max(text_end, round_up(room_, sector_size)) + journal.size();
    if (text_end + journal.size() > end || end > max_descriptor_size) return {};  // no room
    room_ = end;
    journal_at_ = end - journal.size();
    TRY(file_->write(at_ + journal_at_, bytes_of(journal), Durability::cached));
    return file_->flush();
}

Result<> DescriptorFile::write_in_place(const std::string& text) {
    std::string padded = text;
    padded.resize(old_size_ = std::max<uint64_t>(old_size_, text.size()));
    // The terminator hides any old text further on.
    if (embedded()) padded.resize(std::min<uint64_t>(room_, padded.size() + 2));
    TRY(file_->write(at_, bytes_of(padded), Durability::cached));
    if (journal_at_ != 0) TRY(file_->flush());
    if (embedded() && journal_at_ != 0) {
        TRY(file_->write_zeros(at_ + journal_at_, room_ - journal_at_, Space::keep));
    } else if (!embedded() && (journal_at_ != 0 || room_ < padded.size() + sector_size)) {
        // Direct I/O may have padded the file to a whole sector.
        TRY(file_->resize(text.size()));
        room_ = text.size();
    }
    TRY(file_->flush());
    old_size_ = text.size();
    journal_at_ = 0;
    torn_ = false;
    return {};
}

}  // namespace vmfs::vmdk
