// SPDX-License-Identifier: GPL-2.0-or-later
// Changing a descriptor, and turning it back into bytes.
#include <algorithm>
#include <unordered_set>

#include "base/text.h"
#include "vmdk/bounds.h"
#include "vmdk/descriptor.h"

namespace vmfs::vmdk {

std::string Descriptor::serialize() const {
    std::string text;
    for (const Line& line : lines_) text += line.text;
    if (!envelope_.wide.empty()) {
        auto wide = from_utf8(text, envelope_.wide);
        INVARIANT(wide.has_value());  // parse() and set() let only valid UTF-8 in
        text = std::move(*wide);
    }
    return std::string(envelope_.mark) + text;
}

Result<> Descriptor::set(std::string_view key, std::string_view value) {
    std::optional<std::string> saved = escape(value);
    const bool ascii = std::all_of(value.begin(), value.end(), [](char c) { return c > 0; });
    if (!ascii && !encoding_.empty()) saved = from_utf8(*saved, encoding_);
    if (!saved || (!envelope_.wide.empty() && !is_utf8(value))) {
        return fail(Code::invalid, "the descriptor's encoding, {}{}, cannot hold '{}'",
                    printable(encoding_), envelope_.wide, printable(value));
    }
    if (find(key) == nullptr) {
        insert(key, *saved);
        return interpret();
    }
    const bool needs_quotes = saved->empty() || saved->find_first_of(" #'") != std::string::npos;
    for (Line& line : lines_) {
        if (!same_word(line.key, key)) continue;
        line.text.replace(line.value_at, line.value_size,
                          needs_quotes && !line.quoted ? '"' + *saved + '"' : *saved);
    }
    return interpret();
}

// Database entries go last, and other keys after the header's last one.
void Descriptor::insert(std::string_view key, std::string_view saved) {
    const std::string& first = lines_.front().text;
    const size_t break_at = first.find_first_of("\r\n");
    const std::string ending = break_at == std::string::npos ? "\n" : first.substr(break_at);
    const bool in_database = same_word(key.substr(0, 4), "ddb.");
    size_t at = in_database ? lines_.size() : extents_.front().line - 1;
    for (size_t index = at; !in_database && index > 0; index--) {
        if (lines_[index - 1].key.empty()) continue;
        at = index;
        break;
    }
    if (at > 0 && lines_[at - 1].text.find_first_of("\r\n") == std::string::npos) {
        lines_[at - 1].text += ending;
    }
    const std::string_view quote = key.ends_with("CID") && !in_database ? "" : "\"";
    lines_.insert(
        lines_.begin() + static_cast<ptrdiff_t>(at),
        {fmt::format("{0}{1}{2}{3}{2}{4}", key, in_database ? " = " : "=", quote, saved, ending)});
}

Result<> Descriptor::set_cid(std::string_view key, uint32_t cid) {
    const Line* line = find(key);
    const size_t width = line != nullptr ? std::min<size_t>(line->value_size, 8) : 8;
    return set(key, fmt::format("{:0{}x}", cid, width));
}

Result<> Descriptor::erase(std::string_view key) {
    std::erase_if(lines_, [&](const Line& line) { return same_word(line.key, key); });
    return interpret();
}

Result<> Descriptor::set_extents(size_t count, uint64_t last_size) {
    INVARIANT(count >= 1 && count <= extents_.size() && last_size % sector_size == 0);
    for (size_t index = count; index < extents_.size(); index++) {
        lines_[extents_[index].line - 1].text.clear();
    }
    Line& last = lines_[extents_[count - 1].line - 1];
    last.text.replace(last.value_at, last.value_size, std::to_string(last_size / sector_size));
    std::erase_if(lines_, [](const Line& line) { return line.text.empty(); });
    return interpret();
}

uint64_t cylinders_of(uint64_t size, uint64_t heads, uint64_t sectors) {
    constexpr uint64_t ide_heads = 16;
    constexpr uint64_t most_ide_cylinders = 16383;
    const uint64_t cylinders = size / sector_size / heads / sectors;
    return heads == ide_heads ? std::min(cylinders, most_ide_cylinders) : cylinders;
}

void inherit_database(std::vector<Setting>& own, const std::vector<Setting>& parent) {
    // These say something of one link, not of the disk.
    std::unordered_set<std::string> taken = {"ddb.encoding", "ddb.longcontentid",
                                             "ddb.thinprovisioned", "ddb.vmdkchain.merge"};
    for (const Setting& entry : own) taken.insert(lower_case(entry.key));
    for (const Setting& entry : parent) {
        if (taken.insert(lower_case(entry.key)).second) own.push_back(entry);
    }
}

}  // namespace vmfs::vmdk
