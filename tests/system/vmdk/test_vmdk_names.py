"""What a descriptor may name, and what it may not."""

import json
import os

import pytest
from vmdk_disks import OURS, THREE_LINKS, create, info, io, link_info, refusal, three_links

from harness.paths import MiB
from harness.process import run, run_failing


def describe(path, *extents, kind="monolithicFlat"):
    path.write_text(f'CID=12345678\ncreateType="{kind}"\n' + "\n".join(extents))
    return path


def io_with(path, options, *commands):
    image = f"driver={OURS},file.filename={path},{options}"
    run("qemu-io", "--image-opts", *(w for each in commands for w in ("-c", each)), image)


def test_extents_outside_the_folder_need_leave(lab):
    secret = lab.dir / "secret"
    secret.write_bytes(b"\5" * 512)
    folder = lab.new_folder("vm")
    (folder / "link").symlink_to(secret)
    (folder / "up").symlink_to(lab.dir)
    for name in ("../secret", secret, "link", "up/secret"):
        disk = describe(folder / "d.vmdk", f'RW 1 FLAT "{name}" 0')
        assert "outside the descriptor's folder" in refusal(disk)
        assert "outside" in refusal(disk, f"allow={lab.dir}/sec")
        io_with(disk, f"allow={secret}", "read -P 5 0 512")
        io_with(disk, f"allow.0={lab.dir}/none,allow.1={lab.dir}", "read -P 5 0 512")


@pytest.mark.parametrize("name", ["null-co:", "file:data", "json:{}", "a, 'b' #%é\"\\.x"])
def test_no_name_is_a_protocol(lab, name):
    (lab.dir / name).write_bytes(b"\6" * 512)
    describe(lab.dir / "d.vmdk", f'RW 1 FLAT "{name}" 0')
    run("qemu-io", "-f", OURS, "-c", "read -P 6 0 512", "d.vmdk", cwd=lab.dir)

    io(create(lab.dir / name), "write -P 7 0 512")
    create(lab.dir / "delta.vmdk", options="subformat=vmfsSparse", parent=f"./{name}")
    run("qemu-io", "-f", OURS, "-c", "read -P 7 0 512", "delta.vmdk", cwd=lab.dir)


def test_a_pipe_is_neither_an_extent_nor_a_parent(lab):
    os.mkfifo(lab.dir / "pipe")
    assert "not a plain file" in refusal(describe(lab.dir / "a.vmdk", 'RW 1 FLAT "pipe" 0'))
    disk = describe(lab.dir / "b.vmdk", "RW 1 ZERO", "parentCID=1", "parentFileNameHint=pipe")
    assert "not a plain file" in refusal(disk)


@pytest.mark.parametrize(
    "kind, extent",
    [
        ("fullDevice", 'FLAT "{}" 0'),
        ("partitionedDevice", 'FLAT "{}" 0'),
        ("vmfsRaw", 'VMFSRAW "{}"'),
        ("vmfsRawDeviceMap", 'VMFSRDM "{}"'),
        ("vmfsPassthroughRawDeviceMap", 'VMFSRDM "{}"'),
    ],
)
def test_a_device_must_be_named_or_allowed(lab, kind, extent):
    device, folder = lab.dir / "device", lab.new_folder("vm")
    device.write_bytes(bytes(1024))
    disk = describe(folder / "d.vmdk", "RW 2 " + extent.format(device), kind=kind)
    assert "'device' option" in refusal(disk)
    io_with(disk, f"allow={device}", "write -P 1 0 512")
    describe(disk, "RW 2 " + extent.format(lab.dir / "on-another-host"), kind=kind)
    io_with(disk, f"device.filename={device}", "write -P 2 512 512")
    assert device.read_bytes() == b"\1" * 512 + b"\2" * 512


def test_access_is_enforced_and_hundreds_of_extents_open(lab):
    lines = []
    for number in range(300):
        (lab.dir / f"{number}").write_bytes(bytes([number % 256]) * 512)
        lines.append(f'{["RW", "RDONLY", "NOACCESS"][number % 3]} 1 FLAT "{number}" 0')
    disk = describe(lab.dir / "d.vmdk", *lines)
    io(disk, f"read -P {298 % 256} {298 * 512} 512", "write 0 512", "reopen -r", "reopen -w")
    assert "RDONLY" in refusal(disk, command="write 512 512")
    assert "NOACCESS" in refusal(disk, command="read 1024 512")


@pytest.mark.parametrize("hint", ["/vmfs/volumes/5f-1/vm/mid.vmdk", "C:\\My VMs\\mid.vmdk"])
def test_a_moved_folder_opens(lab, hint):
    top = three_links(lab.dir)[-1]
    top.write_text(top.read_text().replace('Hint="mid.vmdk"', f'Hint="{hint}"'))
    io(top, *THREE_LINKS)
    assert info(top)["backing-filename"] == "mid.vmdk"
    (lab.dir / "mid.vmdk").unlink()
    assert hint in refusal(top)


def test_a_changed_parent_is_refused(lab):
    base, mid, top = three_links(lab.dir)
    io(base, "write -P 1 1M 512")
    words = [base, mid, f"{link_info(base)['cid']:08x}", f"{link_info(mid)['parent-cid']:08x}"]
    for message in (refusal(top), refusal(mid, f"backing.file.filename={base}")):
        assert all(str(word) in message for word in words), message
    assert "read-only" in refusal(top, "check-parent-cid=off")
    image = f"driver={OURS},file.filename={top},check-parent-cid=off"
    run("qemu-io", "-r", "--image-opts", "-c", THREE_LINKS[1], image)


def test_cycles_and_long_chains_are_refused(lab):
    def link(number, parent):
        hint = [f"parentCID={0x12345678:x}", f"parentFileNameHint={parent}.vmdk"]
        return describe(lab.dir / f"{number}.vmdk", "RW 1 ZERO", *hint)

    assert "cycle" in refusal(link("a", "a"))
    describe(lab.dir / "0.vmdk", "RW 1 ZERO")
    chain = [link(number, number - 1) for number in range(1, 257)]
    io(chain[-2], "read -P 0 0 512")
    assert "more than 255 deltas" in refusal(chain[-1])


def test_a_flat_or_delta_file_names_its_descriptor(lab):
    three_links(lab.dir)
    assert f"descriptor, {lab.dir}/base.vmdk" in refusal(lab.dir / "base-flat.vmdk")
    assert f"descriptor, {lab.dir}/top.vmdk" in refusal(lab.dir / "top-delta.vmdk")


@pytest.mark.parametrize("cache", ["none", "writeback"])
def test_a_write_ends_change_tracking_and_keeps_the_rest(lab, cache):
    disk = create(lab.dir / "d.vmdk", options="subformat=vmfs")
    plain = disk.read_text().replace("UTF-8", "UTF-16") + "# é\n" * 99
    tracked = plain.replace("version=1", "version=3") + 'changeTrackPath="d-ctk.vmdk"\n'
    disk.write_text(tracked, encoding="utf-16")
    old = link_info(disk)["cid"]
    assert "tracking" not in io(disk, "read 0 512")
    done = run("qemu-io", "-f", OURS, "-t", cache, "-c", "write 0 512", disk)
    assert "change tracking is now off" in done.stderr
    new = link_info(disk)["cid"]
    assert new != old
    assert disk.read_text(encoding="utf-16") == plain.replace(f"{old:08x}", f"{new:08x}")


def test_a_delta_is_made_on_a_parent_that_needs_leave(lab):
    (data := lab.dir / "data").write_bytes(b"\5" * 1024)
    base = describe(lab.new_folder("vm") / "base.vmdk", f'RW 2 FLAT "{data}" 0')
    delta, make = base.with_name("delta.vmdk"), ["qemu-img", "create", "-f", OURS, "-F", OURS]
    assert "'allow'" in run_failing(*make, "-b", base, delta) and not delta.exists()
    options = {"driver": OURS, "allow": [str(data)], "file": {"filename": str(base)}}
    for words in (["-b", f"json:{json.dumps(options)}", delta], ["-u", "-b", base, delta, 1024]):
        run(*make, *words)
        assert b'parentFileNameHint="base.vmdk"' in delta.read_bytes()
        assert "'allow'" in refusal(delta)
        io_with(delta, f"allow={data}", "write -P 6 0 512", "read -P 5 512 512")
    assert data.read_bytes() == b"\5" * 1024


def test_a_parent_that_no_path_names_is_refused(lab):
    base, delta = create(lab.dir / "base.vmdk"), lab.dir / "delta.vmdk"
    part = {"driver": "raw", "size": base.stat().st_size, "file": {"filename": str(base)}}
    parent = "json:" + json.dumps({"driver": OURS, "file": part})
    message = run_failing("qemu-img", "create", "-f", OURS, "-F", OURS, "-b", parent, delta)
    assert "only by a path or a URL" in message and not delta.exists()


def test_a_file_that_is_cut_off_inside_its_tables_says_so_when_opened(lab):
    disk = create(lab.dir / "d.vmdk", "100G")
    os.truncate(disk, 10 * MiB)
    assert "cut short" in run("qemu-img", "info", "-f", OURS, disk).stderr


def test_a_lost_parent_of_its_childs_name_is_not_called_a_cycle(lab):
    base = create(lab.new_folder("template") / "disk.vmdk")
    clone = create(lab.new_folder("clone") / "disk.vmdk", parent=base)
    base.unlink()
    message = refusal(clone)
    assert f"{base}, is neither there nor beside it" in message and "cycle" not in message
