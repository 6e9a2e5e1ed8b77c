// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/address.h"

#include <fstream>

#include "base/machine.h"
#include "base/text.h"
#include "lun/file_path.h"

namespace vmfs {
namespace {

constexpr std::string_view iscsi_prefix = "iscsi://";
constexpr size_t longest_iscsi_name = 223;
constexpr size_t longest_chap_text = 255;
constexpr size_t most_portals = 16;
constexpr std::array<std::string_view, 8> option_names{
    "initiator-name", "portal", "user",      "password-secret",
    "fixed-retry-ms", "span",   "read-held", "break-reservation"};

// Takes the text up to the next `divider` off the front of `rest`.
std::string_view take_until(std::string_view& rest, char divider) {
    const std::string_view part = rest.substr(0, rest.find(divider));
    rest.remove_prefix(std::min(part.size() + 1, rest.size()));
    return part;
}

bool is_word(std::string_view text, size_t longest, std::string_view banned) {
    return !text.empty() && text.size() <= longest && is_utf8(text) &&
           std::ranges::none_of(text, [&](unsigned char c) {
               return c <= ' ' || c == 0x7f || banned.find(static_cast<char>(c)) != banned.npos;
           });
}

std::string escape_value(std::string_view value) {
    std::string escaped;
    for (const char c : value) {
        const bool special = std::string_view("%&#?@").find(c) != std::string_view::npos;
        escaped += special ? fmt::format("%{:02X}", c) : std::string(1, c);
    }
    return escaped;
}

Result<std::string> unescape_value(std::string_view value) {
    std::string plain;
    for (size_t at = 0; at < value.size(); at++) {
        if (value[at] != '%') {
            plain += value[at];
            continue;
        }
        const auto byte = parse_size(fmt::format("0x{}", value.substr(at + 1, 2)));
        if (at + 2 >= value.size() || !byte || *byte == 0) {
            return fail(Code::invalid, "a % in an option must be followed by two hex digits");
        }
        plain += static_cast<char>(*byte);
        at += 2;
    }
    return plain;
}

Result<Portal> parse_portal(std::string_view text) {
    const auto bad =
        fail(Code::invalid, "'{}' is not a portal; write host, host:port or [IPv6]:port",
             printable(text));
    std::string_view rest = text;
    std::string_view host = rest.substr(0, rest.find(':'));
    if (rest.starts_with('[') && rest.find(']') != std::string_view::npos) {
        rest.remove_prefix(1);
        host = take_until(rest, ']');
    } else {
        rest.remove_prefix(host.size());
    }
    if (!is_word(host, 253, "/[]@,?#&")) return bad;
    Portal portal{std::string(host)};
    if (rest.empty()) return portal;
    const auto port = parse_decimal(rest.substr(1));
    if (rest[0] != ':' || !port || *port == 0 || *port > UINT16_MAX) return bad;
    portal.port = static_cast<uint16_t>(*port);
    return portal;
}

Result<> parse_iscsi(std::string_view rest, LunAddress& address) {
    if (const size_t at = rest.rfind('@'); at != std::string_view::npos) {
        TRY(address.set("user", rest.substr(0, at)));
        rest.remove_prefix(at + 1);
    }
    address.portals.push_back(TRY(parse_portal(take_until(rest, '/'))));
    address.login.target = take_until(rest, '/');
    const auto number = parse_decimal(rest);
    constexpr uint64_t highest_lun = 16383;
    if (!is_word(address.login.target, longest_iscsi_name, "#") || !number ||
        *number > highest_lun) {
        return fail(Code::invalid,
                    "an iSCSI LUN is written iscsi://host[:port]/iqn/n, with n from 0 to {}",
                    highest_lun);
    }
    address.login.lun = static_cast<unsigned>(*number);
    return {};
}

// Checked before anything else, because other messages quote the text.
Result<> refuse_password(std::string_view text) {
    const size_t scheme = text.find("://");
    const size_t at = text.substr(0, text.rfind("#/")).rfind('@');
    if (scheme == std::string_view::npos || at == std::string_view::npos || at < scheme) return {};
    const std::string_view user = text.substr(scheme + 3, at - scheme - 3);
    const size_t divider = user.find_first_of("%:/");
    const bool is_port =
        divider != user.npos && user[divider] == ':' && user.find("/iqn.") != user.npos;
    if (divider == user.npos || user[divider] == '/' || is_port) return {};
    return fail(Code::invalid,
                "a password in a LUN's address would show in process lists and logs; give it by "
                "password-secret (QEMU) or --password-file (vmfsctl)");
}

// A file's name may hold a '?', so there it begins options only before a known one.
size_t start_of_options(std::string_view text) {
    if (text.starts_with(iscsi_prefix)) return text.find('?');
    size_t first = std::string_view::npos;
    for (const auto name : option_names)
        first = std::min(first, text.find(fmt::format("?{}=", name)));
    return first;
}

// The name that the array's access list already knows this machine by, if it has one.
std::string default_initiator_name() {
    constexpr std::string_view key = "InitiatorName=";
    std::ifstream settings("/etc/iscsi/initiatorname.iscsi");
    for (std::string line; std::getline(settings, line);) {
        line.erase(line.find_last_not_of(" \t\r") + 1);
        if (line.starts_with(key) && line.size() > key.size()) return line.substr(key.size());
    }
    std::string host = host_name();
    for (char& c : host)
        c = std::isalnum(c) != 0 || c == '.' ? static_cast<char>(std::tolower(c)) : '-';
    return "iqn.2008-11.org.linux-kvm:" + host;
}

}  // namespace

Result<> LunAddress::set(std::string_view option, std::string_view value) {
    const auto bad =
        fail(Code::invalid, "'{}' is not a valid {}", printable(value), printable(option));
    if (option == "initiator-name") {
        if (!is_word(value, longest_iscsi_name, "")) return bad;
        login.initiator = value;
    } else if (option == "portal") {
        if (!file.empty()) return fail(Code::invalid, "a file has no portals");
        if (portals.size() == most_portals) {
            return fail(Code::too_large, "a LUN can have at most {} portals", most_portals);
        }
        Portal portal = TRY(parse_portal(value));
        const auto same = [&](const Portal& known) { return known.text() == portal.text(); };
        if (std::ranges::none_of(portals, same)) portals.push_back(std::move(portal));
    } else if (option == "user") {
        if (!is_word(value, longest_chap_text, "")) return bad;
        login.user = value;
    } else if (option == "password-secret") {
        password_secret = value;
    } else if (option == "fixed-retry-ms") {
        const auto delay = parse_decimal(value);
        if (!delay || *delay > 1000) return bad;
        fixed_retry_delay = std::chrono::milliseconds(*delay);
    } else if (option == "span") {
        span.emplace_back(value);
    } else if (option == "read-held" || option == "break-reservation") {
        if (value != "on" && value != "off") return bad;
        (option == "read-held" ? read_held : break_reservation) = value == "on";
    } else {
        return fail(Code::invalid, "a LUN has no option '{}'", printable(option));
    }
    return {};
}

std::string LunAddress::name() const {
    if (!file.empty()) return file;
    return fmt::format("{}{}/{}/{}", iscsi_prefix, portals[0].text(), login.target, login.lun);
}

std::string LunAddress::text() const {
    std::string text = name();
    char divider = '?';
    const auto add = [&](std::string_view option, std::string_view value) {
        if (value.empty()) return;
        text += fmt::format("{}{}={}", std::exchange(divider, '&'), option, escape_value(value));
    };
    add("user", login.user);
    add("password-secret", password_secret);
    add("initiator-name", login.initiator);
    for (size_t index = 1; index < portals.size(); index++) add("portal", portals[index].text());
    if (fixed_retry_delay > 0s) add("fixed-retry-ms", std::to_string(fixed_retry_delay / 1ms));
    for (const auto& other : span) add("span", other);
    if (read_held) add("read-held", "on");
    return text;
}

Result<LunAddress> parse_lun(std::string_view text) {
    TRY(refuse_password(text));
    if (text.starts_with(url_prefix)) {
        return fail(Code::invalid,
                    "a LUN is wanted here, not a vmfs: URL; give what is between 'vmfs:' and '#'");
    }
    const std::string_view place = text.substr(0, start_of_options(text));
    std::string_view options = text.substr(std::min(place.size() + 1, text.size()));
    LunAddress address;
    if (place.starts_with(iscsi_prefix)) {
        TRY(about(printable(place), parse_iscsi(place.substr(iscsi_prefix.size()), address)));
    } else if (place.empty() || place.find("://") != std::string_view::npos ||
               place.starts_with("iscsi:") || place.find('\0') != std::string_view::npos) {
        return fail(Code::invalid,
                    "'{}' is not a LUN; write iscsi://host[:port]/iqn/n or the path of a file",
                    printable(place));
    } else {
        address.file = place;
    }
    while (!options.empty()) {
        std::string_view value = take_until(options, '&');
        const std::string_view option = take_until(value, '=');
        TRY(address.set(option, TRY(unescape_value(value))));
    }
    return address;
}

Result<UrlParts> split_url(std::string_view url) {
    TRY(refuse_password(url));
    const size_t divider = url.find("#/");
    if (!url.starts_with(url_prefix) || divider == std::string_view::npos) {
        return fail(Code::invalid, "'{}' is not a URL of the form vmfs:LUN#/path/in/volume",
                    printable(url.substr(0, url.find('?'))));
    }
    return UrlParts{std::string(url.substr(url_prefix.size(), divider - url_prefix.size())),
                    std::string(url.substr(divider + 1))};
}

std::string join_url(std::string_view lun, std::string_view path) {
    return fmt::format("{}{}#{}", url_prefix, lun, path);
}

Result<std::unique_ptr<Lun>> open_lun(Runtime& runtime, const LunAddress& address,
                                      LunSettings settings, bool writable) {
    IscsiLogin login = address.login;
    if (login.user.empty() != login.password.empty()) {
        return fail(Code::invalid, "{}: CHAP needs both a user and a password", address.name());
    }
    if (login.password.size() > longest_chap_text) {
        return fail(Code::too_large, "a CHAP password has at most {} bytes", longest_chap_text);
    }
    std::vector<std::unique_ptr<Path>> paths;
    if (!address.file.empty()) {
        paths.push_back(make_file_path(runtime, address.file, !writable));
    } else if (login.initiator.empty()) {
        login.initiator = default_initiator_name();
    }
    for (const Portal& portal : address.portals)
        paths.push_back(make_iscsi_path(runtime, portal, login));
    settings.fixed_retry_delay = address.fixed_retry_delay;
    return Lun::open(runtime, address.name(), std::move(paths), settings);
}

}  // namespace vmfs
