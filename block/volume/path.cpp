// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume/path.h"

#include "base/text.h"

namespace vmfs {

Result<> check_name(std::string_view name) {
    if (name.size() > longest_name) {
        return fail(Code::invalid, "the name '{}...' is too long; the limit is {} bytes",
                    printable(name.substr(0, 20)), longest_name);
    }
    if (name.empty() || name == "." || name == ".." || name.find('/') != std::string_view::npos ||
        printable(name) != name) {
        return fail(Code::invalid, "'{}' is not a valid name; use UTF-8 without control characters",
                    printable(name));
    }
    return {};
}

Result<VolumePath> VolumePath::parse(std::string_view text) {
    if (text.size() > longest_path)
        return fail(Code::invalid, "the path is too long; the limit is {} bytes", longest_path);
    if (!text.starts_with('/')) {
        return fail(Code::invalid, "the path '{}' must start with '/'", printable(text));
    }
    VolumePath path;
    for (size_t start = 1, end = 0; start < text.size(); start = end + 1) {
        end = std::min(text.find('/', start), text.size());
        const std::string_view name = text.substr(start, end - start);
        if (name == "..") {
            if (path.is_root())
                return fail(Code::invalid, "the path '{}' leads out of the volume",
                            printable(text));
            path.names_.pop_back();
        } else if (!name.empty() && name != ".") {
            TRY(check_name(name));
            path.names_.emplace_back(name);
        }
    }
    return path;
}

VolumePath VolumePath::first(size_t count) const {
    VolumePath path = *this;
    path.names_.resize(count);
    return path;
}

VolumePath VolumePath::child(std::string name) const {
    VolumePath path = *this;
    path.names_.push_back(std::move(name));
    return path;
}

std::string VolumePath::text() const {
    std::string text;
    for (const std::string& name : names_) text += "/" + name;
    return is_root() ? "/" : text;
}

}  // namespace vmfs
