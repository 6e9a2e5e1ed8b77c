// SPDX-License-Identifier: GPL-2.0-or-later
#include "places.h"

#include <fstream>

#include "base/machine.h"
#include "output.h"

namespace vmfs::tool {
namespace {

// One line, as an editor or `echo` leaves it.
Result<std::string> read_password(const std::string& path) {
    std::ifstream file(path, std::ios::binary);
    std::string password(1024, '\0');
    file.read(password.data(), static_cast<std::streamsize>(password.size()));
    if (!file.is_open() || file.bad())
        return fail_errno(errno, "cannot read the password file " + path);
    password.resize(file.gcount());
    if (password.starts_with("\xef\xbb\xbf")) password.erase(0, 3);
    password.erase(password.find_last_not_of("\r\n") + 1);
    if (password.empty() ||
        password.find_first_of(std::string_view("\n\0", 2)) != std::string::npos) {
        return fail(Code::invalid, "the password file {} must hold one line of UTF-8 text", path);
    }
    return password;
}

}  // namespace

std::vector<Parameter> with_lun_options(std::vector<Parameter> parameters) {
    using Kind = Parameter::Kind;
    parameters.insert(
        parameters.end(),
        {
            {Kind::option, "--user", "The CHAP user"},
            {Kind::option, "--password-file", "A file that holds the CHAP password"},
            {Kind::option, "--target-user", "For mutual CHAP, the user that the target must be"},
            {Kind::option, "--target-password-file",
             "A file that holds the target's CHAP password"},
            {Kind::option,
             "--header-digest",
             "The iSCSI header digests to offer (default: none-crc32c)",
             {"none", "crc32c", "none-crc32c", "crc32c-none"}},
            {Kind::option, "--initiator-name", "The iSCSI initiator's name"},
            {Kind::option, "--portal",
             "Another host[:port] or host[:port]/iqn/n that leads to the LUN; may be repeated"},
            {Kind::option, "--span",
             "Where another LUN is that the volume spans or maps; may be repeated"},
            {Kind::flag, "--read-held", "Read a VMware file although an ESXi host holds it"},
            {Kind::option, "--io-timeout-ms",
             "How long to wait through an outage (default: 30000; for mount, 180000)"},
        });
    return parameters;
}

Result<LunAddress> Places::address(const std::string& lun) const {
    LunAddress address = TRY(parse_lun(lun));
    for (const std::string& other : arguments_.all("--span")) TRY(address.set("span", other));
    if (arguments_.has("--read-held")) address.read_held = true;
    // A command may name a file LUN beside an iSCSI one.
    if (!address.file.empty()) return address;
    for (const std::string option :
         {"user", "target-user", "header-digest", "initiator-name", "portal"}) {
        for (const std::string& value : arguments_.all("--" + option))
            TRY(address.set(option, value));
    }
    for (const auto& [option, chap] :
         {std::pair("--password-file", &address.login.chap),
          std::pair("--target-password-file", &address.login.target_chap)}) {
        if (arguments_.has(option)) chap->password = TRY(read_password(arguments_.text(option)));
    }
    return address;
}

Result<Duration> Places::io_timeout(Duration otherwise) const {
    return std::chrono::milliseconds(
        TRY(arguments_.number("--io-timeout-ms", 100, UINT32_MAX, otherwise / 1ms)));
}

Result<std::shared_ptr<Datastore>> Places::datastore(const std::string& lun) {
    settings.lun.io_timeout = TRY(io_timeout(settings.lun.io_timeout));
    settings.volume.member = {"vmfsctl", host_name(), process_id()};
    settings.volume.notify = print_notice;

    return pool_.open(TRY(address(lun)), settings);
}

Result<Place> Places::locate(const std::string& text) {
    if (text.starts_with(url_prefix) || text.starts_with("iscsi:")) return locate_url(text);
    if (text.empty()) return fail(Code::invalid, "a path cannot be empty");
    return Place(runtime_, text);
}

Result<Place> Places::locate_url(const std::string& url) {
    const UrlParts parts = TRY(split_url(url));
    auto store = TRY(datastore(parts.lun));
    // VMware's names are not held to our rules, and its links give ".." another meaning.
    std::string path =
        store->own() != nullptr ? TRY(VolumePath::parse(parts.path)).text() : parts.path;
    return Place(runtime_, std::move(store), TRY(address(parts.lun)).text(), std::move(path));
}

}  // namespace vmfs::tool
