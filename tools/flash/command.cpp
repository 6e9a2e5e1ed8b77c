// SPDX-License-Identifier: GPL-2.0-or-later
#include "actions.h"
#include "commands.h"
#include "places.h"

namespace vmfs::tool::flashes {
namespace {

using Form = Parameter::Kind;

std::vector<Parameter> with_flash_options(std::vector<Parameter> parameters) {
    parameters.insert(
        parameters.end(),
        {{Form::option, "--config", "The host's configuration (default: flash.conf in the folder)"},
         {Form::option, "--lun", "How this host reaches a volume; may be repeated"},
         {Form::option, "--storage-daemon",
          "The qemu-storage-daemon that replays (default: the one that came with vmfsctl)"},
         {Form::option, "--stall-ms",
          "End a replay that gets no further for this long (default: 120000)"}});
    return with_lun_options(std::move(parameters));
}

const bool flash_added = add_command({
    .name = "flash",
    .summary = "Serve, show and replay the logs of flash caches",
    .example = "vmfsctl flash status /mnt/flash",
    .subcommands =
        {
            {"serve", "Keep other hosts' writes, and replay those of hosts that die",
             "vmfsctl flash serve /mnt/flash",
             with_flash_options(
                 {{Form::operand, "FOLDER", "The folder on this host's flash"},
                  {Form::option, "--listen",
                   "The host[:port] to listen on (default: 127.0.0.1:7461)"},
                  {Form::option, "--allow",
                   "A file or folder of vaults, images and extents that are not on a volume; may "
                   "be repeated"},
                  {Form::option, "--replica-size",
                   "The most that all replicas take (default: half of dir-size, or 32G)"},
                  {Form::option, "--host-name", "What vaults and messages call this host"},
                  {Form::option, "--tls-key", "The file that holds the key that all hosts share"},
                  {Form::option, "--tls-certs",
                   "A folder with ca-cert.pem, cert.pem and key.pem"}}),
             run_flash_serve},
            {"status", "Show the logs in a folder, or a disk's vault",
             "vmfsctl flash status /mnt/flash",
             with_flash_options({{Form::operand, "PLACE", "A folder, a disk's URL or a vault file"},
                                 {Form::flag, "--json", "Print JSON"}}),
             run_flash_status},
            {"replay", "Write what a folder's logs hold to their disks",
             "vmfsctl flash replay /mnt/flash",
             with_flash_options({{Form::operand, "FOLDER", "A folder of logs, or one log in it"}}),
             run_flash_replay},
            {"accept-loss", "Give up a disk's cached writes, when no copy of them is left",
             "vmfsctl flash accept-loss --force 'vmfs:LUN#/vm1/disk.vmdk'",
             with_flash_options(
                 {{Form::operand, "DISK", "A disk's URL, or its vault file"},
                  {Form::flag, "--force", "Do it; without this, only say how much"}}),
             run_flash_accept_loss},
            {"accept-move",
             "Let a vault file's waiting writes go to a disk that was moved to other storage",
             "vmfsctl flash accept-move /var/lib/vms/disk.vault",
             {{Form::operand, "VAULT", "The disk's vault file"}},
             run_flash_accept_move},
            {"key",
             "Make a key for the links between hosts",
             "vmfsctl flash key /etc/vmfs-flash.key",
             {{Form::operand, "FILE", "The new file, to be copied to every host"}},
             run_flash_key},
        },
});

}  // namespace
}  // namespace vmfs::tool::flashes
