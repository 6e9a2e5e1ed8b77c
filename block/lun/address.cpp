// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/address.h"

#include "base/text.h"

namespace vmfs {
namespace {

constexpr std::string_view iscsi_prefix = "iscsi://";
constexpr size_t longest_iscsi_name = 223;
constexpr size_t most_portals = 16;
constexpr std::array<std::string_view, 11> option_names{"initiator-name", "portal",
                                                        "user",           "password-secret",
                                                        "fixed-retry-ms", "span",
                                                        "read-held",      "break-reservation",
                                                        "target-user",    "target-password-secret",
                                                        "header-digest"};
// By HeaderDigest.
constexpr std::array<std::string_view, 4> digest_names{"none-crc32c", "crc32c-none", "none",
                                                       "crc32c"};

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

// host[:port]/iqn/n
Result<Portal> parse_portal_and_lun(std::string_view rest) {
    Portal portal = TRY(parse_portal(take_until(rest, '/')));
    portal.target = take_until(rest, '/');
    const auto number = parse_decimal(rest);
    constexpr uint64_t highest_lun = 16383;
    if (!is_word(portal.target, longest_iscsi_name, "#") || !number || *number > highest_lun) {
        return fail(Code::invalid,
                    "an iSCSI LUN is written iscsi://host[:port]/iqn/n, with n from 0 to {}",
                    highest_lun);
    }
    portal.lun = static_cast<unsigned>(*number);
    return portal;
}

Result<> parse_iscsi(std::string_view rest, LunAddress& address) {
    if (const size_t at = rest.rfind('@'); at != std::string_view::npos) {
        TRY(address.set("user", rest.substr(0, at)));
        rest.remove_prefix(at + 1);
    }
    const Portal first = TRY(parse_portal_and_lun(rest));
    address.portals.push_back({first.host, first.port});
    address.login.target = first.target;
    address.login.lun = first.lun;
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

Result<> add_portal(LunAddress& address, std::string_view text) {
    if (!address.file.empty()) return fail(Code::invalid, "a file has no portals");
    TRY(refuse_password(
        fmt::format("{}{}", text.starts_with(iscsi_prefix) ? "" : iscsi_prefix, text)));
    if (text.starts_with(iscsi_prefix)) text.remove_prefix(iscsi_prefix.size());
    Portal portal = TRY(text.find('/') == std::string_view::npos
                            ? parse_portal(text)
                            : about(fmt::format("'{}' is not a portal", printable(text)),
                                    parse_portal_and_lun(text)));
    if (portal.target == address.login.target && portal.lun == address.login.lun)
        portal = {portal.host, portal.port};
    if (std::ranges::find(address.portals, portal) != address.portals.end()) return {};
    if (address.portals.size() == most_portals)
        return fail(Code::too_large, "a LUN can have at most {} portals", most_portals);
    address.portals.push_back(std::move(portal));
    return {};
}

// A file's name may hold a '?', so there it begins options only before a known one.
size_t start_of_options(std::string_view text) {
    if (text.starts_with(iscsi_prefix)) return text.find('?');
    size_t first = std::string_view::npos;
    for (const auto name : option_names)
        first = std::min(first, text.find(fmt::format("?{}=", name)));
    return first;
}

}  // namespace

Result<> LunAddress::set(std::string_view option, std::string_view value) {
    const auto bad =
        fail(Code::invalid, "'{}' is not a valid {}", printable(value), printable(option));
    if (option == "initiator-name") {
        if (!is_word(value, longest_iscsi_name, "")) return bad;
        login.initiator = value;
    } else if (option == "portal") {
        return add_portal(*this, value);
    } else if (option == "user" || option == "target-user") {
        if (!is_word(value, longest_chap_text, "")) return bad;
        (option == "user" ? login.chap : login.target_chap).user = value;
    } else if (option == "password-secret") {
        password_secret = value;
    } else if (option == "target-password-secret") {
        target_password_secret = value;
    } else if (option == "header-digest") {
        const auto* known = std::ranges::find(digest_names, value);
        if (known == digest_names.end()) {
            return fail(
                Code::invalid,
                "'{}' is not a header-digest; write none, crc32c, none-crc32c or crc32c-none",
                printable(value));
        }
        login.header_digest = static_cast<HeaderDigest>(known - digest_names.begin());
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

LunAddress LunAddress::neighbour(const std::string& target, unsigned lun) const {
    LunAddress other = *this;
    other.login.target = target;
    other.login.lun = lun;
    // Where each port has a target name of its own, a LUN still has one number as a rule.
    std::erase_if(other.portals, [&](const Portal& portal) {
        return !portal.target.empty() && (target != login.target || portal.lun != login.lun);
    });
    for (Portal& portal : other.portals) {
        if (!portal.target.empty()) portal.lun = lun;
    }
    return other;
}

void LunAddress::take_chap_of(const LunAddress& other) {
    login.chap = other.login.chap;
    login.target_chap = other.login.target_chap;
}

std::string LunAddress::name() const {
    if (!file.empty()) return file;
    return fmt::format("{}{}/{}/{}", iscsi_prefix, portals[0].address(), login.target, login.lun);
}

std::string LunAddress::text() const {
    std::string text = name();
    char divider = '?';
    const auto add = [&](std::string_view option, std::string_view value) {
        if (value.empty()) return;
        text += fmt::format("{}{}={}", std::exchange(divider, '&'), option, escape_value(value));
    };
    add("user", login.chap.user);
    add("password-secret", password_secret);
    add("target-user", login.target_chap.user);
    add("target-password-secret", target_password_secret);
    if (login.header_digest != HeaderDigest())
        add("header-digest", digest_names.at(static_cast<size_t>(login.header_digest)));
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

}  // namespace vmfs
