"""Making, writing and reading VMDKs with each of the three readers."""

import pyvmdk

from harness.paths import MiB
from harness.process import run, run_failing, run_json

OURS = "vmdk-chain"
STOCK = "vmdk"
FLAT = ["monolithicFlat", "twoGbMaxExtentFlat", "vmfs", "vmfsThin"]
SPARSE = ["monolithicSparse", "twoGbMaxExtentSparse", "vmfsSparse"]


def create(path, size=8 * MiB, options=None, parent=None, driver=OURS):
    words = ["-o", options] if options else []
    words += ["-b", parent, "-F", driver, path] if parent else [path, size]
    run("qemu-img", "create", "-f", driver, *words)
    return path


def commands_of(commands):
    return [word for command in commands for word in ("-c", command)]


def io(path, *commands, driver=OURS):
    done = run("qemu-io", "-f", driver, "-t", "unsafe", "-d", "unmap", *commands_of(commands), path)
    assert "failed" not in done.stdout, done.stdout
    return done.stdout + done.stderr


def guest_io(vm, *commands):
    for command in commands:
        vm.io("-d /machine/peripheral/disk-device/virtio-backend", command)


def refusal(path, *options, command="read 0 512", **popen):
    """What qemu-io prints when it cannot open the disk or do the command."""
    image = ",".join([f"driver={OURS}", f"file.filename={path}", *options])
    return run_failing("qemu-io", "--image-opts", "-c", command, image, **popen)


def same(path, raw, driver=OURS):
    run("qemu-img", "compare", "-f", driver, "-F", "raw", path, raw)


def info(path):
    return run_json("qemu-img", "info", "-U", "-f", OURS, "--output=json", path)


def link_info(path):
    return info(path)["format-specific"]["data"]


def check(path):
    run("qemu-img", "check", "-f", OURS, path)


def libvmdk_reads(paths, offset, length):
    """`paths` is a chain, from the base up."""
    handles = []
    for path in paths:
        handle = pyvmdk.handle()
        handle.open(str(path))
        handle.open_extent_data_files()
        if handles:
            handle.set_parent(handles[-1])
        handles.append(handle)
    return handles[-1].read_buffer_at_offset(length, offset)


def three_links(folder, subformat="vmfs"):
    """Sector 0 holds 3, and the sectors at 1, 2 and 3 MiB hold 1, 2 and 3."""
    paths = [folder / name for name in ("base.vmdk", "mid.vmdk", "top.vmdk")]
    for number, path in enumerate(paths, 1):
        if number == 1:
            create(path, options=f"subformat={subformat},adapter_type=buslogic")
        else:
            create(path, parent=paths[number - 2].name)
        io(path, f"write -P {number} 0 512", f"write -P {number} {number}M 512")
    return paths


THREE_LINKS = ["read -P 3 0 512", "read -P 1 1M 512", "read -P 2 2M 512", "read -P 3 3M 512"]
