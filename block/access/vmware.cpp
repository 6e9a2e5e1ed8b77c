// SPDX-License-Identifier: GPL-2.0-or-later
#include "access/datastore.h"

namespace vmfs {

Result<std::shared_ptr<Datastore>> open_vmware(Runtime& /*runtime*/, Connection& /*connection*/,
                                               const LunAddress& /*address*/,
                                               const DatastoreSettings& /*settings*/) {
    return nullptr;
}

}  // namespace vmfs
