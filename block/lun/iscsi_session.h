// SPDX-License-Identifier: GPL-2.0-or-later
// One iSCSI connection, through libiscsi. iscsi_path.cpp has its login.
#pragma once

#include <optional>

#include "base/sync.h"
#include "lun/coalescer.h"
#include "lun/iscsi_path.h"
#include "lun/queue_depth.h"
#include "lun/scsi.h"
#include "lun/socket_watch.h"
#include "lun/wire.h"

struct iscsi_context;
struct scsi_task;

namespace vmfs {

class IscsiSession final : public Session,
                           public SocketHandler,
                           public Loop::User,
                           public std::enable_shared_from_this<IscsiSession> {
public:
    IscsiSession(Runtime& runtime, unsigned lun)
        : runtime_(runtime), lun_(static_cast<int>(lun)), room_(runtime) {}

    // Returns the portal that the target sends us on to, or "" once logged in.
    Result<std::string> log_in(const std::string& address, const IscsiLogin& login,
                               uint64_t initiator_id, Patience& patience);

    Reply execute(const LunCommand& command, Patience& patience) override;
    Reply describe(Questions questions, LunInfo& info, Patience& patience) override;
    [[nodiscard]] std::string target_port() const override { return target_port_; }
    bool broken() override { return broken_; }
    void pass_news_to(NewsReport report) override;
    void log_out() override;
    void cut() override;
    void cut_if_leased() override;
    void on_ready(bool readable, bool writable) override;
    void on_loop_end(Loop& loop) override;

private:
    // One exchange with the target. It lives on the stack of the task that waits for it.
    struct Call {
        explicit Call(IscsiSession& owner) : session(owner), ended(owner.runtime_) {}
        IscsiSession& session;
        Condition ended;
        std::optional<int> status;
        uint32_t response = 0;  // of a task-management function
        bool is_task_management = false;
        const scsi_task* task = nullptr;
        Op op = Op::test;
        Duration abort_time{};
        bool has_target_failure = false;
        bool has_underflow = false;
        uint64_t device_doubts = 0;  // as it was sent
        bool is_after_doubt = false;
        size_t answer_size = 0;  // in bytes, for a read or a short write
        bool may_wait = false;   // its answer may, for others to join it
    };

    static void on_answer(iscsi_context* context, int status, void* data, void* opaque);
    static void on_socket(iscsi_context* context, int status, void* data, void* opaque);
    static void on_last_answer(iscsi_context* context, int status, void* data, void* opaque);
    static Reply reply_to(const Call& call, const scsi::Request& request,
                          const LunCommand& command);

    Reply send(const LunCommand& command, Patience& patience);
    Reply send(const scsi::Request& request, const LunCommand& limits, Patience& patience);
    Reply await_room(const LunCommand& limits, std::unique_lock<std::mutex>& lock,
                     Patience& patience);
    void note_answer(Call& call);
    void take_device_event();
    void doubt_device();
    Reply write_in_pieces(const LunCommand& command, Patience& patience);
    Reply reset(Patience& patience);
    Reply echo(Patience& patience);
    bool await(Call& call, std::unique_lock<std::mutex>& lock, Patience& patience);
    void await_answer(Call& call, std::unique_lock<std::mutex>& lock, Patience& patience);
    bool begin_abort();
    void service(int events);
    void receive();
    void transmit_soon(Loop& here);
    void transmit();
    void set_low_water();
    void leave_if_idle();
    void close(const std::string& why);
    void limit_retransmission(Duration tick);
    Result<> configure(const IscsiLogin& login, uint64_t initiator_id);
    Result<> dial(const std::string& address, std::unique_lock<std::mutex>& lock,
                  Patience& patience);
    [[nodiscard]] Result<> check_login(const IscsiLogin& login) const;

    Runtime& runtime_;
    const int lun_;
    std::string target_port_;
    std::atomic<uint32_t> sector_size_{512};
    std::atomic<bool> is_istgt_{false};
    std::atomic<bool> is_tgt_{false};
    std::atomic<bool> broken_{false};

    std::mutex mutex_;  // guards the rest, and all calls into libiscsi
    iscsi_context* context_ = nullptr;
    int fd_ = -1;
    NewsReport news_;
    PduReader reader_;
    std::optional<Wire> wire_;
    SocketWatch watch_;
    size_t held_back_ = 0;  // commands that wait for others to join them
    const Loop* transmission_due_on_ = nullptr;
    QueueDepth depth_;
    size_t in_flight_ = 0;  // SCSI commands that have no answer yet
    size_t waiting_for_room_ = 0;
    Condition room_;
    Coalescer coalescer_;
    int low_water_ = 1;
    Duration tick_{};
    bool logged_in_ = false;
    bool is_leaving_ = false;
    bool is_aborting_ = false;
    bool has_ended_ = false;  // the target has answered our logout or abort
    bool is_device_in_doubt_ = false;
    uint64_t device_doubts_ = 0;
    bool must_drop_queue_ = false;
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
