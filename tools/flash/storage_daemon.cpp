// SPDX-License-Identifier: GPL-2.0-or-later
#include "storage_daemon.h"

#include <glib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/sync.h"
#include "base/text.h"

namespace vmfs::tool::flashes {
namespace {

using Json = nlohmann::ordered_json;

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

// Each request is sent only if the one before it succeeded.
Result<> converse(FILE* to, FILE* from, const Json& commands) {
    char* line = nullptr;
    size_t room = 0;
    const Finally release([&] { std::free(line); });
    const auto execute = [&](const Json& command) -> Result<> {
        std::fputs(command.dump(-1, ' ', false, Json::error_handler_t::replace).c_str(), to);
        std::fflush(to);
        while (getline(&line, &room, from) > 0) {
            const Json reply = Json::parse(line, nullptr, false);
            if (reply.contains("return")) return {};
            if (!reply.contains("error")) continue;
            return fail(Code::io, "{}", reply["error"].value("desc", ""));
        }
        return fail(Code::io, "qemu-storage-daemon has ended without an answer");
    };
    TRY(execute({{"execute", "qmp_capabilities"}}));
    Result<> outcome;
    for (auto next = commands.begin(); outcome && next != commands.end(); ++next)
        outcome = execute(*next);
    (void)execute({{"execute", "quit"}});
    return outcome;
}

Result<> run_blocking(const std::string& program, const Json& commands) {
    const std::array<const char*, 6> words{
        program.c_str(), "--chardev",   "stdio,id=qmp,signal=off",
        "--monitor",     "chardev=qmp", nullptr};
    const auto die_with_parent = [](void*) { prctl(PR_SET_PDEATHSIG, SIGKILL); };
    GPid child = 0;
    int input = -1;
    int output = -1;
    GError* error = nullptr;
    if (g_spawn_async_with_pipes(
            nullptr, const_cast<char**>(words.data()), nullptr,
            static_cast<GSpawnFlags>(G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD),
            die_with_parent, nullptr, &child, &input, &output, nullptr, &error) == FALSE) {
        const Finally release([&] { g_error_free(error); });
        return fail(Code::not_found, "{}; name ours with --storage-daemon", error->message);
    }
    FILE* to = fdopen(input, "w");
    FILE* from = fdopen(output, "r");
    auto outcome = converse(to, from, commands);
    std::fclose(to);
    waitpid(child, nullptr, 0);
    std::fclose(from);
    return outcome;
}

}  // namespace

Result<> run_in_storage_daemon(Runtime& runtime, const std::string& program, const Json& commands) {
    Result<> outcome;
    runtime.offload([&] {
        outcome = run_blocking(program.empty() ? find_storage_daemon() : program, commands);
    });
    return outcome;
}

}  // namespace vmfs::tool::flashes
