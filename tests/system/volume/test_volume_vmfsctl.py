"""vmfsctl's volume commands."""

import os
import pty
import random
import subprocess
import time

import pytest

from harness.paths import GiB, KiB, MiB
from harness.process import command_line, run, run_failing, run_json
from harness.volume import Volume

COMMANDS = "format info members locks check recover ls stat mkdir create cp mv rm".split()


def names(volume, folder="/"):
    return [entry["name"] for entry in run_json("vmfsctl", "ls", "--json", volume.url(folder))]


def stat(url):
    return run_json("vmfsctl", "stat", "--json", url)


def put(lab, url, content):
    (local := lab.dir / "put").write_bytes(content)
    run("vmfsctl", "cp", local, url)


def get(lab, url):
    run("vmfsctl", "cp", "--force", url, local := lab.dir / "got")
    return local.read_bytes()


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    assert command in run("vmfsctl", "--help").stdout
    assert f"vmfsctl {command} " in run("vmfsctl", command, "--help").stdout.split("Example")[1]


@pytest.mark.parametrize("kind, locking", [("istgt", "ats"), ("tgt", "reserve"), ("file", "ats")])
def test_format_finds_the_locking_that_works(lab, kind, locking):
    volume = Volume.format(lab.lun(kind), "--label", "Données 1")
    info = volume.report("info")
    assert (info["locking"], info["label"]) == (locking, "Données 1")
    assert 128 * MiB < info["free-bytes"] < 256 * MiB
    assert "Données 1" in run("vmfsctl", "info", volume.lun).stdout
    assert names(volume) == volume.report("members") == volume.report("locks") == []


def test_the_smallest_lun_holds_a_file(lab):
    volume = Volume.format(lab.lun("file", 32 * MiB))
    put(lab, volume.url("/file"), b"x" * MiB)
    assert get(lab, volume.url("/file")) == b"x" * MiB
    volume.check()


def test_directories_nest_and_are_removed_only_when_asked(file_volume):
    volume = file_volume
    assert "/a" in run_failing("vmfsctl", "mkdir", volume.url("/a/b/c"))
    for _ in range(2):
        run("vmfsctl", "mkdir", "-p", volume.url("/a/b/c"))
    assert "exists" in run_failing("vmfsctl", "mkdir", volume.url("/a"))
    run("vmfsctl", "create", volume.url("/a/b/file"), "1M")
    assert names(volume, "/a/b") == ["c", "file"]
    run_failing("vmfsctl", "rm", volume.url("/a"))
    assert names(volume, "/a/b") == ["c", "file"]
    run("vmfsctl", "rm", "-r", volume.url("/a"))
    assert names(volume) == []
    volume.check()


@pytest.mark.parametrize("size", ["4096", "64k", "3M", "1.5G", "2g", "1T", "0x10000", "512B"])
def test_sizes_are_read_as_qemu_img_reads_them(lab, file_volume, size):
    run("qemu-img", "create", "-f", "qcow2", peer := lab.dir / "peer", size)
    run("vmfsctl", "create", url := file_volume.url("/disk"), size)
    assert stat(url)["size"] == run_json("qemu-img", "info", "--output=json", peer)["virtual-size"]


@pytest.mark.parametrize("provision, used", [("thin", 0), ("thick", 8 * MiB), ("zeroed", 8 * MiB)])
def test_stat_shows_what_create_made(file_volume, provision, used):
    run("vmfsctl", "create", url := file_volume.url("/disk"), "8M", "--provision", provision)
    found = stat(url)
    assert (found["size"], found["allocated-bytes"]) == (8 * MiB, used)
    assert (found["provision"], found["uid"]) == (provision, os.getuid())
    assert "exists" in run_failing("vmfsctl", "create", url, "1M")
    assert stat(url) == found


def test_cp_keeps_every_size_of_file_exactly(lab, volume):
    for size in (0, 1, 200, 513, 4 * KiB + 1, 70 * KiB, MiB, 2 * MiB + 7):
        content = random.Random(size).randbytes(size)
        put(lab, volume.url(f"/{size}"), content)
        run("vmfsctl", "cp", volume.url(f"/{size}"), volume.url(f"/{size}.copy"))
        assert get(lab, volume.url(f"/{size}.copy")) == content


def test_cp_keeps_holes_in_each_direction(lab, file_volume):
    other, source, back = Volume.format(lab.lun("tgt")), lab.dir / "source", lab.dir / "back"
    with source.open("wb") as file:
        file.seek(20 * GiB)
        file.write(b"middle")
        file.truncate(40 * GiB)
    run("vmfsctl", "cp", source, file_volume.url("/disk"))
    run("vmfsctl", "cp", file_volume.url("/disk"), other.url("/disk"))
    run("vmfsctl", "cp", other.url("/disk"), back)
    assert stat(other.url("/disk"))["allocated-bytes"] <= 2 * MiB
    assert back.stat().st_size == 40 * GiB and back.stat().st_blocks * 512 <= 2 * MiB
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", source, back)


def test_a_copy_that_does_not_fit_leaves_the_old_file(lab):
    volume = Volume.format(lab.lun("file", 32 * MiB))
    put(lab, url := volume.url("/file"), b"old")
    free = volume.free_bytes()
    (large := lab.dir / "large").write_bytes(b"x" * (40 * MiB))
    assert "full" in run_failing("vmfsctl", "cp", "--force", large, url)
    assert (get(lab, url), names(volume), volume.free_bytes()) == (b"old", ["file"], free)
    volume.check()


def test_copying_or_moving_a_file_onto_itself_loses_nothing(lab, file_volume):
    put(lab, url := file_volume.url("/file"), b"precious")
    for command in ("cp", "mv"):
        run("vmfsctl", command, "--force", url, url, check=False)
        assert get(lab, url) == b"precious"


def test_mv_renames_across_directories_and_never_into_itself(lab, volume):
    run("vmfsctl", "mkdir", "-p", volume.url("/a/b"))
    put(lab, volume.url("/one"), b"one")
    run("vmfsctl", "mv", volume.url("/one"), volume.url("/a/b/two"))
    run("vmfsctl", "mv", volume.url("/a"), volume.url("/z"))
    assert "itself" in run_failing("vmfsctl", "mv", volume.url("/z"), volume.url("/z/b/z"))
    assert names(volume) == ["z"]
    assert get(lab, volume.url("/z/b/two")) == b"one"


def test_any_legal_name_comes_back_as_it_was_given(lab, file_volume):
    odd = ["a b", "-rf", "100%", "#1?x=y&z", "дис́к 💾", 'q"\\$(x)', "a,b:c", "x" * 255, "X" * 255]
    for name in odd:
        put(lab, file_volume.url(f"/{name}"), name.encode().ljust(512))
    assert sorted(names(file_volume)) == sorted(odd)
    for name in odd:
        assert get(lab, file_volume.url(f"/{name}")).rstrip() == name.encode()
        file_volume.io(f"/{name}", f"read -P {name.encode()[0]} 0 1")


def test_long_work_shows_progress_on_a_terminal_only(lab):
    lun = lab.lun("tgt")
    volume, proxy = Volume.format(lun), lab.proxy(lun.portal)
    (source := lab.dir / "source").write_bytes(b"x" * (64 * MiB))
    assert run("vmfsctl", "cp", source, volume.url("/quiet")).stderr == ""

    screen, terminal = pty.openpty()
    words = ["vmfsctl", "cp", source, volume.through(proxy.portal).url("/loud")]
    with subprocess.Popen(command_line(words), stderr=terminal) as copy:
        while proxy.sent < 8 * MiB and copy.poll() is None:
            time.sleep(0.001)
        proxy.stall()
        time.sleep(1)
        proxy.mend()
    os.close(terminal)
    assert copy.returncode == 0 and b"%" in os.read(screen, 1 << 16)
    os.close(screen)


@pytest.mark.parametrize("kind", ["istgt", "tgt"])
def test_chap_works_and_the_password_is_never_shown(lab, kind):
    password = "open-sesame-42"
    lun = lab.target(kind, chap=("alice", password)).luns[0]
    (good := lab.dir / "good").write_text(password + "\n")
    (bad := lab.dir / "bad").write_text("close-sesame-42")
    volume = Volume.format(lun, "--user", "alice", "--password-file", good)
    run("vmfsctl", "create", "--user", "alice", "--password-file", good, volume.url("/disk"), "1M")

    refusal = run_failing("vmfsctl", "info", "--user", "alice", "--password-file", bad, lun)
    assert "password" in refusal and "sesame" not in refusal
    assert "CHAP" in run_failing("vmfsctl", "info", lun)
    inline = str(lun).replace("//", f"//alice%{password}@")
    assert "sesame" not in run_failing("vmfsctl", "info", inline)

    secret = ["--object", f"secret,id=chap,data={password}"]
    url = f"vmfs:{lun}?user=alice&password-secret=chap#/disk"
    assert "sesame" not in run("qemu-img", "info", *secret, url).stdout
    vm = lab.qemu(*secret, *volume.blockdev("/disk", user="alice", password_secret="chap"))
    vm.io("disk", "write 0 4k")
    shown = [vm.qmp(query) for query in ("query-vmfs-cluster", "query-named-block-nodes")]
    assert "sesame" not in f"{shown}{vm.qmp.hmp('info vmfs-cluster')}{vm.process.output()}"


def test_the_target_sees_the_initiator_name_that_was_set(lab):
    lun, name = lab.lun("tgt"), "iqn.2026-01.test.lab:admitted"
    lun.target.admin("target", "unbind", "--tid", 1, "--initiator-address", "127.0.0.1")
    lun.target.admin("target", "bind", "--tid", 1, "--initiator-name", name)
    assert "initiator" in run_failing("vmfsctl", "format", lun)
    volume = Volume.format(lun, "--initiator-name", name)
    run("qemu-img", "create", f"vmfs:{lun}?initiator-name={name}#/disk", "1M")
    lab.qemu(*volume.blockdev("/disk", initiator_name=name)).io("disk", "write 0 4k")
