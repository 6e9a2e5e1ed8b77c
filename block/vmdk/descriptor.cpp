// SPDX-License-Identifier: GPL-2.0-or-later
// Reading a descriptor. The edits are in descriptor_edit.cpp.
#include "vmdk/descriptor.h"

#include <algorithm>
#include <array>
#include <charconv>

#include "base/text.h"
#include "vmdk/bounds.h"

namespace vmfs::vmdk {
namespace {

constexpr auto npos = std::string_view::npos;
// DOS editors end a file with Ctrl-Z.
constexpr std::string_view blanks = " \t\r\n\v\f\x1a";

// In the order of their enums.
constexpr std::array<std::string_view, 3> access_words = {"RW", "RDONLY", "NOACCESS"};
constexpr std::array<std::string_view, 8> type_words = {
    "FLAT", "SPARSE", "ZERO", "VMFS", "VMFSSPARSE", "VMFSRDM", "VMFSRAW", "SESPARSE"};

template <typename Enum, size_t Count>
std::optional<Enum> look_up(const std::array<std::string_view, Count>& words,
                            std::string_view word) {
    for (size_t index = 0; index < Count; index++) {
        if (same_word(words[index], word)) return static_cast<Enum>(index);
    }
    return std::nullopt;
}

// The result points into `text`, even if it is empty.
std::string_view trim(std::string_view text) {
    const size_t last = text.find_last_not_of(blanks);
    if (last == npos) return text.substr(0, 0);
    const size_t first = text.find_first_not_of(blanks);
    return text.substr(first, last + 1 - first);
}

std::string_view take_word(std::string_view& text) {
    const std::string_view word = text.substr(0, text.find_first_of(" \t\"'="));
    text = trim(text.substr(word.size()));
    return word;
}

std::string_view without_comment(std::string_view text) {
    for (size_t at = text.find('#'); at != npos; at = text.find('#', at + 1)) {
        if (at == 0 || blanks.find(text[at - 1]) != npos) return trim(text.substr(0, at));
    }
    return trim(text);
}

bool is_quoted(std::string_view text) {
    return text.starts_with('"') || text.starts_with('\'');
}

std::string excerpt(std::string_view text) {
    return printable(text.substr(0, 60));
}

struct Quoted {
    std::string_view inside;
    std::string_view after;
};

// A name may hold quotes, so it ends at the first quote that something `fits` after.
std::optional<Quoted> split_quoted(std::string_view text, bool (*fits)(std::string_view)) {
    size_t end = 0;
    for (int tries = 0; tries < 256 && (end = text.find(text[0], end + 1)) != npos; tries++) {
        const std::string_view after = without_comment(text.substr(end + 1));
        if (fits(after)) return Quoted{text.substr(1, end - 1), after};
    }
    return std::nullopt;
}

// Workstation follows a partition's offset with the partition's identity.
bool fits_after_name(std::string_view text) {
    if (text.empty()) return true;
    if (!parse_decimal(take_word(text))) return false;
    return text.empty() ||
           (same_word(take_word(text), "partitionUUID") && text.find_first_of(" \t") == npos);
}

Result<uint64_t> sectors_as_bytes(std::string_view word, std::string_view what) {
    const auto sectors = parse_decimal(word);
    if (!sectors) {
        return fail(Code::corrupt, "the extent's {} is '{}', not a number of sectors", what,
                    excerpt(word));
    }
    if (*sectors > max_disk_size / sector_size) {
        return fail(Code::too_large, "the extent's {} is over the limit of {}", what,
                    human_size(max_disk_size));
    }
    return *sectors * sector_size;
}

Result<Quoted> split_file_and_offset(std::string_view text, ExtentType type) {
    if (is_quoted(text)) {
        if (const auto split = split_quoted(text, fits_after_name)) return *split;
        return fail(Code::corrupt, "'{}' is not a quoted file name and an optional offset",
                    excerpt(text));
    }
    text = without_comment(text);
    const size_t gap = text.find_last_of(" \t");
    if (is_flat(type) && gap != npos && parse_decimal(text.substr(gap + 1))) {
        return Quoted{trim(text.substr(0, gap)), text.substr(gap + 1)};
    }
    return Quoted{text, ""};
}

// `text` is what follows the size. The file name is left as it was saved.
Result<> parse_extent_source(std::string_view text, ExtentLine& extent) {
    const std::string_view word = take_word(text);
    if (word.empty()) return fail(Code::corrupt, "the extent has no type");
    const auto type = look_up<ExtentType>(type_words, word);
    if (!type) return fail(Code::unsupported, "unknown extent type '{}'", excerpt(word));
    extent.type = *type;
    auto [name, after] = TRY(split_file_and_offset(text, *type));
    if (*type == ExtentType::zero) {
        if (is_quoted(text) || name.empty() || name == "0") return {};
        return fail(Code::corrupt, "'{}' follows a ZERO extent", excerpt(text));
    }
    if (name.empty()) return fail(Code::corrupt, "the extent has no file name");
    if (!after.empty()) extent.offset = TRY(sectors_as_bytes(take_word(after), "offset"));
    if (extent.offset != 0 && !is_flat(*type)) {
        return fail(Code::corrupt, "a {} extent cannot have an offset", name_of(*type));
    }
    extent.file = {std::string(name)};
    return {};
}

bool is_key(std::string_view word) {
    return !word.empty() &&
           std::all_of(word.begin(), word.end(), [](char c) { return c > ' ' && c < 0x7f; });
}

}  // namespace

std::string_view name_of(ExtentType type) {
    return type_words[static_cast<size_t>(type)];
}

bool is_flat(ExtentType type) {
    return type == ExtentType::flat || type == ExtentType::vmfs || type == ExtentType::vmfs_rdm ||
           type == ExtentType::vmfs_raw;
}

Result<Descriptor> Descriptor::parse(std::string_view file) {
    if (file.size() > max_descriptor_size) {
        return fail(Code::too_large, "the descriptor is over the limit of {}",
                    human_size(max_descriptor_size));
    }
    Descriptor descriptor;
    const Envelope envelope = descriptor.envelope_ = Envelope::of(file);
    const size_t size = envelope.text_size(file);
    std::string text(file.substr(envelope.mark.size(), size - envelope.mark.size()));
    if (!envelope.wide.empty()) {
        auto narrow = to_utf8(text, envelope.wide);
        if (!narrow) return fail(Code::corrupt, "the descriptor is not valid {}", envelope.wide);
        text = std::move(*narrow);
    }
    for (size_t start = 0; start < text.size();) {
        size_t end = std::min(text.find_first_of("\r\n", start), text.size() - 1) + 1;
        if (text[end - 1] == '\r' && text[end] == '\n') end++;
        if (descriptor.lines_.size() == max_descriptor_lines) {
            return fail(Code::too_large, "the descriptor is over the limit of {} lines",
                        max_descriptor_lines);
        }
        descriptor.lines_.push_back({text.substr(start, end - start)});
        start = end;
    }
    const auto is_padding = [](char c) { return c == 0 || blanks.find(c) != npos; };
    if (!std::all_of(file.begin() + size, file.end(), is_padding)) {
        return fail(Code::corrupt, "line {}: more text follows a NUL character",
                    descriptor.lines_.size() + (text.empty() || text.ends_with('\n') ? 1 : 0));
    }
    TRY(descriptor.interpret());
    return descriptor;
}

Result<> Descriptor::interpret() {
    extents_.clear();
    size_ = 0;
    for (size_t index = 0; index < lines_.size(); index++) {
        const Result<> outcome = interpret_line(lines_[index], index + 1);
        if (!outcome) return about(fmt::format("line {}", index + 1), outcome);
    }
    TRY(interpret_header());
    if (extents_.empty()) return fail(Code::corrupt, "the descriptor lists no extent");
    for (ExtentLine& extent : extents_) {
        if (!extent.file.empty()) extent.file = spell(extent.file[0]);
    }
    return {};
}

Result<> Descriptor::interpret_line(Line& line, size_t number) {
    const std::string_view whole = trim(line.text);
    if (whole.empty() || whole[0] == '#') return {};
    const auto mark_value = [&](std::string_view value) {
        line.value_at = value.data() - line.text.data();
        line.value_size = value.size();
    };
    std::string_view rest = whole;
    const std::string_view word = take_word(rest);

    if (const auto access = look_up<Access>(access_words, word)) {
        if (extents_.size() == max_extents) {
            return fail(Code::too_large, "a link may have at most {} extents", max_extents);
        }
        mark_value(take_word(rest));
        ExtentLine extent{.access = *access, .line = number};
        extent.size = TRY(sectors_as_bytes(line.value(), "size"));
        TRY(parse_extent_source(rest, extent));
        size_ += extent.size;
        if (size_ > max_disk_size) {
            return fail(Code::too_large, "the disk is over the limit of {}",
                        human_size(max_disk_size));
        }
        extents_.push_back(std::move(extent));
        return {};
    }
    if (!is_key(word) || !rest.starts_with('=')) {
        return fail(Code::corrupt, "'{}' is neither a setting nor an extent", excerpt(whole));
    }
    line.key = word;
    rest = trim(rest.substr(1));
    line.quoted = is_quoted(rest);
    if (!line.quoted) {
        mark_value(without_comment(rest));
        return {};
    }
    const auto split = split_quoted(rest, [](std::string_view after) { return after.empty(); });
    if (!split) return fail(Code::corrupt, "the value of {} does not end at a quote", word);
    mark_value(split->inside);
    return {};
}

Result<> Descriptor::interpret_header() {
    for (const std::string_view key : {"CID", "parentCID", "parentFileNameHint"}) {
        const Line* last = find(key);
        for (const Line& line : lines_) {
            if (!same_word(line.key, key) || line.value() == last->value()) continue;
            return fail(Code::corrupt, "line {}: {} has another value on line {}",
                        last - lines_.data() + 1, key, &line - lines_.data() + 1);
        }
    }
    const Line* declared = find("encoding") != nullptr ? find("encoding") : find("ddb.encoding");
    const bool marked = !envelope_.mark.empty() || !envelope_.wide.empty();
    // We have just read this as single bytes, so a claim of UTF-16 is out of date.
    const bool legacy =
        declared != nullptr && !marked && !lower_case(declared->value()).starts_with("utf");
    encoding_ = legacy ? declared->value() : "";

    if (find("encryption.keySafe") != nullptr || find("encryption.data") != nullptr) {
        return fail(Code::unsupported, "the disk is encrypted; decrypt it with VMware's tools");
    }
    if (const Line* version = find("version")) {
        const uint64_t value = parse_decimal(trim(version->value())).value_or(0);
        if (value < 1 || value > 3) {
            return fail(Code::unsupported, "line {}: unknown descriptor version '{}'",
                        version - lines_.data() + 1, excerpt(version->value()));
        }
    }
    cid_ = TRY(read_cid("CID"));
    parent_cid_ = TRY(read_cid("parentCID"));
    const Line* hint = find("parentFileNameHint");
    parent_hint_ = hint != nullptr && hint->value_size > 0 ? spell(hint->value()) : Spellings();
    return {};
}

Result<uint32_t> Descriptor::read_cid(std::string_view key) const {
    const Line* line = find(key);
    if (line == nullptr) return no_parent_cid;
    std::string_view digits = trim(line->value());
    if (same_word(digits.substr(0, 2), "0x")) digits.remove_prefix(2);
    uint32_t cid = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), cid, 16);
    if (error == std::errc() && end == digits.end()) return cid;
    return fail(Code::corrupt, "line {}: {} is '{}', not a 32-bit hexadecimal number",
                line - lines_.data() + 1, key, excerpt(line->value()));
}

const Descriptor::Line* Descriptor::find(std::string_view key) const {
    for (auto line = lines_.rbegin(); line != lines_.rend(); ++line) {
        if (same_word(line->key, key)) return &*line;
    }
    return nullptr;
}

Spellings Descriptor::spell(std::string_view saved) const {
    Spellings spellings;
    const auto add = [&](std::optional<std::string> name) {
        if (name && std::count(spellings.begin(), spellings.end(), *name) == 0) {
            spellings.push_back(std::move(*name));
        }
    };
    const bool ascii = std::all_of(saved.begin(), saved.end(), [](char c) { return c > 0; });
    if (!ascii && !encoding_.empty()) add(to_utf8(saved, encoding_));
    // An editor may have saved UTF-8 under the old declaration, or a copy kept the old bytes.
    add(std::string(saved));
    // Before descriptors declared an encoding, this was the usual one.
    if (encoding_.empty() && !is_utf8(saved)) add(to_utf8(saved, "windows-1252"));
    add(unescape(spellings[0]));
    return spellings;
}

bool Descriptor::is_delta() const {
    // Some tools write 0 for "no parent".
    return !parent_hint_.empty() || (parent_cid_ != no_parent_cid && parent_cid_ != 0);
}

std::optional<std::string> Descriptor::get(std::string_view key) const {
    const Line* line = find(key);
    if (line == nullptr) return std::nullopt;
    return unescape(spell(line->value())[0]);
}

std::vector<Setting> Descriptor::database() const {
    std::vector<Setting> entries;
    for (const Line& line : lines_) {
        if (!same_word(line.key.substr(0, 4), "ddb.")) continue;
        entries.push_back({line.key, unescape(spell(line.value())[0])});
    }
    return entries;
}

}  // namespace vmfs::vmdk
