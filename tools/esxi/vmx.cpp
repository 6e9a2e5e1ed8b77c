// SPDX-License-Identifier: GPL-2.0-or-later
#include "vmx.h"

#include <algorithm>
#include <map>
#include <tuple>

#include "base/text.h"
#include "vmdk/encoding.h"

namespace vmfs::tool {
namespace {

std::string_view without_blanks(std::string_view text) {
    // Web pages and word processors put no-break spaces into what is pasted from them.
    for (size_t before = 0; before != text.size();) {
        before = text.size();
        for (const std::string_view blank : {" ", "\t", "\x1a", "\xc2\xa0"}) {
            if (text.starts_with(blank)) text.remove_prefix(blank.size());
            if (text.ends_with(blank)) text.remove_suffix(blank.size());
        }
    }
    return text;
}

// What follows the equals sign, less its quotes and any comment.
std::optional<std::string> value_in(std::string_view text) {
    text = without_blanks(text);
    if (!text.starts_with('"')) {
        const std::string_view bare = without_blanks(text.substr(0, text.find('#')));
        if (bare.find('"') != std::string_view::npos) return std::nullopt;
        return vmdk::unescape(bare);
    }
    const size_t end = text.find('"', 1);
    if (end == std::string_view::npos) return std::nullopt;
    const std::string_view rest = without_blanks(text.substr(end + 1));
    if (!rest.empty() && !rest.starts_with('#')) return std::nullopt;
    return vmdk::unescape(text.substr(1, end - 1));
}

class VmxSettings {
public:
    struct Setting {
        std::string value;
        size_t line = 0;
        size_t contradicted_in = 0;  // a later line with another value
    };

    Result<> parse(std::string_view file) {
        const auto envelope = vmdk::Envelope::of(file);
        const size_t end = envelope.text_size(file);
        if (file.find_first_not_of('\0', end) != std::string_view::npos) {
            return fail(Code::corrupt, "it is not text: it has a NUL at byte {}", end);
        }
        std::optional<std::string> text(file.substr(0, end).substr(envelope.mark.size()));
        if (!envelope.wide.empty()) text = vmdk::to_utf8(*text, envelope.wide);
        if (!text) return fail(Code::corrupt, "it is not valid {}", envelope.wide);

        size_t number = 1;
        for (std::string_view rest = *text; !rest.empty(); ++number) {
            const std::string_view line = rest.substr(0, rest.find_first_of("\r\n"));
            TRY(add_line(without_blanks(line), number));
            rest.remove_prefix(line.size());
            rest.remove_prefix(rest.starts_with("\r\n") ? 2 : std::min<size_t>(rest.size(), 1));
        }
        // An editor that saved it as Unicode has left the old declaration in place.
        if (envelope.mark.empty() && envelope.wide.empty()) encoding_ = TRY(get(".encoding"));
        return {};
    }

    [[nodiscard]] const std::map<std::string, Setting>& all() const { return settings_; }

    // By its key in lower case. Empty if there is none.
    [[nodiscard]] Result<std::string> get(const std::string& key) const {
        const auto found = settings_.find(key);
        if (found == settings_.end()) return "";
        if (found->second.contradicted_in != 0) {
            return fail(Code::corrupt, "lines {} and {} give {} different values",
                        found->second.line, found->second.contradicted_in, printable(key));
        }
        return found->second.value;
    }

    [[nodiscard]] Result<std::string> word(const std::string& key) const {
        return vmdk::lower_case(without_blanks(TRY(get(key))));
    }

    [[nodiscard]] Result<bool> flag(const std::string& key, bool otherwise) const {
        const std::string value = TRY(word(key));
        if (value.empty()) return otherwise;
        if (value == "true" || value == "yes" || value == "1") return true;
        if (value == "false" || value == "no" || value == "0") return false;
        return fail(Code::corrupt, "line {}: '{}' is neither TRUE nor FALSE",
                    settings_.at(key).line, printable(value));
    }

    [[nodiscard]] Result<std::vector<std::string>> spellings(const std::string& key) const {
        const std::string saved = TRY(get(key));
        const auto decoded = vmdk::to_utf8(saved, encoding_);
        if (!decoded || *decoded == saved) return std::vector{saved};
        return std::vector{*decoded, saved};
    }

private:
    Result<> add_line(std::string_view line, size_t number) {
        if (line.empty() || line.starts_with('#')) return {};
        const size_t equals = line.find('=');
        const std::string key = vmdk::lower_case(without_blanks(line.substr(0, equals)));
        const auto value =
            equals == std::string_view::npos ? std::nullopt : value_in(line.substr(equals + 1));
        const bool plain_key = !key.empty() && std::all_of(key.begin(), key.end(), [](char letter) {
            return letter > ' ' && letter <= '~' && letter != '"';
        });
        if (!plain_key || !value) {
            return fail(Code::corrupt, "line {} is not of the form key = \"value\": {}", number,
                        printable(line.substr(0, 80)));
        }
        Setting& setting = settings_.try_emplace(key, Setting{*value, number}).first->second;
        if (setting.value != *value) setting.contradicted_in = number;
        return {};
    }

    std::map<std::string, Setting> settings_;
    std::string encoding_;
};

// A bus's place in the usual order of booting, a controller and a unit.
using SlotOrder = std::tuple<size_t, uint64_t, uint64_t>;

std::optional<SlotOrder> order_of_slot(std::string_view slot) {
    size_t rank = 0;
    for (const std::string_view bus : {"scsi", "nvme", "sata", "ide"}) {
        const size_t colon = slot.find(':');
        ++rank;
        if (!slot.starts_with(bus) || colon == std::string_view::npos) continue;
        const auto controller = parse_decimal(slot.substr(bus.size(), colon - bus.size()));
        const auto unit = parse_decimal(slot.substr(colon + 1));
        if (controller && unit) return SlotOrder{rank, *controller, *unit};
    }
    return std::nullopt;
}

Result<std::optional<VmxDisk>> disk_in_slot(const VmxSettings& settings, const std::string& slot) {
    const std::string controller = slot.substr(0, slot.find(':'));
    if (!TRY(settings.flag(slot + ".present", false)) ||
        !TRY(settings.flag(controller + ".present", true))) {
        return std::nullopt;
    }
    const std::string type = TRY(settings.word(slot + ".devicetype"));
    const std::string name = TRY(settings.word(slot + ".filename"));
    if (!type.empty() && !type.ends_with("disk") && !name.ends_with(".vmdk")) return std::nullopt;
    if (name.empty()) return fail(Code::corrupt, "disk {} has no fileName", slot);
    const std::string bus_sharing = TRY(settings.word(controller + ".sharedbus"));
    return VmxDisk{.slot = slot,
                   .file = TRY(settings.spellings(slot + ".filename")),
                   .nonpersistent = TRY(settings.word(slot + ".mode")).ends_with("nonpersistent"),
                   .shared = TRY(settings.word(slot + ".sharing")) == "multi-writer" ||
                             bus_sharing == "virtual" || bus_sharing == "physical"};
}

}  // namespace

Result<Vmx> parse_vmx(std::string_view file) {
    VmxSettings settings;
    TRY(settings.parse(file));
    if (settings.all().empty()) return fail(Code::corrupt, "it has no settings");
    // A VM with a virtual TPM has a key safe too, but its settings stay readable.
    if (settings.all().contains("encryption.keysafe") &&
        !settings.all().contains("config.version")) {
        return fail(Code::unsupported, "the VM is encrypted; decrypt it in vSphere first");
    }
    std::map<SlotOrder, std::string> slots;
    for (const auto& [key, setting] : settings.all()) {
        const std::string slot = key.substr(0, key.find('.'));
        if (const auto order = order_of_slot(slot)) slots.emplace(*order, slot);
    }
    const std::string firmware = TRY(settings.word("firmware"));
    if (!firmware.empty() && firmware != "bios" && firmware != "efi") {
        return fail(Code::unsupported, "the firmware '{}' is neither bios nor efi",
                    printable(firmware));
    }
    Vmx vmx{.name = TRY(settings.spellings("displayname")).front(),
            .efi = firmware == "efi",
            .suspended = !TRY(settings.get("checkpoint.vmstate")).empty()};
    for (const auto& [order, slot] : slots) {
        if (auto disk = TRY(disk_in_slot(settings, slot))) vmx.disks.push_back(std::move(*disk));
    }
    return vmx;
}

}  // namespace vmfs::tool
