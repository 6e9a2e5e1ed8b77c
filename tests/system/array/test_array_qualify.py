"""vmfsctl qualify passes the sound targets, and each of its checks fails against its fault."""

import json

import pytest

from harness import scsi
from harness.paths import GiB, MiB
from harness.process import run, run_failing, wait_for
from harness.volume import Volume


def qualify(lun, portals=(), sessions=10):
    """The report, with its checks by name. The exit status must agree with it."""
    flags = [word for portal in portals for word in ("--portal", portal)]
    done = run("vmfsctl", "qualify", "--json", "--sessions", sessions, *flags, lun, check=False)
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["qualified"] else 1)
    return report | {check["name"]: check for check in report["checks"]}


def with_result(report, result):
    return {check["name"] for check in report["checks"] if check["result"] == result}


@pytest.fixture(scope="module")
def lio(module_lab):
    return module_lab.target("lio", [32 * MiB], portals=2)


@pytest.mark.parametrize("kind, locking", [("istgt", "ats"), ("tgt", "reserve"), ("lio", "ats")])
def test_a_sound_target_is_qualified_and_left_blank(lab, request, kind, locking):
    target = request.getfixturevalue("lio") if kind == "lio" else lab.target(kind, portals=2)
    report = qualify(target.luns[0], target.portals[1:])
    assert (report["qualified"], report["locking"]) == (True, locking), report["checks"]
    assert report["array-fencing"] == (kind == "lio")
    assert {"identity", "reinstatement", "reset", "sessions"} <= with_result(report, "passed")
    assert not target.luns[0].backing.read_bytes().strip(b"\0")


def test_the_report_for_people_has_a_verdict_and_no_password(lab):
    lun = lab.target("tgt", chap=("kvm", "twelve-chars")).luns[0]
    (password := lab.dir / "password").write_text("twelve-chars\n")
    done = run("vmfsctl", "qualify", "--user", "kvm", "--password-file", password, lun)
    assert "VIRTUAL-DISK" in done.stdout and "it took 100 sessions" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("The array is qualified")
    assert "twelve-chars" not in done.stdout + done.stderr


FAULTS = [
    ("identity", "tgt", lambda array: array.portals[1].lack_lun()),
    ("identity", "tgt", lambda array: setattr(array.portals[1], "lun_offset", -1)),
    ("long-packets", "tgt", lambda array: setattr(array.portals[1], "small_packets_only", True)),
    ("reinstatement", "tgt", lambda array: setattr(array, "reinstates", False)),
    ("reset", "istgt", lambda array: setattr(array, "resets", False)),
    ("compare-and-write", "istgt", lambda array: array.split_compare_and_write()),
    ("reservations", "tgt", lambda array: array.ignore_reservations()),
    ("reservations", "tgt", lambda array: array.hide_resets()),
    ("write-same", "tgt", lambda array: array.answer(scsi.GOOD, scsi.WRITE_SAME)),
    ("unmap", "tgt", lambda array: array.answer(scsi.GOOD, scsi.UNMAP)),
    ("extended-copy", "tgt", lambda array: array.answer(scsi.GOOD, scsi.EXTENDED_COPY)),
    ("sessions", "tgt", lambda array: setattr(array, "session_limit", 6)),
]


@pytest.mark.parametrize("check, kind, play", FAULTS, ids=[fault[0] for fault in FAULTS])
def test_each_check_fails_against_its_fault(lab, check, kind, play):
    target = lab.target(kind, [32 * MiB] * 2, portals=2)
    array = lab.array(target)
    play(array)
    report = qualify(array.lun(), array.addresses[1:])
    assert report["verdict"] == f"The array is not qualified: it failed {check}."
    assert not target.luns[1].backing.read_bytes().strip(b"\0")


def test_persistent_reservations_that_evict_nobody_are_found_out(lab, lio):
    array = lab.array(lio)
    array.answer(scsi.GOOD, lambda command: command.cdb[:2] == b"\x5f\x05")
    report = qualify(array.lun())
    assert report["qualified"] and not report["array-fencing"]
    assert "persistent-reservations" not in with_result(report, "passed")


@pytest.mark.parametrize("size, offset", [(256 * MiB, 100 * MiB + 7), (64 * GiB, 9 * MiB)])
def test_a_lun_with_a_byte_of_data_is_refused_and_not_written(lab, size, offset):
    array = lab.array(lab.target("tgt", [size]))
    with array.lun().backing.open("r+b") as backing:
        backing.seek(offset)
        backing.write(b"x")
    writes = array.watch(scsi.WRITE)
    assert "holds data" in run_failing("vmfsctl", "qualify", array.lun())
    assert not writes.commands and not array.task_management


def test_a_volume_and_a_plain_file_are_refused(lab):
    volume = Volume.format(lab.lun("tgt"), "--label", "vms")
    assert "the volume vms" in run_failing("vmfsctl", "qualify", volume.lun)
    assert "is a file" in run_failing("vmfsctl", "qualify", lab.lun("file"))


def test_an_interrupted_run_can_be_repeated(lab):
    array = lab.array(lab.target("tgt"))
    with array.hold(scsi.UNMAP) as held:
        first = lab.spawn("vmfsctl", "qualify", array.lun())
        held.wait()
        first.kill()
        wait_for(lambda: not array.sessions, "its sessions to end")
        array.drop()
    assert qualify(array.lun())["qualified"]
