// SPDX-License-Identifier: GPL-2.0-or-later
// Stands between libiscsi and its socket, for three reasons.
//
// One call into libiscsi sends its whole queue. A stop signal takes effect between two system
// calls, so a process that was frozen there would go on sending when it woke, long after its lease
// check. Here the check comes before each system call.
//
// libiscsi also makes a system call for each header and each data segment. Here short ones are
// gathered on the way out, and read ahead on the way in.
//
// And a PduReader sees all that libiscsi reads. That includes the target's pings, which must not
// reach libiscsi 1.19 while it has write data queued: it would number its answer wrongly, and drop
// the session. So reading stops at a ping, until the wire has taken that data over.
//
// libiscsi has no hook for this, so the program has its own send(), writev(), recv() and readv().
// They pass straight on to the C library's unless this thread is inside a Wire::Use.
#pragma once

#include <sys/uio.h>

#include <span>
#include <vector>

#include "base/bytes.h"
#include "base/runtime.h"
#include "lun/pdu_reader.h"

namespace vmfs {

class Wire {
public:
    // Without a reader, the bytes need not be iSCSI.
    Wire(Runtime& runtime, int fd, PduReader* reader = nullptr);

    // Whether the libraries of this program get our four functions, and not the C library's.
    static bool is_installed();

    // While it lives, this thread's I/O on the socket goes through the wire, and nothing is sent
    // from `deadline` on.
    class Use {
    public:
        Use(Wire& wire, Instant deadline);
        Use(const Use&) = delete;
        Use& operator=(const Use&) = delete;
        ~Use();
    };

    // These need a Use. They return what the system call would, and set errno.
    ssize_t write(std::span<const iovec> pieces);
    ssize_t read(std::span<const iovec> pieces);
    // Returns false if the socket has failed, or it is too late.
    bool flush();

    // Whether reading has stopped at a ping, or is in the middle of one.
    [[nodiscard]] bool is_at_ping() const;
    void admit_ping() { is_ping_admitted_ = reader_->is_between_pdus(); }
    // Keeps all that `write_queue` writes, however much it is.
    void take_over(const std::function<void()>& write_queue);

    // The next short write is changed before it goes out.
    void edit_next_write(void (*edit)(std::vector<uint8_t>&)) { edit_ = edit; }
    void set_target_idle(bool is_idle) { is_target_idle_ = is_idle; }

    [[nodiscard]] int fd() const { return fd_; }
    [[nodiscard]] bool has_expired() const { return runtime_.now() >= deadline_; }
    [[nodiscard]] bool is_drained() const { return is_drained_; }
    [[nodiscard]] size_t unsent() const { return out_.size() - out_start_; }
    [[nodiscard]] bool has_sent() const { return has_sent_; }
    [[nodiscard]] size_t unread() const { return in_end_ - in_start_; }

private:
    ssize_t send_with(std::span<const iovec> pieces);
    ssize_t receive(std::span<const iovec> pieces, size_t ahead);
    ssize_t deliver(std::span<const iovec> pieces);

    Runtime& runtime_;
    const int fd_;
    PduReader* const reader_;
    Instant deadline_ = forever;
    std::vector<uint8_t> out_;
    size_t out_start_ = 0;
    Buffer in_;
    size_t in_start_ = 0;
    size_t in_end_ = 0;
    void (*edit_)(std::vector<uint8_t>&) = nullptr;
    bool has_sent_ = false;
    bool keeps_all_ = false;
    bool is_ping_admitted_ = false;
    bool is_target_idle_ = false;
    bool is_drained_ = false;      // the socket has been emptied during this Use
    bool has_long_reads_ = false;  // the last data segment was
};

}  // namespace vmfs
