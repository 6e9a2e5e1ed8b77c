// SPDX-License-Identifier: GPL-2.0-or-later
// The two directory formats, read from start to end in bounded memory.
#pragma once

#include "esxi/mapping.h"

namespace vmfs::esxi {

struct DirectoryEntry {
    std::string name;  // not empty, "." or "..", and without a slash
    uint32_t address = 0;
    uint32_t generation = 0;
};

enum class Scan { go_on, stop };
using EntryVisitor = std::function<Scan(DirectoryEntry)>;

Result<> scan_directory(const Layout& layout, FileMap& directory, const EntryVisitor& visit);

}  // namespace vmfs::esxi
