// SPDX-License-Identifier: GPL-2.0-or-later
// What a VMware volume tells about itself, its files and its hosts. Text is as it
// stands on the disk: pass it through printable() before showing it.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/error.h"

namespace vmfs::esxi {

// A LUN, or a partition of one, that holds some of the volume.
struct Part {
    std::string device;
    unsigned partition = 0;  // counted from 1; 0 if the device has no table
    uint64_t bytes = 0;      // of the volume
};

struct VolumeInfo {
    unsigned version = 0;  // 5 or 6
    unsigned minor_version = 0;
    std::string label;
    std::string uuid;
    uint32_t flags = 0;
    uint64_t size = 0;
    uint64_t block_size = 0;
    uint64_t sub_block_size = 0;
    std::vector<Part> parts;
};

enum class Liveness { unknown, alive, dead };

struct Host {
    std::string uuid;     // its last 12 digits are a MAC address of the host
    std::string address;  // IP; empty if its slot has gone to another host
    uint64_t slot = 0;    // volume offset of its heartbeat slot
    uint64_t generation = 0;
    Liveness liveness = Liveness::unknown;
    // Whether its journal has changes that are not yet in place. Known on VMFS-6 only.
    std::optional<bool> journal_waiting;
};

enum class FileType { directory, file, link, system_file, raw_device_map };
enum class LockMode { free, exclusive, read_only, multi_writer };

struct FileStatus {
    FileType type = FileType::file;
    uint32_t address = 0;  // of its descriptor, so unique in the volume
    uint32_t generation = 0;
    uint32_t links = 0;
    uint64_t size = 0;
    uint64_t allocated = 0;
    uint64_t unwritten = 0;  // allocated bytes that are still "to be zeroed"
    uint64_t block_size = 0;
    uint32_t modified = 0;  // these three in Unix seconds
    uint32_t changed = 0;
    uint32_t accessed = 0;
    uint32_t user = 0;
    uint32_t group = 0;
    uint32_t permissions = 0;
    LockMode lock = LockMode::free;
    std::vector<Host> holders;
    std::string target;  // a link's target, or the LUN that a raw device map stands for
};

struct Entry {
    std::string name;
    Result<FileStatus> status;  // one damaged file does not hide the others
};

std::string_view name_of(FileType type);
std::string_view name_of(LockMode mode);
std::string_view name_of(Liveness liveness);
// "10.0.0.5 (MAC 00:0c:29:80:16:86)"
std::string name_of(const Host& host);

}  // namespace vmfs::esxi
