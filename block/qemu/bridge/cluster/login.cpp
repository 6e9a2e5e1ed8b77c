// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/cluster/login.h"

namespace vmfs::qemu {
namespace {

Result<std::string> password_in(const std::string& secret) {
    if (secret.empty()) return "";
    char* text = nullptr;
    const int found = vmfs_cluster_find_secret(secret.c_str(), &text, &text);
    const std::unique_ptr<char, void (*)(void*)> owned(text, std::free);
    if (found < 0) return fail(Code::invalid, "{}", text);
    // A secret that comes from a file has that file's last newline.
    std::string password = text;
    password.erase(password.find_last_not_of("\r\n") + 1);
    return password;
}

Result<> apply_options(LunAddress& address, const VmfsNodeOptions& options) {
    for (const char* const* portal = options.portals; portal != nullptr && *portal != nullptr;
         portal++) {
        TRY(address.set("portal", *portal));
    }
    for (const auto& [name, value] :
         {std::pair("initiator-name", options.initiator_name), std::pair("user", options.user),
          std::pair("password-secret", options.password_secret),
          std::pair("target-user", options.target_user),
          std::pair("target-password-secret", options.target_password_secret),
          std::pair("header-digest", options.header_digest)}) {
        if (value != nullptr) TRY(address.set(name, value));
    }
    return {};
}

// A secret may be deleted once it has been read, and a block job then still reopens the node.
Result<std::string> password_again(const std::string& secret, const std::string& old_secret,
                                   const std::string& old_password) {
    auto password = password_in(secret);
    return !password && secret == old_secret ? old_password : password;
}

Result<> reopen(VmfsNode& node, const VmfsNodeOptions& options) {
    const LunAddress& old = node.address;
    LunAddress own = TRY(parse_lun(options.lun));
    TRY(apply_options(own, options));
    own.login.chap.password =
        TRY(password_again(own.password_secret, old.password_secret, old.login.chap.password));
    own.login.target_chap.password = TRY(password_again(
        own.target_password_secret, old.target_password_secret, old.login.target_chap.password));
    if (own.file != old.file || own.span != old.span || own.read_held != old.read_held ||
        own.login.initiator != old.login.initiator) {
        return fail(Code::invalid,
                    "of a LUN, only the portals, the CHAP login and the digest can change while it "
                    "is open");
    }

    // Another node may have changed the volume's since, and that stands.
    Datastore& datastore = *node.current().datastore;
    if (own.login != old.login || own.portals != old.portals) {
        LunAddress next = *datastore.address();
        if (own.login.chap != old.login.chap) next.login.chap = own.login.chap;
        if (own.login.target_chap != old.login.target_chap)
            next.login.target_chap = own.login.target_chap;
        if (own.login.header_digest != old.login.header_digest)
            next.login.header_digest = own.login.header_digest;
        if (own.portals != old.portals || own.name() != old.name()) {
            next.portals = own.portals;
            next.login.target = own.login.target;
            next.login.lun = own.login.lun;
        }
        TRY(datastore.change_address(next));
    }
    node.address = std::move(own);
    const Duration timeout = io_timeout_of(options);
    if (std::exchange(node.settings.lun.io_timeout, timeout) != timeout)
        datastore.set_io_timeout(timeout);
    return {};
}

Result<> set_login(Datastore& datastore, const VmfsNodeOptions& changes) {
    const auto now = datastore.address();
    LunAddress next = now ? *now : LunAddress{.file = "a block device"};
    if (changes.portals != nullptr && !next.portals.empty()) next.portals.resize(1);
    TRY(apply_options(next, changes));
    if (changes.password_secret != nullptr)
        next.login.chap.password = TRY(password_in(next.password_secret));
    if (changes.target_password_secret != nullptr)
        next.login.target_chap.password = TRY(password_in(next.target_password_secret));
    TRY(datastore.change_address(next));
    if (changes.io_timeout_ms != 0) datastore.set_io_timeout(io_timeout_of(changes));
    return {};
}

}  // namespace

Result<LunAddress> address_of(const VmfsNodeOptions& options) {
    LunAddress address = TRY(parse_lun(options.lun));
    TRY(apply_options(address, options));
    address.login.chap.password = TRY(password_in(address.password_secret));
    address.login.target_chap.password = TRY(password_in(address.target_password_secret));
    return address;
}

Duration io_timeout_of(const VmfsNodeOptions& options) {
    return options.io_timeout_ms != 0 ? 1ms * options.io_timeout_ms : guest_io_timeout;
}

}  // namespace vmfs::qemu

int vmfs_node_reopen(VmfsNode* node, const VmfsNodeOptions* options, char** error) {
    return vmfs::qemu::to_c(vmfs::qemu::reopen(*node, *options), error);
}

int vmfs_volume_set_login(VmfsVolume* volume, const VmfsNodeOptions* changes, char** error) {
    const std::unique_ptr<VmfsVolume> owned(volume);
    return vmfs::qemu::to_c(vmfs::qemu::set_login(*volume->datastore, *changes), error);
}
