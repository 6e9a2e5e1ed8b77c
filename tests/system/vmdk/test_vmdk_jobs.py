"""Snapshots, block jobs, qemu-img's commands and migration, on chains of local files."""

import pytest
from vmdk_disks import OURS, STOCK, THREE_LINKS
from vmdk_disks import check, create, guest_io, info, io, link_info, refusal, three_links

from harness.paths import MiB
from harness.process import run, run_json
from harness.qemu import blockdev, migrate, virtio_blk
from harness.qmp import QmpError

BASES = ["vmfs", "monolithicSparse"]


def node(path, name="disk", **more):
    file = {"driver": "file", "filename": str(path)}
    return {"driver": OURS, "node-name": name, "file": file, **more}


def start(lab, top, iothread=False):
    thread = ["-object", "iothread,id=thread"] if iothread else []
    device = virtio_blk("disk", **({"iothread": "thread"} if iothread else {}))
    return lab.qemu(*thread, *blockdev(node(top)), *device)


def node_of(vm, path):
    (name,) = [
        each["node-name"]
        for each in vm.qmp("query-named-block-nodes", flat=True)
        if each["drv"] == OURS and each["file"] == str(path)
    ]
    return name


def finish(vm, pivot=False):
    if pivot:
        vm.qmp.event("BLOCK_JOB_READY")
        guest_io(vm, "write -P 4 4M 512")
        vm.qmp("job-complete", id="job")
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]


def both_read(path, *commands):
    check(path)
    for driver in (OURS, STOCK):
        io(path, *commands, driver=driver)


@pytest.mark.parametrize("iothread", [False, True])
def test_live_snapshots_then_commits(lab, iothread):
    base, mid, top = three_links(lab.dir)
    vm = start(lab, top, iothread)
    for number, below in ((5, "disk"), (6, "s5")):
        new = {"snapshot_file": str(lab.dir / f"{number}.vmdk"), "snapshot_node_name": f"s{number}"}
        vm.qmp("blockdev-snapshot-sync", node_name=below, format=OURS, **new)
        guest_io(vm, f"write -P {number} {number}M 512", *THREE_LINKS)
    vm.qmp("block-commit", device="s6", job_id="job", top_node="s5")
    finish(vm)
    guest_io(vm, "read -P 5 5M 512", *THREE_LINKS)
    vm.quit()
    assert info(lab.dir / "6.vmdk")["backing-filename"] == "base.vmdk"
    both_read(lab.dir / "6.vmdk", "read -P 5 5M 512", "read -P 6 6M 512", *THREE_LINKS)


def test_an_overlay_made_before_the_parents_first_write_follows_it(lab):
    base, overlay = create(lab.dir / "base.vmdk"), lab.dir / "new.vmdk"
    vm = start(lab, base)
    overlay.touch()
    vm.qmp("blockdev-add", driver="file", node_name="new-file", filename=str(overlay))
    options = {"driver": OURS, "file": "new-file", "size": 8 * MiB, "backing-file": str(base)}
    vm.qmp("blockdev-create", job_id="job", options=options)
    vm.qmp.event("JOB_STATUS_CHANGE", status="concluded")
    assert "error" not in vm.qmp("query-jobs")[0]
    guest_io(vm, "write -P 1 0 1024")
    vm.qmp("blockdev-add", driver=OURS, node_name="new", file="new-file", backing=None)
    vm.qmp("blockdev-snapshot", node="disk", overlay="new")
    guest_io(vm, "write -P 2 0 512")
    vm.quit()
    both_read(overlay, "read -P 2 0 512", "read -P 1 512 512")


def test_an_explicit_parent_is_checked(lab):
    base, mid, top = three_links(lab.dir)
    vm = lab.qemu(*blockdev(node(base, "base", **{"read-only": True})))
    with pytest.raises(QmpError, match="needs a parent with CID"):
        vm.qmp("blockdev-add", node(top, backing="base"))
    vm.qmp("blockdev-add", node(top, "stranger", backing=None))
    with pytest.raises(QmpError, match="needs a parent with CID"):
        vm.qmp("blockdev-snapshot", node="base", overlay="stranger")
    vm.qmp("blockdev-add", node(mid, backing="base", **{"table-cache-size": MiB}))
    vm.io("disk", "read -P 1 1M 512")
    new = {"snapshot_file": str(lab.dir / "new.vmdk"), "snapshot_node_name": "new"}
    vm.qmp("blockdev-snapshot-sync", node_name="disk", format=OURS, **new)
    vm.quit()
    io(lab.dir / "new.vmdk", "read -P 2 2M 512")


@pytest.mark.parametrize("subformat", BASES)
def test_active_commit(lab, subformat):
    base, mid, top = three_links(lab.dir, subformat)
    vm = start(lab, top)
    vm.qmp("block-commit", device="disk", job_id="job")
    finish(vm, pivot=True)
    guest_io(vm, "write -P 5 5M 512")
    vm.quit()
    both_read(base, "read -P 4 4M 512", "read -P 5 5M 512", *THREE_LINKS)


def test_a_crash_in_a_commit_leaves_the_chain_usable(lab):
    base, mid, top = three_links(lab.dir)
    sibling = create(lab.dir / "sibling.vmdk", parent=base.name)
    vm = start(lab, top)
    vm.qmp("block-commit", device="disk", job_id="job")
    vm.qmp.event("BLOCK_JOB_READY")
    guest_io(vm, "write -P 4 4M 512", "flush")
    vm.kill()
    io(top, "read -P 4 4M 512", *THREE_LINKS)
    assert "needs a parent with CID" in refusal(sibling)


@pytest.mark.parametrize("iothread", [False, True])
@pytest.mark.parametrize("subformat", BASES)
def test_stream(lab, subformat, iothread):
    base, mid, top = three_links(lab.dir, subformat)
    cid = link_info(top)["cid"]
    vm = start(lab, top, iothread)
    named = {"base_node": node_of(vm, base), "backing_file": "./base.vmdk"}
    vm.qmp("block-stream", device="disk", job_id="job", **named)
    finish(vm)
    assert link_info(top)["parent-cid"] == link_info(base)["cid"]
    vm.qmp("block-stream", device="disk", job_id="job")
    finish(vm)
    guest_io(vm, *THREE_LINKS)
    vm.quit()
    base.unlink()
    both_read(top, *THREE_LINKS)
    assert link_info(top)["cid"] == cid and b"buslogic" in top.read_bytes()


@pytest.mark.parametrize("sync", ["full", "top"])
def test_mirror(lab, sync):
    base, mid, top = three_links(lab.dir, "monolithicSparse")
    io(top, "write -z 1M 512")
    copy = create(lab.dir / "copy.vmdk", parent=mid.name if sync == "top" else None)
    vm = start(lab, top)
    vm.qmp("blockdev-add", node(copy, "copy"))
    vm.qmp("blockdev-mirror", device="disk", target="copy", sync=sync, job_id="job")
    finish(vm, pivot=True)
    vm.quit()
    both_read(copy, "read -P 0 1M 512", "read -P 4 4M 512", *THREE_LINKS[2:])


@pytest.mark.parametrize("subformat", BASES)
def test_qemu_img_commit_empties_a_link_and_keeps_its_children(lab, subformat):
    base, mid, top = three_links(lab.dir, subformat)
    run("qemu-img", "commit", "-f", OURS, mid)
    both_read(base, "read -P 2 0 512", "read -P 2 2M 512")
    both_read(top, *THREE_LINKS)
    assert link_info(mid)["parent-cid"] == link_info(base)["cid"]
    runs = run_json("qemu-img", "map", "-f", OURS, "--output=json", top)
    depths = {each["start"] // MiB: each["depth"] for each in reversed(runs) if each["data"]}
    assert depths == {0: 0, 1: 2, 2: 2, 3: 0}


@pytest.mark.parametrize("subformat", BASES)
def test_qemu_img_rebase(lab, subformat):
    base, mid, top = three_links(lab.dir, subformat)
    run("qemu-img", "rebase", "-f", OURS, "-b", base.name, "-F", OURS, top)
    mid.unlink()
    both_read(top, *THREE_LINKS)
    base.rename(lab.dir / "renamed.vmdk")
    run("qemu-img", "rebase", "-u", "-f", OURS, "-b", "renamed.vmdk", "-F", OURS, top)
    both_read(top, *THREE_LINKS)
    run("qemu-img", "rebase", "-f", OURS, "-b", "", top)
    assert "backing-filename" not in info(top)
    both_read(top, *THREE_LINKS)


@pytest.mark.parametrize("subformat", BASES)
def test_migration_hands_over_tables_and_size(lab, subformat):
    top = three_links(lab.dir, subformat)[-1]
    source = start(lab, top)
    destination = source.successor()
    destination.io("disk", "read -P 0 4M 512")
    guest_io(source, "write -P 4 4M 512")
    source.qmp("block_resize", node_name="disk", size=100 * MiB)
    migrate(source, destination)
    guest_io(destination, "write -P 5 99M 512", "read -P 4 4M 512", *THREE_LINKS)
    source.quit()
    destination.quit()
    both_read(top, "read -P 4 4M 512", "read -P 5 99M 512", *THREE_LINKS)
