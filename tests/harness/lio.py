"""Linux's own iSCSI target, LIO, in a guest: lab.target("lio").

It has COMPARE AND WRITE, UNMAP, persistent reservations and ALUA. Each portal is a port group of
its own. It is slow, and a restart boots the guest again.
"""

from .guest import Guest
from .qemu import blockdev, virtio_blk
from .targets import Target

ALUA_STATES = {"optimized": 0, "non-optimized": 1, "standby": 2, "unavailable": 3}
CONFIG = "/sys/kernel/config/target"
FIRST_PORT = 3260


class Lio(Target):
    def start(self) -> None:
        forwards = "".join(
            f",hostfwd=tcp:{portal}-:{port}" for port, portal in enumerate(self.portals, FIRST_PORT)
        )
        words = ["-netdev", f"user,id=net,restrict=on,ipv6=off{forwards}"]
        words += ["-device", "virtio-net-pci,netdev=net,romfile="]
        sectors = {"logical_block_size": self.sector, "physical_block_size": self.sector}
        for lun in self.luns:
            node = f"lun{lun.number}"
            file = {"driver": "file", "filename": str(lun.backing), "locking": "off"}
            words += blockdev(file, node_name=node, discard="unmap") + virtio_blk(node, **sectors)
        self.guest = Guest(self._spawn, self._new_folder, words, memory_mib=256, cpus=1)
        self.process = self.guest.vm.process
        self.guest.sh(
            "mkdir -p /etc/target/pr /var/target/pr\n"
            "modprobe -a target_core_iblock iscsi_target_mod\n"
            "mount -t configfs none /sys/kernel/config"
        )
        for lun in self.luns:
            self._add_device(lun.number)
        for group in range(1, len(self.portals) + 1):
            self._add_port_group(group)
        self.guest.sh("ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up")

    def set_alua(self, portal: int, state: str) -> None:
        """Gives the portal of this index one of ALUA_STATES, for every LUN."""
        files = f"{CONFIG}/core/iblock_0/*/alua/group{portal + 1}/alua_access_state"
        self.guest.sh(f"for file in {files}; do echo {ALUA_STATES[state]} >$file; done")

    def registrations(self, number: int) -> int:
        """How many sessions, present or past, have a persistent reservation key on this LUN."""
        listing = f"{CONFIG}/core/iblock_0/disk{number}/pr/res_pr_registered_i_pts"
        return self.guest.sh(f"cat {listing}").count("Key:")

    def _add_device(self, number: int) -> None:
        device = f"{CONFIG}/core/iblock_0/disk{number}"
        self.guest.sh(
            f"mkdir -p {device}; cd {device}\n"
            f"echo udev_path=/dev/vd{chr(ord('a') + number)} >control\n"
            f"echo {self.ports[0]}{number:03} >wwn/vpd_unit_serial\n"
            "echo 1 >enable; echo 1 >attrib/emulate_tpu; echo 1 >attrib/emulate_tpws"
        )

    def _add_port_group(self, group: int) -> None:
        folder = f"{CONFIG}/iscsi/{self.iqn}/tpgt_{group}"
        lines = [f"mkdir -p {folder}/np/0.0.0.0:{FIRST_PORT + group - 1}", f"cd {folder}"]
        for lun in self.luns:
            device, unit = f"{CONFIG}/core/iblock_0/disk{lun.number}", f"lun/lun_{lun.number}"
            lines += [
                f"mkdir {unit} {device}/alua/group{group}; ln -s {device} {unit}/disk",
                f"echo {group} >{device}/alua/group{group}/tg_pt_gp_id",
                f"echo 0 >{device}/alua/group{group}/nonop_delay_msecs",
                f"echo group{group} >{unit}/alua_tg_pt_gp",
            ]
        settings: dict[str, object] = {
            "attrib/generate_node_acls": 1,
            "attrib/cache_dynamic_acls": 1,
            "attrib/demo_mode_write_protect": 0,
            "attrib/authentication": int(self.chap is not None),
        }
        if self.chap:
            settings["auth/userid"], settings["auth/password"] = self.chap
        settings["enable"] = 1
        lines += [f"echo -n {value} >{file}" for file, value in settings.items()]
        self.guest.sh("\n".join(lines))
