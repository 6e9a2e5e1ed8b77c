// SPDX-License-Identifier: GPL-2.0-or-later
// The runtime on QEMU's coroutines and AioContexts.
#pragma once

#include "base/runtime.h"

namespace vmfs::qemu {

// Any coroutine counts as a task, and its AioContext as its loop.
Runtime& runtime();

}  // namespace vmfs::qemu
