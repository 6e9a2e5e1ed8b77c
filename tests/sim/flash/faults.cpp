// SPDX-License-Identifier: GPL-2.0-or-later
#include "sim/flash/faults.h"

namespace vmfs::flash::sim {
namespace {

ConstBytes durable_block(SimFile& file, uint64_t offset) {
    static const Blob zeros(block_size);
    const auto& block = file.undo.contains(offset) ? file.undo[offset] : file.blocks[offset];
    return block ? ConstBytes(*block) : ConstBytes(zeros);
}

// A log cannot tell rot in its newest frames from a torn write, so this spares those.
std::string rot(Host& host, Random& random) {
    if (host.files.empty()) return "nothing to rot";
    const auto& [name, file] =
        *std::next(host.files.begin(), static_cast<ptrdiff_t>(random.below(host.files.size())));
    const auto label = Label::decode(durable_block(*file, 0));
    if (!label || file->size <= slots_start) return "nothing to rot";
    const uint64_t token = label->generation.token;
    Serial promised = 0;
    for (const uint64_t at : {label_size, label_size + block_size}) {
        const auto mark = Mark::decode(durable_block(*file, at));
        if (mark && mark->token == token) promised = std::max(promised, mark->promised);
    }
    std::vector<Slot> slots;
    for (Slot slot = 0; position_of(slot) < file->size; slot++) {
        const auto& block = file->blocks[position_of(slot)];
        const auto frame = block ? FrameHead::decode(*block, token, slot) : std::nullopt;
        if (frame && frame->last() > promised) {
            slot += frame->checksums.size();
        } else if (block) {
            slots.push_back(slot);
        }
    }
    for (int count = 0; count < 4 && !slots.empty(); count++) {
        auto& block = file->blocks[position_of(slots[random.below(slots.size())])];
        block = std::make_shared<SimFile::Block::element_type>(*block);
        block->at(random.below(64)) ^= 1 << random.below(8);
        file->rotten = true;
    }
    return "rot in " + name;
}

}  // namespace

void break_flash(Host& host) {
    host.flash_broken = true;
    for (const auto& [name, file] : std::exchange(host.files, {})) file->blocks.clear();
}

std::string inject_fault(Site& site, Host& likely) {
    Random& random = site.simulator.random();
    Host& host = random.one_in(3) ? likely : site.hosts[random.below(site.hosts.size())];
    site.lun.look(site.simulator);
    const auto act = [&]() -> std::string {
        switch (random.below(14)) {
            case 0:
                site.crash(host);
                return "crashes";
            case 1:
                site.kill(*host.daemon);
                return "loses its daemon";
            case 2:
                break_flash(host);
                return "loses its flash";
            case 3:
                host.lacks_network = true;
                return "loses the network";
            case 4:
                host.lacks_lun = true;
                return "loses the LUN";
            case 5:
                for (Program& program : site.programs) {
                    if (&program.host == &host && !program.dead && random.one_in(2))
                        program.freeze(random.between(1ms, 400ms));
                }
                return "freezes";
            case 6:
                site.lun.failing_requests += random.between(1, 3);
                return "sees the LUN fail requests";
            case 7:
            case 8:
                return rot(host, random);
            case 9:
                std::erase_if(host.files, [&](const auto&) { return random.one_in(2); });
                return "has logs deleted";
            case 10:
                host.flash_hangs_until = site.simulator.elapsed() + random.between(100ms, 800ms);
                return "has its flash hang";
            default:
                mend(site, host);
                return "is mended";
        }
    };
    return fmt::format("{} {}", host.name, act());
}

void mend(Site& site, Host& host) {
    host.flash_broken = host.lacks_lun = host.lacks_network = false;
    host.flash_hangs_until = {};
    site.start_daemon(host);
}

bool has_used_replica(Host& host) {
    return std::ranges::any_of(host.files, [](const auto& entry) {
        SimFile& file = *entry.second;
        const auto label = Label::decode(durable_block(file, 0));
        return label && label->replica && !file.rotten &&
               Mark::decode(durable_block(file, Mark{.count = 1}.position()));
    });
}

std::vector<Host*> hosts_with_copies(Site& site) {
    std::vector<Host*> found;
    for (const Copy& copy : site.lun.vault->copies()) {
        Host& host = *std::ranges::find(site.hosts, copy.host, &Host::name);
        const auto file = host.files.find(log_name(copy.id));
        if (file != host.files.end() && !file->second->rotten) found.push_back(&host);
    }
    return found;
}

}  // namespace vmfs::flash::sim
