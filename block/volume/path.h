// SPDX-License-Identifier: GPL-2.0-or-later
// Names and paths within a volume.
#pragma once

#include <vector>

#include "base/error.h"

namespace vmfs {

inline constexpr size_t longest_name = 255;
inline constexpr size_t longest_path = 4095;

// A name is UTF-8 without control characters or '/', and is not "." or "..".
Result<> check_name(std::string_view name);

class VolumePath {
public:
    // It must be absolute. Empty names, "." and ".." are resolved as text: there are no links.
    static Result<VolumePath> parse(std::string_view text);

    [[nodiscard]] bool is_root() const { return names_.empty(); }
    [[nodiscard]] const std::vector<std::string>& names() const { return names_; }
    [[nodiscard]] const std::string& last() const { return names_.back(); }
    [[nodiscard]] VolumePath first(size_t count) const;
    [[nodiscard]] VolumePath parent() const { return first(names_.size() - 1); }
    [[nodiscard]] VolumePath child(std::string name) const;
    [[nodiscard]] std::string text() const;

private:
    std::vector<std::string> names_;
};

}  // namespace vmfs
