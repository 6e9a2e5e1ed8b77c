// SPDX-License-Identifier: GPL-2.0-or-later
// vmfsctl flash serve. Each client that has authenticated gets a thread, which does its own I/O.
#include "actions.h"
#include "base/text.h"
#include "flash/host/local_folder.h"
#include "flash/host/tls.h"
#include "host_disks.h"
#include "output.h"

namespace vmfs::tool::flashes {
namespace {

constexpr size_t most_strangers = 64;
constexpr unsigned most_clients = 512;
constexpr Duration handshake_patience = 5s;

class Doorman {
public:
    Doorman(Runtime& runtime, flash::TlsNetwork& tls, flash::PeerServer& server)
        : runtime_(runtime), tls_(tls), server_(server), visits_(runtime, UINT32_MAX) {}

    // Idle strangers must not keep others out, so the oldest makes way.
    void let_in(const std::shared_ptr<flash::Socket>& socket) {
        if (strangers_.size() == most_strangers) {
            strangers_.front()->shut_down();
            strangers_.erase(strangers_.begin());
        }
        strangers_.push_back(socket);
        (void)visits_.start([this, socket]() -> Result<> {
            visit(socket);
            return {};
        });
    }

    void close() {
        for (const auto& socket : strangers_) socket->shut_down();
        (void)visits_.wait();
    }

private:
    void visit(const std::shared_ptr<flash::Socket>& socket) {
        const std::string name = socket->peer_name();
        const auto stream = tls_.accept(socket, handshake_patience);
        std::erase(strangers_, socket);
        if (!stream || clients_ == most_clients) {
            if (runtime_.now() < quiet_until_) return;
            quiet_until_ = runtime_.now() + 1s;
            return print_notice(fmt::format("refused {}: {}", name,
                                            stream ? "too many clients" : stream.error().message));
        }
        clients_++;
        const auto loop = runtime_.start_loop("flash-client");
        run_on(runtime_, *loop, [&] {
            server_.serve(*stream);
            return true;
        });
        clients_--;
    }

    Runtime& runtime_;
    flash::TlsNetwork& tls_;
    flash::PeerServer& server_;
    std::vector<std::shared_ptr<flash::Socket>> strangers_;
    unsigned clients_ = 0;
    Instant quiet_until_;
    TaskGroup visits_;
};

flash::ServerSettings server_settings(const flash::Config& config) {
    flash::ServerSettings settings{.host = config.host.name, .log = print_notice};
    if (config.host.folder_size != 0) settings.replica_size = config.host.folder_size / 2;
    if (config.replica_size != 0) settings.replica_size = config.replica_size;
    return settings;
}

}  // namespace

Result<> run_flash_serve(Runtime& runtime, const Arguments& arguments) {
    flash::LocalFolder folder(runtime, arguments.text("FOLDER"), flash::transfer_blocking);
    TRY(folder.list());
    const flash::Config config = TRY(load_config(arguments, folder.path()));
    flash::TlsNetwork tls(runtime, config.tls);
    TRY(tls.check());
    HostDisks disks(runtime, arguments, config, folder.path(), HostDisks::Trust::given_only);
    TRY(disks.check());
    const std::string address =
        config.listen.empty() ? fmt::format("127.0.0.1:{}", flash::default_port) : config.listen;
    const auto listener = TRY(flash::Socket::listen(runtime, address));
    catch_interrupts();
    if (config.luns.empty() && config.allowed.empty())
        print_notice("no LUN is given and no file is allowed, so this host can be nobody's peer");
    print_notice(fmt::format("serving {} on {}", printable(folder.path()), address));

    flash::PeerServer server(runtime, server_settings(config), folder, disks);
    const auto watcher = runtime.start_loop("flash-watch");
    watcher->spawn([&] { server.watch(); });
    Doorman doorman(runtime, tls, server);
    while (check_interrupts()) {
        if (const auto socket = listener->accept(runtime.now() + 200ms)) doorman.let_in(socket);
    }
    listener->shut_down();
    server.stop();
    doorman.close();
    return {};
}

}  // namespace vmfs::tool::flashes
