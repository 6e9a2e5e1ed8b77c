// SPDX-License-Identifier: GPL-2.0-or-later
// Works out what importing one folder takes, before anything is written.
#pragma once

#include "sources.h"
#include "vmdk/descriptor.h"
#include "vmx.h"

namespace vmfs::tool {

enum class ImportMode {
    full,     // copy every file
    instant,  // put an empty delta over each disk
};

// Each `target` is a path below the import's destination.
struct FileTask {
    SourceFile source;
    esxi::FileStatus status;
    std::string target;
    // A descriptor whose parent has a new place is written as this, and not copied.
    std::optional<std::string> text;
};

struct DiskTask {
    std::string slot;
    FileTask top;  // the descriptor that the .vmx names
    vmdk::Descriptor descriptor;
};

struct VmTask {
    SourceFile source;
    Vmx vmx;
    std::vector<DiskTask> disks;  // without those that stand for another LUN
};

struct FolderPlan {
    std::vector<FileTask> files;  // each after the files that it names
    std::vector<VmTask> vms;
    std::vector<std::string> notes;  // for the user to read
};

struct FolderContents {
    std::vector<esxi::Entry> files;
    std::vector<SourceFile> folders;
};

// A .vmx file, or a template's .vmtx.
bool describes_vm(std::string_view name);

// Leaves out what is of use only to ESXi: system files, swap and locks.
Result<FolderContents> read_folder(const SourceFile& folder);

// `root` is the folder that the user named. It fails if a disk of one of the folder's
// VMs is broken, missing or held by a host.
Result<FolderPlan> survey_folder(const Sources& sources, const SourceFile& root,
                                 const SourceFile& folder, const std::vector<esxi::Entry>& files,
                                 ImportMode mode);

}  // namespace vmfs::tool
