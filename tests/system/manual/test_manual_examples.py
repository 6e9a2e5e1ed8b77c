"""The manual's examples, run as they are printed, with the lab's addresses in place of theirs."""

import json
import os
import re
import shlex
import subprocess
from functools import cache

import pytest

from harness.flash import wait_for_policy
from harness.paths import BIN, ROOT, GiB, MiB
from harness.process import free_port, run, wait_for
from harness.qemu import blockdev
from harness.volume import Volume
from ship.pages import blocks
from system.esxi import vms, vmware

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
VMS = "iscsi://san1/iqn.2001-05.com.example:vms/0"


def block(page, mark):
    (found,) = [each for each in blocks(page, "[a-z]*") if mark in each]
    return found


def inline(page, mark):
    (found,) = re.findall(
        rf"`([^`\n]*{re.escape(mark)}[^`\n]*)`", (ROOT / "docs" / page).read_text()
    )
    return found


def swapped(text, swaps):
    for old, new in swaps.items():
        assert old in text, old
        text = text.replace(old, str(new))
    return text


def shell(lab, script):
    return run("bash", "-euc", script, cwd=lab.dir, env=ENVIRONMENT).stdout


def starts(lab, script):
    """The script ends with a QEMU, which is told to quit once it has started."""
    shell(lab, script.rstrip() + " -accel qtest -display none -nodefaults -monitor stdio <<<quit")


def commands(text):
    decoder, found = json.JSONDecoder(), []
    while text := text.lstrip():
        command, end = decoder.raw_decode(text)
        found.append((command["execute"], command.get("arguments", {})))
        text = text[end:]
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.M) if anchor else []
        names = [re.sub(r"[^\w\- ]", "", each).lower().replace(" ", "-") for each in headings]
        assert not anchor or anchor in names, f"{target}#{anchor}"


@cache
def help_of(*words):
    return run("vmfsctl", *words, "--help").stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_vmfsctl_has_each_command_and_flag_that_is_shown(page):
    for line in re.findall(r"(?:^|`|\$ |; )vmfsctl ([a-z][^`\n;|#]*)", page.read_text(), re.M):
        words = line.replace("[", " ").replace("]", " ").split()
        assert re.search(rf"^ +{words[0]} ", help_of(), re.M), line
        depth = (
            2
            if words[1:]
            and re.search(rf"^  {re.escape(words[1])} ", help_of(words[0]), re.M)
            and words[1].isalpha()
            and words[1].islower()
            else 1
        )
        for flag in (word for word in words if re.fullmatch(r"--?[a-z][a-z-]*", word)):
            assert flag in re.split(r"[\s,]+", help_of(*words[:depth])), line


def test_the_readme(lab):
    starts(lab, swapped(block("../README.md", "vmfsctl format"), {VMS: lab.lun("istgt")}))


def test_the_quick_start_from_format_to_migration(lab):
    target = lab.target("istgt", portals=2, chap=("kvm", "twelve-chars"))
    (lab.dir / "san.password").write_text("twelve-chars\n")
    run("qemu-img", "create", lab.dir / "debian.raw", "8M")
    run("qemu-img", "create", "-f", "qcow2", lab.dir / "debian.qcow2", "8M")
    steps = blocks("quick-start.md")[1:]
    address = f"tcp:127.0.0.1:{free_port()}"
    swaps = {
        "iscsi://san-a/iqn.2001-05.com.example:vms/0": target.luns[0],
        "san-b": target.portals[1],
        "$HOME": lab.dir,
        "-accel kvm -m 2G -vnc localhost:1": "-accel qtest -m 16 -display none",
        "tcp:kvm2:4444": address,
    }
    names, *preparation, vm1, locks, incoming = swapped("\0".join(steps), swaps).split("\0")
    assert "locking:" in shell(lab, names + "".join(preparation))

    def host(command):
        log = lab.new_folder("host") / "output"
        words = ["bash", "-euc", names + vm1.replace("qemu-system", "exec qemu-system") + command]
        with log.open("w") as output:
            process = subprocess.Popen(
                words,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                text=True,
                env=ENVIRONMENT,
            )
        lab.enter_context(process)
        lab.callback(process.kill)

        def answers(line, words):
            print(line, file=process.stdin, flush=True)
            return words in log.read_text()

        return lambda line, words: wait_for(lambda: answers(line, words), words, interval=0.2)

    first = host("vm1")
    first("info vmfs-cluster", "lock exclusive")
    assert "/vm1/disk.raw" in shell(lab, names + locks)
    second = host(incoming)
    second("info vmfs-cluster", "lock none")
    first(f"migrate {address}", "")
    first("info migrate", "completed")
    second("info vmfs-cluster", "lock exclusive")


def test_the_pages_of_the_volume(lab):
    shell(lab, block("vmfsctl.md", "truncate"))
    image = lab.dir / "vms.img"
    here = {"/srv/vms.img": image}
    shell(lab, block("snapshots.md", "vmfsctl revert"))
    shell(lab, swapped(block("driver.md", "preallocation=full"), here))
    shell(lab, swapped(block("driver.md", "-f qcow2"), here))
    option = swapped(block("driver.md", "path=/vm1/disk.raw"), {VMS: image})

    volume = Volume.format(lab.lun("file"))
    for name in ("system.raw", "data-flat.vmdk", "monday/empty"):
        volume.create(f"/vm1/{name}", MiB)
    vm = lab.qemu(
        *shlex.split(option),
        *volume.blockdev("/vm1/system.raw", "system"),
        *volume.blockdev("/vm1/data-flat.vmdk", "data"),
        *blockdev(driver="null-co", node_name="increment", size=40 * GiB),
    )
    pages = {
        "driver.md": "blockdev-create",
        "snapshots.md": "vmfs-cluster-snapshot",
        "backup.md": "blockdev-backup",
    }
    text = "".join(block(page, mark) for page, mark in pages.items())
    for name, arguments in commands(swapped(text, here)):
        vm.qmp(name, arguments)
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.qmp.event("JOB_STATUS_CHANGE", id="new", status="concluded")
    assert not any("error" in job for job in vm.qmp("query-jobs"))


def test_the_page_of_luns(lab):
    first, second, device = lab.target("tgt", [64 * MiB] * 3).luns
    Volume.format(first).create("/vm1/disk.raw", MiB)
    os.truncate(first.backing, 128 * MiB)
    first.target.restart()
    spanned = {VMS: first, VMS.removesuffix("0") + "1": second}
    shell(lab, swapped(block("luns.md", "--add"), spanned))
    mapped = {"iscsi://san1/iqn.2001-05.com.example:db/0": device}
    starts(lab, f"LUN={first}\n" + swapped(block("luns.md", "vmfsctl rdm"), mapped))


def test_the_page_of_vmdk_chains(lab):
    shell(lab, swapped(block("vmdk.md", "subformat=vmfs"), {"40G": "40M"}))
    assert "└── disk-000001.vmdk" in shell(lab, "vmfsctl vmdk tree .")
    volume = Volume.format(lab.lun("file"))
    run("qemu-img", "create", "-f", "vmdk-chain", volume.url("/vm1/disk-000002.vmdk"), "4M")
    options = swapped(block("vmdk.md", "-device virtio"), {"lun=LUN": f"lun={volume.lun}"})
    lab.qemu(*shlex.split(options)).quit()


def test_the_page_of_histograms(lab):
    vm = lab.qemu(
        *blockdev(driver="null-co", node_name="disk"),
        *("-device", "virtio-blk-pci,drive=disk,id=disk0"),
        *("-qmp", f"unix:{lab.dir}/vm1.qmp,server=on,wait=off"),
    )
    shell(lab, block("scsi-stats.md", "--remove"))
    assert (lab.dir / "vm1.html").exists()
    for name, arguments in commands(
        swapped(block("scsi-stats.md", "trace-start"), {"/var/tmp": lab.dir})
    ):
        vm.qmp(name, arguments)
    vm.quit()
    lab.qemu(
        *blockdev(driver="null-co", node_name="disk"),
        *shlex.split(block("scsi-stats.md", "request-merging")),
    ).quit()


def test_the_trace_that_the_page_of_histograms_takes_and_replays(lab):
    daemon = lab.storage_daemon(
        *blockdev(driver="scsi-stats", node_name="top", file={"driver": "null-co"})
    )
    (lab.dir / "vm1.qmp").symlink_to(daemon.spare_qmp)
    (lab.dir / "scratch").write_bytes(b"?" * MiB)
    swaps = {
        "sleep 60": f"qemu-io -f raw -c 'write 8k 4k' '{daemon.export('top')}'",
        "/dev/scratch": "scratch",
    }
    shell(lab, swapped(block("scsi-stats.md", "read_iolog"), swaps))
    assert ",write,8192,4096," in (lab.dir / "top.csv").read_text()
    replayed = (lab.dir / "scratch").read_bytes()
    assert replayed[:8192] == b"?" * 8192 and replayed[8192:12288] != b"?" * 4096


def test_the_page_of_vmware_from_a_first_look_to_a_moved_vm(lab):
    image = vmware.image_with(lab, 16 * MiB, [0, 9 * MiB])
    files = {"/web1/web1.vmx": vms.vmx("web1", "web1.vmdk"), **vms.base_disk("/web1/web1", image)}
    old = lab.target("tgt", images=vmware.build(lab, files).luns).luns[0]
    new = Volume.format(lab.lun("file"))
    here = {"iscsi://san/iqn.2020-01.com.example:esx/1": old}
    assert "web1.vmx" in shell(lab, swapped(block("vmware.md", "OLD="), here))
    for copy in ("web1.raw", "web1.qcow2"):
        run("qemu-img", "compare", image, lab.dir / copy)

    printed = shell(lab, f"OLD={old} NEW={new.lun}\n" + inline("vmware.md", "import --instant"))
    arguments = shlex.split(printed, comments=True)
    vm = lab.qemu(*arguments, *inline("vmware.md", "-device ").split())
    vm.qmp(*commands(inline("vmware.md", '"block-stream"'))[0])
    assert "error" not in vm.qmp.event("BLOCK_JOB_COMPLETED")["data"]
    vm.quit()
    old.target.stop()
    run("qemu-img", "compare", "-F", "raw", lab.qemu(*arguments).export("scsi0-0"), image)


@pytest.mark.skipif(not vmware.can_mount(), reason="NOT RUN: it needs /dev/fuse")
def test_the_page_of_mounts(lab):
    volume = Volume.format(lab.lun("istgt"))
    image = vmware.image_with(lab, GiB, [0, 700 * MiB])
    (lab.dir / "disk.raw").symlink_to(image)
    folder = lab.new_folder("mount")
    lab.callback(run, "fusermount3", "-u", "-z", folder, check=False)
    here = {VMS: volume.lun, "/mnt/vms": folder}
    shell(lab, swapped(block("mount.md", "fusermount3"), here) + "wait $!")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, volume.url("/web1/disk.raw"))


def test_the_page_of_the_flash_cache_leads_to_write_back_with_a_peer(lab):
    page, key, password = "flash-cache.md", lab.dir / "flash.key", lab.dir / "chap"
    password.write_text("twelve-chars\n")
    lun = lab.target("istgt", chap=("kvm1", "twelve-chars")).luns[0]
    url = str(lun).replace("//", "//kvm1@")
    secret = ["--object", f"secret,id=chap,file={password}"]
    run("vmfsctl", "format", url, "--password-file", password)
    disk = f"vmfs:{url}?password-secret=chap#/vm1/disk.vmdk"
    run("qemu-img", "create", *secret, "-f", "vmdk-chain", disk, "8M")

    # No systemd runs here. The comment on its line has the unit's command.
    make_key, start = block(page, "flash key").splitlines()
    serve = start.partition("# ")[2]
    unit = (ROOT / "tools/flash/vmfs-flash@.service").read_text()
    assert f"ExecStart={swapped(serve, {'/mnt/flash': '%f'})}\n" in unit
    shell(lab, swapped(make_key, {"/etc/vmfs-flash.key": key}))

    folders = [lab.memory_dir / name for name in ("kvm1", "kvm2")]
    addresses = [f"127.0.0.1:{free_port()}" for _ in folders]
    for folder, own, other in zip(folders, addresses, reversed(addresses)):
        swaps = {
            "[host]": f"[host]\nname = {folder.name}",
            "10.0.0.1": own,
            "10.0.0.2": other,
            "/etc/vmfs-flash.key": key,
            "iscsi://kvm1@san/iqn.2026-01.example:ssd/1": url,
            "/etc/vmfs-chap": password,
        }
        folder.mkdir()
        (folder / "flash.conf").write_text(swapped(block(page, "[host]"), swaps))
        lab.spawn(*swapped(serve, {"/mnt/flash": folder}).split()).wait_for_output("serving")

    here = {"=LUN": f"={url}?password-secret=chap", "/mnt/flash": folders[0], "8G": "8M"}
    vm = lab.qemu(*secret, *shlex.split(swapped(block(page, "-device virtio"), here)))
    assert [peer["address"] for peer in wait_for_policy(vm, "write-back")["replicas"]] == addresses[
        1:
    ]
