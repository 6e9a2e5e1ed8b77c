"""The harness itself, on QEMU's own drivers: its checks must be able to fail."""

import pytest

from harness.paths import MiB
from harness.process import HarnessError, run, run_failing, run_json
from harness.qemu import blockdev, virtio_blk, virtio_scsi


@pytest.mark.parametrize("kind", ["istgt", "tgt"])
def test_a_target_serves_each_lun_at_each_portal_after_a_restart(lab, kind):
    target = lab.target(kind, sizes=[8 * MiB, 16 * MiB], sector=4096, portals=2)
    lun = target.luns[1]
    run("qemu-io", "-f", "raw", "-c", "write -P 7 4k 4k", lun)
    target.restart()
    other = lun.through(target.portals[1])
    assert run_json("qemu-img", "info", "--output=json", other)["virtual-size"] == 16 * MiB
    assert lun.backing.read_bytes()[4096:8192] == bytes([7]) * 4096


@pytest.mark.parametrize("kind", ["istgt", "tgt"])
def test_a_target_with_chap_wants_the_password(lab, kind):
    url = str(lab.target(kind, chap=("user", "twelve-chars")).luns[0])
    run("qemu-img", "info", url.replace("//", "//user%twelve-chars@"))
    assert "log in" in run_failing("qemu-img", "info", url.replace("//", "//user%another-word@"))


def test_a_failed_io_command_is_an_error(lab):
    vm = lab.qemu(*blockdev(lab.lun("file").stock_options(), node_name="disk"))
    vm.io("disk", "write -P 1 0 4k")
    vm.io("disk", "read -P 1 0 4k")
    with pytest.raises(HarnessError, match="Pattern verification failed"):
        vm.io("disk", "read -P 2 0 4k")


def test_the_workload_survives_a_migration_and_notices_a_changed_byte(lab):
    first, second = lab.target("istgt", sizes=[MiB, 32 * MiB]).luns
    guest = lab.guest(
        *blockdev(first.stock_options(), node_name="first"),
        *blockdev(second.stock_options(), node_name="second"),
        *virtio_blk("first"),
        *virtio_scsi("second"),
    )
    guest.make_ext4("/dev/sda")
    assert "has_journal" in run("/sbin/dumpe2fs", "-h", second.backing).stdout
    load = guest.start_workload("/dev/vda", size=16384)
    load.advance()
    guest.migrate()
    assert load.finish() > 64
    load.check_file(first.backing)

    with first.backing.open("r+b") as file:
        changed = file.read(5001)[5000] ^ 1
        file.seek(5000)
        file.write(bytes([changed]))
    with pytest.raises(HarnessError, match="wrong data at 4096"):
        load.check()
