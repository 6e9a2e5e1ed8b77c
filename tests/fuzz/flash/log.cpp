// SPDX-License-Identifier: GPL-2.0-or-later
// The input is a log or a vault. Whatever a scan accepts must be readable.
#include "flash/log_scan.h"
#include "fuzz/flash/mend.h"

namespace vmfs::flash {
namespace {

class FuzzedLog final : public ByteStore {
public:
    explicit FuzzedLog(ConstBytes input) : bytes(input.begin(), input.end()) {
        bytes.resize(slots_start + round_up(input.size() + 1, 128 * KiB));
    }
    Result<uint64_t> size() override { return bytes.size(); }
    Result<> read(uint64_t offset, IoVector data) override {
        INVARIANT(offset + data.size() <= bytes.size());
        data.copy_from(ConstBytes(bytes).subspan(offset, data.size()));
        return {};
    }
    Result<> write(uint64_t /*offset*/, IoVector /*data*/, Durability /*durability*/) override {
        return resize(0);
    }
    Result<> flush() override { return resize(0); }
    Result<> resize(uint64_t /*size*/) override { invariant_failed("a scan writes", "", 0); }

    Blob bytes;
};

}  // namespace
}  // namespace vmfs::flash

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace vmfs;
    using namespace vmfs::flash;
    FuzzedLog log({data, size});
    for (size_t at = 0; at < size && size % 2 == 0; at += block_size) {
        const Bytes rest = Bytes(log.bytes).subspan(at);
        if (at < slots_start) mend_record(rest);
        if (text_of(rest).starts_with("VMFSFFRM")) mend_frame(rest);
    }
    if (const auto vault = Vault::decode(log.bytes))
        INVARIANT(Vault::decode(vault->encode()) == *vault &&
                  vault->warning().empty() != vault->dirty());
    const auto head = read_head(log);
    if (!head) return 0;
    const auto tail = scan_log(log, *head, 0);
    if (!tail) return 0;
    for (const Change& change : tail->changes) {
        if (change.slots() > 0)
            INVARIANT(tail->read(log, change.slot, Buffer(change.slots() * block_size).bytes()));
    }
    return 0;
}
