"""A volume that an earlier release stored opens whole. make_volume_fixture.py made it."""

import lzma
from pathlib import Path

from harness.paths import KiB
from harness.volume import Volume


def test_a_version_1_volume_opens_with_its_snapshot_bitmap_and_dead_member(lab):
    lun = lab.lun("file")
    lun.backing.write_bytes(
        lzma.decompress((Path(__file__).parent / "fixtures/volume-1.xz").read_bytes())
    )
    volume = Volume(lun, 200)
    volume.check()
    assert [member["name"] for member in volume.report("members")] == ["vm2"]
    volume.io("/vm2/crashed.raw", "read -P 4 5M 4k", "read -P 0 0 5M")
    volume.io("/vm1/inline", "read -P 7 0 900")
    volume.io("/vm1/sub-blocks", "read -P 7 0 20000")
    volume.io("/vm1/snapshot.raw", "read -P 1 0 64k", "read -P 2 7G 4k", "write -P 9 0 64k")
    volume.io(
        "/vm1/disk.raw", "read -P 1 0 4k", "read -P 3 4k 4k", "read -P 1 8k 56k", "read -P 2 7G 4k"
    )
    vm = lab.qemu(*volume.blockdev("/vm1/disk.raw"))
    (bitmap,) = vm.qmp("query-named-block-nodes")[0]["dirty-bitmaps"]
    assert (bitmap["name"], bitmap["count"]) == ("nightly", 64 * KiB)
    vm.quit()
    volume.check()
