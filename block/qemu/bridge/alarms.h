// SPDX-License-Identifier: GPL-2.0-or-later
// The deadlines of one AioContext's sleeping tasks, on one QEMU timer. Only its tasks may use it.
//
// Every request in flight has a deadline, and hardly any is reached. With a timer for each, QEMU
// would walk a list through all their stacks for each new one.
#pragma once

#include <boost/intrusive/list.hpp>

#include "base/runtime.h"
#include "qemu/host.h"

namespace vmfs::qemu {

class Alarms {
public:
    // Resumes the sleeper after `delay`, unless this dies first.
    class Alarm : public boost::intrusive::list_base_hook<
                      boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
    public:
        Alarm(Alarms& alarms, Sleeper& sleeper, Duration delay);

    private:
        friend class Alarms;
        Sleeper& sleeper_;
        const int64_t due_;  // on QEMU's clock
    };

    explicit Alarms(AioContext* context);
    Alarms(const Alarms&) = delete;
    Alarms& operator=(const Alarms&) = delete;
    ~Alarms() { vmfs_host_free_timer(timer_); }

private:
    void ring();
    void ring_by(int64_t due);

    QEMUTimer* const timer_;
    int64_t set_for_ = INT64_MAX;  // it may be earlier than the first alarm
    boost::intrusive::list<Alarm, boost::intrusive::constant_time_size<false>>
        waiting_;  // in order
};

}  // namespace vmfs::qemu
