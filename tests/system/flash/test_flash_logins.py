"""The daemon's way to a LUN changes while it runs."""

import shutil
import time

import pytest
from flash_rig import Rig

from harness.paths import BIN

OLD, NEW = "the-old-password", "the-new-password"


@pytest.mark.parametrize("what", ["password", "section"])
def test_the_daemon_replays_with_a_login_that_changed_after_it_started(lab, what):
    rig = Rig(lab, hosts=2)
    a, b = rig.hosts
    # The owner uses the volume's file, and the peer a target that serves the same file.
    target = lab.target("istgt", images=[rig.volume.lun.backing], chap=("peer", OLD))
    array = lab.array(target, portals=2)
    password, config = lab.dir / "password", b.dir / "flash.conf"
    password.write_text(OLD + "\n")
    own_way = f"url = {array.lun()}?user=peer\npassword-file = {password}"
    config.write_text(config.read_text().replace(f"url = {rig.volume.lun}", own_way))
    b.serve("--storage-daemon", BIN / "qemu-storage-daemon")
    vm = rig.dirty_vm(a, peers=1)

    target.chap = ("peer", NEW)
    if what == "password":
        password.write_text(NEW + "\n")
    else:
        (other := lab.dir / "other").write_text(NEW + "\n")
        text = config.read_text().replace(*array.addresses)
        config.write_text(text.replace(str(password), f"{other}\nio-timeout-ms = 20000"))
        array.portals[0].is_reachable = False
    target.restart()
    time.sleep(2)

    vm.kill()
    shutil.rmtree(a.dir)
    b.daemon.wait_for_output("replayed")
    rig.check_disk()
