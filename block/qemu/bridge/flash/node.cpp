// SPDX-License-Identifier: GPL-2.0-or-later
#include "qemu/bridge/flash/node.h"

#include <cerrno>
#include <map>

#include "base/text.h"
#include "flash/host/local_folder.h"
#include "qemu/bridge/qemu_runtime.h"

namespace vmfs::qemu {
namespace {

using namespace flash;

constexpr Duration vault_poll = 250ms;
constexpr unsigned polls_between_dials = 8;

int outcome_for_c(const Result<>& result, char** error) {
    if (result) return 0;
    *error = strdup(printable(result.error().message).c_str());
    return -to_errno(result.error().code);
}

// A request has only an errno to fail with, so the reason is logged when it changes.
// By default QEMU pauses a guest for ENOSPC alone, and retries the request afterwards.
int flash_request_outcome(FlashNode* node, const Result<>& result) {
    if (result) return 0;
    const int number =
        node->cache->status().state == State::stuck ? ENOSPC : to_errno(result.error().code);
    if (node->last_logged_errno.exchange(number) != number)
        vmfs_host_warn(("flash-cache: " + printable(result.error().message)).c_str());
    return -number;
}

IoVector io_vector_from(VmfsHostVector data) {
    return {{data.parts, static_cast<size_t>(data.count)}, 0, data.bytes};
}

Durability durability_for(bool fua) {
    return fua ? Durability::forced : Durability::cached;
}

int transfer_in_qemu(FileOp op, int fd, uint64_t offset, Bytes bytes) {
    int number = flash_host_transfer(static_cast<int>(op), fd, offset, bytes.data(), bytes.size());
    if (number < 0) runtime().offload([&] { number = transfer_blocking(op, fd, offset, bytes); });
    return number;
}

template <typename Field, typename Given>
void override_with(Field& field, Given given) {
    if (given != Given()) field = given;
}

Result<Config> config_for(const FlashOptions& options) {
    Config config = TRY(Config::load(options.dir, options.config != nullptr ? options.config : ""));
    HostSettings& host = config.host;
    override_with(host.name, options.host_name);
    override_with(host.domain, options.domain);
    override_with(host.address, options.address);
    override_with(host.folder_size, options.dir_size);
    if (options.candidate_count > 0) host.candidates.clear();
    for (const FlashCandidate& given : std::span(options.candidates, options.candidate_count)) {
        TRY(split_address(given.address));
        override_with(host.candidates.emplace_back(Candidate{given.address}).domain, given.domain);
    }
    if (!host.address.empty()) TRY(split_address(host.address));
    if (options.tls_key != nullptr || options.tls_certs != nullptr) config.tls = {};
    override_with(config.tls.key, options.tls_key);
    override_with(config.tls.certs, options.tls_certs);
    for (std::string* path : {&config.tls.key, &config.tls.certs}) {
        if (!path->empty()) *path = absolute_path(*path);
    }
    if (options.peers > 0 && (!config.tls.key.empty() || !config.tls.certs.empty()))
        TRY(TlsNetwork(runtime(), config.tls).check());
    return config;
}

Result<Settings> flash_settings_for(const FlashOptions& options, HostSettings host) {
    static const uint64_t this_process = runtime().random();
    Settings settings{.host = std::move(host),
                      .user = this_process,
                      .policy = static_cast<Policy>(options.policy),
                      .peers = options.peers,
                      .placement = static_cast<Placement>(options.placement),
                      .max_dirty = options.max_dirty,
                      .max_dirty_writes = options.max_dirty_writes,
                      .remote_reads = options.remote_reads};
    using std::chrono::milliseconds;
    override_with(settings.size, options.size);
    override_with(settings.destage_batch, options.destage_batch);
    override_with(settings.max_destage, milliseconds(options.max_destage_ms));
    override_with(settings.io_timeout, milliseconds(options.io_timeout_ms));
    override_with(settings.peer_timeout, milliseconds(options.peer_timeout_ms));
    override_with(settings.flash_timeout, milliseconds(options.flash_timeout_ms));
    settings.warn = [](const std::string& text) { vmfs_host_warn(printable(text).c_str()); };
    TRY(settings.complete());
    return settings;
}

// One thread for each folder. It is never ended, because a hung flash may never let go of it.
Loop& loop_for_folder(const std::string& path) {
    static auto* const loops = new std::map<std::string, std::unique_ptr<Loop>>;
    std::unique_ptr<Loop>& loop = (*loops)[path];
    if (!loop) loop = runtime().start_loop("flash-io");
    return *loop;
}

Result<FlashNode*> make_flash_node(BlockDriverState* bs, const FlashOptions& options) {
    const Config config = TRY(config_for(options));
    const Settings settings = TRY(flash_settings_for(options, config.host));
    const auto folder = std::make_shared<LocalFolder>(runtime(), options.dir, transfer_in_qemu);
    auto* node =
        new FlashNode{{bs, options.vault != nullptr ? absolute_path(options.vault) : ""},
                      {runtime(), loop_for_folder(folder->path()), folder, settings.flash_timeout},
                      {runtime(), config.tls}};
    const Listener listener{
        [bs](const Status& status) {
            flash_host_state_changed(
                bs, static_cast<int>(status.in_force), static_cast<int>(status.state),
                printable(status.reason).c_str(), status.is_trouble, status.dirty_bytes);
        },
        [bs](const Status& status) { flash_host_throttle_changed(bs, status.throttled); },
        [bs](uint64_t writes) { flash_host_replay_advanced(bs, writes); }};
    node->cache.emplace(runtime(), runtime().current_loop(), settings, node->home, node->folder,
                        node->network, listener);
    return node;
}

Result<Vault> dirty_vault_of(FlashNode& node) {
    Result<std::optional<Vault>> found;
    node.home.visit([&] { found = node.home.read_vault(); });
    const auto vault = TRY(std::move(found));
    if (!vault || !vault->dirty()) return fail(Code::invalid, "the disk has all its writes");
    return *vault;
}

}  // namespace
}  // namespace vmfs::qemu

using namespace vmfs;
using namespace vmfs::qemu;

int flash_node_new(BlockDriverState* bs, const FlashOptions* options, FlashNode** node,
                   char** error) {
    return outcome_for_c(make_flash_node(bs, *options).map([&](FlashNode* made) { *node = made; }),
                         error);
}

void flash_node_set_ground(FlashNode* node, const FlashGround* ground) {
    node->home.set_ground(*ground);
}

bool flash_node_has_vault(FlashNode* node) {
    return node->home.has_vault();
}

void flash_node_hold(FlashNode* node, FlashHold reason, bool held) {
    static_assert(static_cast<int>(Hold::other_writers) == FLASH_HOLD_OTHER_WRITERS);
    node->cache->hold(static_cast<Hold>(reason), held);
}

void flash_node_pause(FlashNode* node, bool paused) {
    node->cache->pause(paused);
}

int flash_node_set_policy(FlashNode* node, int policy, int peers, char** error) {
    return outcome_for_c(
        node->cache->set_policy(static_cast<Policy>(policy),
                                peers < 0 ? std::nullopt : std::optional<unsigned>(peers)),
        error);
}

bool flash_node_is_draining(FlashNode* node) {
    const Status status = node->cache->status();
    return status.in_force == Policy::write_back && status.state != State::stuck;
}

bool flash_vault_is_dirty(const void* bytes, size_t length) {
    const auto vault = Vault::decode({static_cast<const uint8_t*>(bytes), length});
    return !vault || vault->dirty();
}

void flash_node_prepare(FlashNode* node) {
    node->cache->prepare();
}

int flash_node_activate(FlashNode* node, FlashActivation how, char** error) {
    return outcome_for_c(node->home.lock_vault_file().and_then([&] {
        return node->cache->activate({how == FLASH_AFTER_HAND_OVER, how == FLASH_ACCEPTING_LOSS});
    }),
                         error);
}

int flash_node_stand_aside(FlashNode* node, char** error) {
    auto outcome = dirty_vault_of(*node).and_then([&](Vault vault) {
        Result<> written;
        if (!std::exchange(vault.awaited, true))
            node->home.visit([&] { written = node->home.write_vault(vault); });
        return written;
    });
    node->home.unlock_vault_file();
    return outcome_for_c(outcome, error);
}

void flash_node_await_replay(FlashNode* node, int64_t most_ms) {
    const Instant until = runtime().now() + most_ms * 1ms;
    for (unsigned polls = 1; runtime().now() < until; polls++) {
        runtime().sleep(vault_poll);
        const auto vault = dirty_vault_of(*node);
        if (failed_with(vault, Code::invalid)) return;
        if (!vault || polls % polls_between_dials != 0) continue;
        for (const Copy& copy : vault->copies()) {
            if (node->folder.open(log_name(copy.id), Folder::Access::lock)) return;
            if (!copy.address.empty() && node->network.connect(copy.address, 1s)) return;
        }
    }
}

int flash_node_inactivate(FlashNode* node, char** error) {
    return outcome_for_c(node->cache->inactivate().map([&] { node->home.unlock_vault_file(); }),
                         error);
}

int flash_node_settle(FlashNode* node, char** error) {
    return outcome_for_c(node->cache->settle(), error);
}

int flash_node_change_disk(FlashNode* node, VmfsHostCallback* change, void* opaque, char** error) {
    return outcome_for_c(node->cache->change_disk([&]() -> Result<> {
        if (change != nullptr) change(opaque);
        return {};
    }),
                         error);
}

int flash_node_accept_loss(FlashNode* node, FlashLoss* loss, char** error) {
    return outcome_for_c(node->cache->accept_loss().map([&](const Loss& lost) {
        *loss = {lost.bytes, lost.bytes, lost.writes};
    }),
                         error);
}

int flash_node_foresee_loss(FlashNode* node, FlashLoss* loss, char** error) {
    return outcome_for_c(dirty_vault_of(*node).map([&](const Vault& vault) {
        *loss = {vault.dirty_bytes, vault.dirty_limit, 0};
    }),
                         error);
}

int flash_node_close(FlashNode* node, char** error) {
    const std::unique_ptr<FlashNode> owned(node);
    return outcome_for_c(node->cache->close(), error);
}

int flash_node_read(FlashNode* node, uint64_t offset, VmfsHostVector data) {
    return flash_request_outcome(node, node->cache->read(offset, io_vector_from(data)));
}

int flash_node_write(FlashNode* node, uint64_t offset, VmfsHostVector data, bool fua) {
    return flash_request_outcome(
        node, node->cache->write(offset, io_vector_from(data), durability_for(fua)));
}

int flash_node_write_zeroes(FlashNode* node, uint64_t offset, uint64_t bytes, bool may_unmap,
                            bool fua) {
    return flash_request_outcome(
        node, node->cache->write_zeros(offset, bytes, may_unmap ? Space::release : Space::keep,
                                       durability_for(fua)));
}

int flash_node_discard(FlashNode* node, uint64_t offset, uint64_t bytes) {
    return flash_request_outcome(node, node->cache->discard(offset, bytes));
}

int flash_node_flush(FlashNode* node) {
    return flash_request_outcome(node, node->cache->flush());
}

int64_t flash_node_status(FlashNode* node, uint64_t offset, uint64_t bytes, bool* zeros,
                          bool* allocated) {
    const auto run = node->cache->describe(offset, bytes);
    if (!run) return flash_request_outcome(node, Failure(run.error()));
    *zeros = run->zeros;
    *allocated = run->allocated;
    return static_cast<int64_t>(run->length);
}
