// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/hooks.h"

namespace vmfs {

Sabotage sim::sabotage = Sabotage::none;

bool sabotaged(Sabotage rule) {
    return rule == sim::sabotage;
}

}  // namespace vmfs
