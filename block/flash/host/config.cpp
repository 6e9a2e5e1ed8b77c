// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/host/config.h"

#include <glib.h>
#include <sys/stat.h>

#include <fstream>

#include "base/machine.h"
#include "base/text.h"
#include "flash/host/local_folder.h"
#include "flash/host/socket.h"

namespace vmfs::flash {
namespace {

constexpr size_t most_text_bytes = MiB;

std::string_view trimmed(std::string_view text) {
    text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
    return text.substr(0, text.find_last_not_of(" \t") + 1);
}

Result<std::string> as_plain_text(std::string_view bytes) {
    std::string text(bytes);
    const bool is_wide = bytes.starts_with("\xff\xfe") || bytes.starts_with("\xfe\xff");
    if (is_wide || !is_utf8(bytes)) {
        gsize length = 0;
        char* converted = g_convert(bytes.data(), static_cast<gssize>(bytes.size()), "UTF-8",
                                    is_wide ? "UTF-16" : "WINDOWS-1252", nullptr, &length, nullptr);
        text = converted != nullptr ? std::string(converted, length) : std::string(1, '\0');
        g_free(converted);
    }
    if (text.find('\0') != std::string::npos) return fail(Code::invalid, "it is not text");
    if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
    std::string plain;
    for (size_t at = 0; at < text.size(); at++) {
        if (text[at] != '\r' || text[at + 1] != '\n') plain += text[at] == '\r' ? '\n' : text[at];
    }
    return plain;
}

// GKeyFile is no help here: it merges sections of one name, and keeps only a key's last value.
class ConfigParser {
public:
    explicit ConfigParser(std::string base) : base_(std::move(base)) {}

    Result<> take(std::string_view line) {
        if (line.empty() || line[0] == '#' || line[0] == ';') return {};
        if (line.starts_with('[') && line.ends_with(']'))
            return begin(trimmed(line.substr(1, line.size() - 2)));
        const size_t equals = line.find('=');
        if (equals == std::string::npos) return fail(Code::invalid, "expected 'key = value'");
        std::string_view value = trimmed(line.substr(equals + 1));
        if (value.size() >= 2 && value.starts_with('"') && value.ends_with('"'))
            value = value.substr(1, value.size() - 2);
        const std::string_view key = trimmed(line.substr(0, equals));
        if (value.empty()) return fail(Code::invalid, "{} has no value", printable(key));
        return set(fmt::format("{}.{}", section_, key), std::string(value));
    }

    Config config;

private:
    Result<> begin(std::string_view section) {
        section_ = section;
        if (section == "peer") {
            config.host.candidates.emplace_back();
        } else if (section == "lun") {
            config.luns.emplace_back();
        } else if (section != "host") {
            return fail(Code::invalid, "the sections are [host], [peer] and [lun], not [{}]",
                        printable(section));
        }
        return {};
    }

    Result<> set(const std::string& key, const std::string& value) {
        const std::string path = absolute_path(value[0] == '/' ? value : base_ + "/" + value);
        if (key.ends_with(".address") || key == "host.listen") TRY(split_address(value));
        if (key == "host.name") return assign(config.host.name, value);
        if (key == "host.domain") return assign(config.host.domain, value);
        if (key == "host.address") return assign(config.host.address, value);
        if (key == "host.listen") return assign(config.listen, value);
        if (key == "host.dir-size") return assign(config.host.folder_size, TRY(parse_size(value)));
        if (key == "host.replica-size") return assign(config.replica_size, TRY(parse_size(value)));
        if (key == "host.tls-key") return assign(config.tls.key, path);
        if (key == "host.tls-certs") return assign(config.tls.certs, path);
        if (key == "host.allow") return assign(config.allowed.emplace_back(), path);
        if (key == "peer.address") return assign(config.host.candidates.back().address, value);
        if (key == "peer.domain") return assign(config.host.candidates.back().domain, value);
        if (key == "lun.url") return assign(config.luns.back().url, value);
        if (key == "lun.password-file") return assign(config.luns.back().password_file, path);
        if (key == "lun.target-password-file")
            return assign(config.luns.back().target_password_file, path);
        if (key == "lun.io-timeout-ms") {
            const uint64_t timeout = parse_decimal(value).value_or(0);
            if (timeout < 100 || timeout > UINT32_MAX)
                return fail(Code::invalid, "io-timeout-ms is a whole number of at least 100");
            return assign(config.luns.back().io_timeout_ms, timeout);
        }
        if (section_.empty())
            return fail(Code::invalid, "a section such as [host] must come first");
        return fail(Code::invalid, "[{}] has no key '{}'", section_,
                    printable(key.substr(section_.size() + 1)));
    }

    template <typename T>
    static Result<> assign(T& field, const T& value) {
        if (field != T()) return fail(Code::invalid, "this key has been given already");
        field = value;
        return {};
    }

    const std::string base_;
    std::string section_;
};

}  // namespace

Result<std::string> read_text_file(const std::string& path) {
    struct stat status {};
    if (stat(path.c_str(), &status) < 0) return fail_errno(errno, "cannot read " + path);
    if (!S_ISREG(status.st_mode) || static_cast<size_t>(status.st_size) > most_text_bytes)
        return fail(Code::invalid, "{} is not a plain file of at most 1 MiB", path);
    std::ifstream file(path, std::ios::binary);
    std::string bytes(status.st_size, '\0');
    if (!file.read(bytes.data(), status.st_size)) return fail_errno(errno, "cannot read " + path);
    return about(path, as_plain_text(bytes));
}

Result<Config> Config::parse(std::string_view bytes, const std::string& base) {
    const std::string text = TRY(as_plain_text(bytes));
    ConfigParser parser(base);
    unsigned number = 1;
    for (size_t at = 0; at < text.size(); number++) {
        const size_t end = std::min(text.find('\n', at), text.size());
        TRY(about(fmt::format("line {}", number),
                  parser.take(trimmed(std::string_view(text).substr(at, end - at)))));
        at = end + 1;
    }
    if (std::ranges::count(parser.config.host.candidates, "", &Candidate::address) > 0)
        return fail(Code::invalid, "a [peer] has no address");
    if (std::ranges::count(parser.config.luns, "", &LunEntry::url) > 0)
        return fail(Code::invalid, "a [lun] has no url");
    if (parser.config.host.name.empty()) parser.config.host.name = host_name();
    return std::move(parser.config);
}

Result<Config> Config::load(const std::string& folder, const std::string& path) {
    const std::string file = path.empty() ? folder + "/flash.conf" : path;
    auto text = read_text_file(file);
    // What is wrong with the folder itself is said when it is used.
    if (path.empty() && (failed_with(text, Code::not_found) ||
                         failed_with(text, Code::not_directory) || failed_with(text, Code::io))) {
        text = "";
    }
    return about(file, parse(TRY(text), absolute_path(file + "/..")));
}

}  // namespace vmfs::flash
