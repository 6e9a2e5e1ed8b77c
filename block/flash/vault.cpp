// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/vault.h"

#include <array>

namespace vmfs::flash {
namespace {

constexpr std::string_view vault_magic = "VMFSFVLT";
constexpr std::string_view identity_magic = "VMFSFVID";

void encode_copy(Encoder& to, const Copy& copy) {
    to.number(copy.id);
    for (const auto* text : {&copy.host, &copy.folder, &copy.address}) to.text(*text);
}

Copy decode_copy(Decoder& from) {
    return {from.number(), from.text(), from.text(), from.text()};
}

}  // namespace

std::string_view name_of(Policy policy) {
    constexpr std::array names{"uncached", "write-through", "write-back"};
    return names.at(static_cast<size_t>(policy));
}

std::string Layer::url() const {
    return volume.empty() ? path : fmt::format("vmfs:{}#{}", lun, path);
}

std::string Recipe::name() const {
    return layers.empty() ? fmt::format("the disk of {}", vault_file) : layers.front().url();
}

std::string Recipe::vault_store() const {
    return vault_file.empty() && !layers.empty() ? layers.front().volume : vault_file;
}

bool Recipe::has_same_top(const Recipe& other) const {
    if (layers.empty() || other.layers.empty()) return layers.empty() == other.layers.empty();
    return layers.front().volume == other.layers.front().volume &&
           layers.front().path == other.layers.front().path;
}

bool Recipe::has_same_vault(const Recipe& other) const {
    return vault_store() == other.vault_store() && (!vault_file.empty() || has_same_top(other));
}

void Recipe::encode(Encoder& to) const {
    to.text(vault_file);
    to.number(complete ? 1 : 0);
    to.number(layers.size());
    for (const Layer& layer : layers) {
        for (const auto* text : {&layer.format, &layer.volume, &layer.lun, &layer.path})
            to.text(*text);
    }
}

Recipe Recipe::decode(Decoder& from) {
    Recipe recipe;
    recipe.vault_file = from.text();
    recipe.complete = from.number(1) != 0;
    recipe.layers.resize(from.number(most_layers));
    for (Layer& layer : recipe.layers) layer = {from.text(), from.text(), from.text(), from.text()};
    return recipe;
}

std::string log_name(uint64_t copy) {
    return fmt::format("{:016x}.log", copy);
}

std::string Copy::text() const {
    return fmt::format("{}/{} on host {}", folder, log_name(id), host);
}

std::vector<Copy> Vault::copies() const {
    std::vector<Copy> all{owner};
    all.insert(all.end(), peers.begin(), peers.end());
    return all;
}

std::string Vault::warning() const {
    if (!dirty()) return {};
    std::string text = "its latest writes are in the flash cache " + owner.text();
    for (const Copy& peer : peers) text += (&peer == peers.data() ? ", and on " : ", ") + peer.host;
    return text + "; open it through flash-cache, or run 'vmfsctl flash replay' on that folder";
}

Blob Vault::encode() const {
    Encoder to(vault_magic);
    for (const uint64_t value :
         {generation.disk, generation.number, generation.token, static_cast<uint64_t>(policy),
          checkpoint, dirty_bytes, dirty_limit, disk_size, lock_stamp,
          uint64_t{awaited} | uint64_t{rewound} << 1}) {
        to.number(value);
    }
    encode_copy(to, owner);
    to.number(peers.size());
    for (const Copy& peer : peers) encode_copy(to, peer);
    recipe.encode(to);
    if (!identity) return to.finish();
    Encoder more(identity_magic);
    more.text(identity->device);
    more.number(identity->offset);
    more.number(identity->is_waived ? 1 : 0);
    return joined(to.finish(), more.finish());
}

Result<Vault> Vault::decode(ConstBytes bytes) {
    Decoder from = TRY(Decoder::open(bytes, vault_magic, "vault"));
    Vault vault;
    vault.generation = {from.number(), from.number(INT64_MAX), from.number()};
    vault.policy = static_cast<Policy>(from.number(static_cast<uint64_t>(Policy::write_back)));
    for (uint64_t* field :
         {&vault.checkpoint, &vault.dirty_bytes, &vault.dirty_limit, &vault.disk_size})
        *field = from.number(INT64_MAX);
    vault.lock_stamp = from.number();
    const uint64_t flags = from.number(3);
    vault.awaited = (flags & 1) != 0;
    vault.rewound = (flags & 2) != 0;
    vault.owner = decode_copy(from);
    vault.peers.resize(from.number(most_peers));
    for (Copy& peer : vault.peers) peer = decode_copy(from);
    vault.recipe = Recipe::decode(from);
    TRY(from.finish());
    if (is_zero(from.rest())) return vault;
    Decoder more = TRY(Decoder::open(from.rest(), identity_magic, "vault"));
    vault.identity = {more.text(), more.number(), more.number(1) != 0};
    TRY(more.finish());
    return vault;
}

Standing standing_of(const Generation& log, const std::optional<Vault>& vault) {
    if (!vault || vault->generation.disk != log.disk || vault->generation.number < log.number)
        return Standing::foreign;
    return vault->generation == log && vault->dirty() ? Standing::needed : Standing::obsolete;
}

std::string why_foreign(const Recipe& recipe, const std::optional<Vault>& vault) {
    if (vault) {
        return fmt::format(
            "it is a log of another disk than the one that is now at {}, or that disk has been set "
            "back",
            recipe.name());
    }
    return fmt::format(
        "its vault is no longer at {}; if that was moved, give it its old name again, and if the "
        "disk was deleted, delete the log",
        recipe.vault_file.empty() ? recipe.name() : recipe.vault_file);
}

}  // namespace vmfs::flash
