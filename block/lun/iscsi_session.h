// SPDX-License-Identifier: GPL-2.0-or-later
// One iSCSI connection, through libiscsi. iscsi_path.cpp has its login.
#pragma once

#include <optional>

#include "base/sync.h"
#include "lun/coalescer.h"
#include "lun/iscsi_path.h"
#include "lun/scsi.h"
#include "lun/wire.h"

struct iscsi_context;

namespace vmfs {

class IscsiSession final : public Session,
                           public SocketHandler,
                           public std::enable_shared_from_this<IscsiSession> {
public:
    IscsiSession(Runtime& runtime, unsigned lun)
        : runtime_(runtime), loop_(runtime.current_loop()), lun_(static_cast<int>(lun)) {}

    // Returns the portal that the target sends us on to, or "" once logged in.
    Result<std::string> log_in(const std::string& address, const IscsiLogin& login,
                               Patience& patience);

    Reply execute(const LunCommand& command, Patience& patience) override;
    Reply describe(LunInfo& info, Patience& patience) override;
    bool broken() override { return broken_; }
    void cut() override;
    void cut_if_leased() override;
    void on_ready(bool readable, bool writable) override;

private:
    // One exchange with the target. It lives on the stack of the task that waits for it.
    struct Call {
        explicit Call(IscsiSession& owner) : session(owner), ended(owner.runtime_) {}
        IscsiSession& session;
        Condition ended;
        std::optional<int> status;
        uint32_t response = 0;  // of a task-management function
        bool is_task_management = false;
        size_t answer_size = 0;  // in bytes, for a read or a short write
        bool may_wait = false;   // its answer may, for others to join it
    };

    static void on_answer(iscsi_context* context, int status, void* data, void* opaque);
    static void on_socket(iscsi_context* context, int status, void* data, void* opaque);

    Reply send(const LunCommand& command, Patience& patience);
    Reply send(const scsi::Request& request, const LunCommand& limits, Patience& patience);
    Reply write_in_pieces(const LunCommand& command, Patience& patience);
    Reply reset(Patience& patience);
    bool await(Call& call, std::unique_lock<std::mutex>& lock, Patience& patience);
    void service(int events);
    void receive();
    void transmit_soon();
    void transmit();
    void set_low_water();
    void close(const std::string& why);
    void limit_retransmission(Duration tick);
    Result<> configure(const IscsiLogin& login);

    Runtime& runtime_;
    Loop& loop_;
    const int lun_;
    uint32_t sector_size_ = 512;
    bool is_istgt_ = false;
    std::atomic<bool> broken_{false};

    std::mutex mutex_;  // guards the rest, and all calls into libiscsi
    iscsi_context* context_ = nullptr;
    int fd_ = -1;
    std::optional<Wire> wire_;
    size_t held_back_ = 0;  // commands that wait for others to join them
    bool is_transmission_due_ = false;
    Coalescer coalescer_;
    int low_water_ = 1;
    Duration tick_{};
    bool watching_writes_ = false;
    bool logged_in_ = false;
    bool failing_ = false;
    std::string why_broken_;
    std::vector<Call*> calls_;
    Call* connecting_ = nullptr;
    const Lease* lease_ = nullptr;
    unsigned leased_calls_ = 0;
    Instant send_by_ = forever;  // the earliest among commands that may be unsent
    uint64_t heard_ = 0;         // counts arrivals
    uint64_t pinged_at_ = 0;     // the value of heard_ at the last ping
};

}  // namespace vmfs
