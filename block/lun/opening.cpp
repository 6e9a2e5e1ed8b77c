// SPDX-License-Identifier: GPL-2.0-or-later
#include "lun/opening.h"

#include <fstream>

#include "base/machine.h"
#include "lun/file_path.h"

namespace vmfs {
namespace {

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

Result<> check_chap(const LunAddress& address) {
    const IscsiLogin& login = address.login;
    if (login.chap.user.empty() != login.chap.password.empty())
        return fail(Code::invalid, "{}: CHAP needs both a user and a password", address.name());
    const bool is_mutual = login.target_chap != ChapLogin();
    if (is_mutual && (login.target_chap.user.empty() || login.target_chap.password.empty() ||
                      login.chap.user.empty())) {
        return fail(Code::invalid,
                    "{}: mutual CHAP needs the target's user and password, and ours too",
                    address.name());
    }
    // RFC 7143, 9.2.1: whoever hears one direction could answer for the other.
    if (is_mutual && login.target_chap.password == login.chap.password)
        return fail(Code::invalid, "{}: mutual CHAP needs two different passwords", address.name());
    if (std::max(login.chap.password.size(), login.target_chap.password.size()) > longest_chap_text)
        return fail(Code::too_large, "a CHAP password has at most {} bytes", longest_chap_text);
    return {};
}

// A further LUN's address, after the first LUN's has gone from `old` to `next`.
LunAddress following(LunAddress further, const LunAddress& old, const LunAddress& next) {
    const auto is_its_host = [&](const Portal& portal) {
        return portal.host == further.portals.front().host;
    };
    // A password goes to no host that the user has not named.
    const bool is_trusted =
        !further.login.chap.user.empty() || std::ranges::any_of(old.portals, is_its_host);
    if (is_trusted && further.login.chap == old.login.chap) further.take_chap_of(next);
    const IscsiLogin& own = further.login;
    if (further.portals == old.neighbour(own.target, own.lun).portals)
        further.portals = next.neighbour(own.target, own.lun).portals;
    return further;
}

}  // namespace

Result<std::vector<std::unique_ptr<Path>>> make_paths(Runtime& runtime, const LunAddress& address,
                                                      bool writable) {
    TRY(check_chap(address));
    IscsiLogin login = address.login;
    std::vector<std::unique_ptr<Path>> paths;
    if (!address.file.empty()) {
        paths.push_back(make_file_path(runtime, address.file, !writable));
    } else if (login.initiator.empty()) {
        login.initiator = default_initiator_name();
    }
    for (const Portal& portal : address.portals)
        paths.push_back(make_iscsi_path(runtime, portal, login));
    return paths;
}

Result<std::unique_ptr<Lun>> open_lun(Runtime& runtime, const LunAddress& address,
                                      LunSettings settings, bool writable) {
    settings.fixed_retry_delay = address.fixed_retry_delay;
    auto lun = TRY(
        Lun::open(runtime, address.name(), TRY(make_paths(runtime, address, writable)), settings));
    lun->paths().set_address(std::make_shared<LunAddress>(address));
    return lun;
}

Result<> change_address(Runtime& runtime, const std::vector<std::shared_ptr<PathSet>>& luns,
                        const LunAddress& next) {
    const auto old = luns.front()->address();
    if (!old->file.empty() || !next.file.empty()) {
        if (old->file == next.file) return {};
        return fail(Code::invalid, "{} cannot become {} while it is open", old->name(),
                    next.name());
    }
    if (next.login.initiator != old->login.initiator)
        return fail(Code::invalid, "the initiator's name cannot change while the LUN is open");
    for (const auto& lun : luns) {
        const auto was = lun->address();
        if (!was->file.empty()) continue;
        const LunAddress now = lun == luns.front() ? next : following(*was, *old, next);
        if (now.login != was->login || now.portals != was->portals)
            TRY(about(was->name(), lun->change(TRY(make_paths(runtime, now, true)))));
        lun->set_address(std::make_shared<LunAddress>(now));
    }
    return {};
}

}  // namespace vmfs
