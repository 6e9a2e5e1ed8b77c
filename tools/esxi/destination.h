// SPDX-License-Identifier: GPL-2.0-or-later
// The folder that an import fills, local or on a volume. A `target` is a path below it.
#pragma once

#include "places.h"

namespace vmfs::tool {

// The LUN with its files' paths made absolute, so that it means the same to a QEMU that
// starts in another folder.
Result<LunAddress> anchored(LunAddress address);

class Destination {
public:
    // Refuses a VMware volume. The folder need not exist.
    static Result<Destination> at(Runtime& runtime, const Place& folder);

    // A URL, or an absolute path.
    [[nodiscard]] std::string name_of(const std::string& target) const;
    [[nodiscard]] Result<bool> exists(const std::string& target) const;

    using File = std::shared_ptr<ByteStore>;
    [[nodiscard]] Result<File> open_to_read(const std::string& target) const;
    // Keeps other imports out for as long as the file is open.
    [[nodiscard]] Result<File> open_to_write(const std::string& target) const;
    // An empty file, and the folders above it.
    [[nodiscard]] Result<File> create(const std::string& target, IfExists if_exists) const;
    // Never onto another file.
    [[nodiscard]] Result<> rename(const std::string& from, const std::string& to) const;

private:
    explicit Destination(Place folder) : folder_(std::move(folder)) {}

    Place folder_;
};

}  // namespace vmfs::tool
