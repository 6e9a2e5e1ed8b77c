// SPDX-License-Identifier: GPL-2.0-or-later
#include "storage_daemon.h"

#include <glib.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/sync.h"
#include "base/text.h"
#include "output.h"

namespace vmfs::tool::flashes {
namespace {

using Json = nlohmann::ordered_json;

constexpr int look_ms = 200;
// One that hangs in the kernel does not die even of SIGKILL.
constexpr Duration reaping_patience = 5s;

// A package gives it the longer name. The system's own qemu-storage-daemon lacks our drivers.
std::string find_storage_daemon() {
    namespace fs = std::filesystem;
    std::error_code ignored;
    const fs::path real = fs::read_symlink("/proc/self/exe", ignored).parent_path();
    for (const fs::path& path :
         {real / "vmfs-qemu-storage-daemon", real / "../../bin/qemu-storage-daemon"}) {
        if (access(path.c_str(), X_OK) == 0) return path;
    }
    return "vmfs-qemu-storage-daemon";
}

class Child {
public:
    Child(Runtime& runtime, Duration patience) : runtime_(runtime), patience_(patience) {}
    Child(const Child&) = delete;
    Child& operator=(const Child&) = delete;
    ~Child() {
        if (socket_ >= 0) close(socket_);
        if (pid_ == 0) return;
        kill(pid_, SIGKILL);
        const Instant until = runtime_.now() + reaping_patience;
        while (waitpid(pid_, nullptr, WNOHANG) == 0 && runtime_.now() < until) poll(nullptr, 0, 2);
    }

    Result<> start(const std::string& program) {
        std::array<int, 2> ends{};
        if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) < 0)
            return fail_errno(errno, "cannot start qemu-storage-daemon");
        socket_ = ends[0];
        const Finally close_theirs([&] { close(ends[1]); });
        const std::array<const char*, 6> words{
            program.c_str(), "--chardev",   "stdio,id=qmp,signal=off",
            "--monitor",     "chardev=qmp", nullptr};
        const auto die_with_parent = [](void*) { prctl(PR_SET_PDEATHSIG, SIGKILL); };
        GError* error = nullptr;
        if (g_spawn_async_with_fds(
                nullptr, const_cast<char**>(words.data()), nullptr,
                static_cast<GSpawnFlags>(G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD),
                die_with_parent, nullptr, &pid_, ends[1], ends[1], -1, &error) == FALSE) {
            const Finally release([&] { g_error_free(error); });
            return fail(Code::not_found, "{}; name ours with --storage-daemon", error->message);
        }
        return {};
    }

    Result<Json> execute(std::string_view command, const Json& arguments) {
        if (gone_) return Failure(*gone_);
        const Json request{{"execute", command}, {"arguments", arguments}};
        unsent_ = request.dump(-1, ' ', false, Json::error_handler_t::replace);
        silence_ = 0s;
        while (true) {
            const Json reply = Json::parse(TRY(next_line()), nullptr, false);
            if (reply.contains("return")) return reply["return"];
            if (reply.contains("error"))
                return fail(Code::io, "{}", reply["error"].value("desc", ""));
            if (reply.contains("event") && reply["event"] == "FLASH_CACHE_REPLAY") silence_ = 0s;
        }
    }

    // It gives up its locks on the way out.
    void quit() {
        (void)execute("quit", Json::object());
        while (next_line()) continue;
    }

private:
    Result<std::string> next_line() {
        while (!gone_ && received_.find('\n') == std::string::npos) {
            if (const auto moved = exchange(); !moved) gone_ = moved.error();
        }
        if (gone_) return Failure(*gone_);
        std::string line = received_.substr(0, received_.find('\n') + 1);
        received_.erase(0, line.size());
        return line;
    }

    Result<> exchange() {
        TRY(check_interrupts());
        if (silence_ >= patience_) {
            return fail(Code::timed_out, "qemu-storage-daemon got no further for {}, and was ended",
                        human_duration(patience_));
        }
        pollfd watch{socket_, static_cast<short>(unsent_.empty() ? POLLIN : POLLIN | POLLOUT), 0};
        // Only whole looks count, so a host that was frozen does not blame the child.
        if (poll(&watch, 1, look_ms) == 0) silence_ += look_ms * 1ms;
        if ((watch.revents & POLLOUT) != 0) {
            const ssize_t sent =
                send(socket_, unsent_.data(), unsent_.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
            unsent_.erase(0, std::max<ssize_t>(sent, 0));
        }
        if ((watch.revents & ~POLLOUT) == 0) return {};
        std::array<char, 4096> bytes{};
        const ssize_t length = read(socket_, bytes.data(), bytes.size());
        if (length <= 0) return fail(Code::io, "qemu-storage-daemon has ended without an answer");
        received_.append(bytes.data(), length);
        return {};
    }

    Runtime& runtime_;
    const Duration patience_;
    GPid pid_ = 0;
    int socket_ = -1;
    std::string unsent_;
    std::string received_;
    Duration silence_{};
    std::optional<Error> gone_;  // why it is no longer listened to
};

}  // namespace

// All on one thread, because the child dies with the thread that started it.
Result<> run_in_storage_daemon(Runtime& runtime, const std::string& program, Duration patience,
                               const std::function<Result<>(const Monitor&)>& script) {
    const auto converse = [&]() -> Result<> {
        Child child(runtime, patience);
        TRY(child.start(program.empty() ? find_storage_daemon() : program));
        TRY(child.execute("qmp_capabilities", Json::object()));
        auto outcome = script(std::bind_front(&Child::execute, &child));
        child.quit();
        return outcome;
    };
    Result<> result;
    runtime.offload([&] { result = converse(); });
    return result;
}

}  // namespace vmfs::tool::flashes
