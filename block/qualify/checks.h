// SPDX-License-Identifier: GPL-2.0-or-later
// Each check returns what it saw. It fails with Code::unsupported if the array lacks the feature.
#pragma once

#include "qualify/scratch.h"

namespace vmfs::qualify {

// In session_checks.cpp. The first one finds the serving portals, which all others use.
Result<std::string> check_identity(Scratch& scratch);
Result<std::string> check_long_packets(Scratch& scratch);
Result<std::string> check_reinstatement(Scratch& scratch);
Result<std::string> check_reset(Scratch& scratch);
Result<std::string> check_sessions(Scratch& scratch, unsigned wanted);

// In lock_checks.cpp.
Result<std::string> check_compare_and_write(Scratch& scratch);
Result<std::string> check_reservations(Scratch& scratch);
Result<std::string> check_persistent_reservations(Scratch& scratch);

// In offload_checks.cpp.
Result<std::string> check_write_same(Scratch& scratch);
Result<std::string> check_unmap(Scratch& scratch);
Result<std::string> check_extended_copy(Scratch& scratch);

}  // namespace vmfs::qualify
