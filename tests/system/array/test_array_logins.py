"""Passwords, digests and portals: setting them, and changing them under a running VM."""

import os
from pathlib import Path

import pytest
from array_rig import LEASE, Rig, lease_states, path_of, within

from harness.process import run, run_failing, wait_for
from harness.qmp import QmpError
from harness.volume import status

OLD, NEW, TARGETS = "the-old-password", "the-new-password", "the-arrays-word"


def secret(name, password):
    return ["-object", f"secret,id={name},data={password}"]


def is_about_the_login(text):
    return "login refused" in text or "authentication failed" in text


@pytest.fixture
def rig(lab):
    """Its target wants the password OLD of the user alice."""
    made = Rig(lab, "tgt", heartbeat_ms=200)
    made.options()
    made.target.chap = ("alice", OLD)
    made.target.restart()
    return made


LOGIN = {"user": "alice", "password_secret": "old"}


def start(rig, **options):
    return rig.start("/disk", *secret("old", OLD), *secret("new", NEW), **LOGIN, **options)


@pytest.mark.parametrize("name", ["new", "old"], ids=["another-secret", "same-name"])
def test_blockdev_reopen_changes_the_password(rig, name):
    vm = start(rig)
    rig.target.change_password(NEW)
    vm.qmp("object-del", id=name)
    vm.qmp("object-add", qom_type="secret", id=name, data=NEW)
    vm.qmp("blockdev-reopen", options=[rig.options(user="alice", password_secret=name)])
    rig.array.drop()
    vm.disk.write(2)


def test_a_refused_login_is_reported_and_can_be_mended_while_requests_wait(rig):
    vm = start(rig)
    rig.target.change_password(NEW)
    rig.array.drop()
    write = vm.disk.begin_write(2)
    wait_for(lambda: is_about_the_login(status(vm)["lease"].get("reason", "")), "the reason")
    assert is_about_the_login(path_of(vm, rig.array.portals[0])["problem"])
    assert not write.is_done()
    with within(2):
        vm.qmp("vmfs-cluster-set-login", node_name="disk", password_secret="new")
    write.wait()
    assert "stale" not in lease_states(vm)
    assert "the-new" not in f"{vm.qmp('query-named-block-nodes')}{vm.process.output()}"


def test_a_request_that_fails_for_a_refused_login_says_so(rig):
    vm = start(rig, io_timeout_ms=1500)
    rig.target.change_password(NEW)
    rig.array.drop()
    vm.qmp.event(LEASE, state="fenced")
    assert vm.disk.begin_write(2).error()
    assert is_about_the_login(vm.process.output().splitlines()[-1])


def test_a_change_that_names_no_secret_is_refused_and_changes_nothing(rig):
    vm = start(rig)
    with pytest.raises(QmpError, match="missing"):
        vm.qmp("vmfs-cluster-set-login", node_name="disk", user="bob", password_secret="missing")
    with pytest.raises(QmpError, match="missing"):
        vm.qmp("blockdev-reopen", options=[rig.options(user="bob", password_secret="missing")])
    rig.array.drop()
    vm.disk.write(2)


def change(rig, vm, way, **settings):
    if way == "reopen":
        vm.qmp("blockdev-reopen", options=[rig.options(**settings)])
    else:
        vm.qmp("vmfs-cluster-set-login", node_name="disk", **settings)


@pytest.mark.parametrize("way", ["reopen", "set-login"])
def test_portals_are_added_and_removed_under_a_running_vm(lab, way):
    rig = Rig(lab, portals=3, heartbeat_ms=200)
    first, second, third = rig.array.portals
    first.is_reachable = False
    vm = rig.start(portals=[second.address])
    change(rig, vm, way, portals=[third.address])
    assert [path["portal"] for path in status(vm)["paths"]] == [first.address, third.address]
    wait_for(lambda: rig.carrier(vm) is third and not second.sessions, "the move")


@pytest.mark.parametrize("way", ["reopen", "set-login"])
def test_the_timeout_changes_under_a_running_vm(lab, way):
    rig = Rig(lab, heartbeat_ms=200)
    vm = rig.start()
    change(rig, vm, way, io_timeout_ms=500)
    with rig.array.failover("dropped"):
        assert vm.disk.begin_write(2).error(timeout=5)


def test_with_mutual_chap_a_target_that_cannot_prove_itself_is_refused(lab, rig):
    rig.target.prove_itself("array", TARGETS)
    mutual = {**LOGIN, "target_user": "array"}
    secrets = [*secret("old", OLD), *secret("right", TARGETS), *secret("wrong", NEW)]
    with pytest.raises(QmpError, match="authentication failed|login refused"):
        rig.open("/disk", *secrets, **mutual, target_password_secret="wrong")
    rig.start("/disk", *secrets, **mutual, target_password_secret="right")

    for name, password in {"old": OLD, "right": TARGETS, "wrong": NEW}.items():
        (lab.dir / name).write_text(password + "\n")
    info = [
        "vmfsctl",
        "info",
        rig.volume.lun,
        "--user",
        "alice",
        "--password-file",
        lab.dir / "old",
    ]
    info += ["--target-user", "array", "--target-password-file"]
    run(*info, lab.dir / "right")
    assert is_about_the_login(run_failing(*info, lab.dir / "wrong"))


@pytest.mark.parametrize(
    "ours, offer",
    [
        ("none", "None"),
        ("crc32c", "CRC32C"),
        ("none-crc32c", "None,CRC32C"),
        ("crc32c-none", "CRC32C,None"),
    ],
)
def test_the_header_digest_follows_the_option(lab, ours, offer):
    rig = Rig(lab, "tgt")
    rig.target.set_header_digest("CRC32C,None")
    rig.start(header_digest=ours).quit()
    run("vmfsctl", "info", "--header-digest", ours, rig.volume.lun)
    url = f"vmfs:{rig.volume.lun}?header-digest={ours}#/disk"
    run("qemu-io", "-f", "raw", "-c", "read -P 1 0 1M", url)
    # tgt takes a digest whenever it is offered one.
    outcomes = {(login.offer["HeaderDigest"], login.header_digest) for login in rig.array.logins}
    assert outcomes == {(offer, ours != "none")}


def test_a_digest_that_is_required_is_not_done_without(lab):
    rig = Rig(lab, "tgt")
    rig.target.set_header_digest("None")
    run("vmfsctl", "info", "--header-digest", "crc32c-none", rig.volume.lun)
    run_failing(
        "vmfsctl", "info", "--header-digest", "crc32c", "--io-timeout-ms", 500, rig.volume.lun
    )


def test_a_login_fails_if_its_bytes_went_round_the_lease_check(lab):
    rig = Rig(lab)
    rig.options()
    library, source = lab.dir / "raw_send.so", Path(__file__).with_name("raw_send.c")
    run("cc", "-std=gnu2x", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, source)
    env = os.environ | {"LD_AUDIT": str(library)}
    write = ["qemu-io", "-f", "raw", "-c", "write 0 4k", rig.volume.url("/disk")]
    for command in (write, ["vmfsctl", "mkdir", rig.volume.url("/folder")]):
        said = run_failing(*command, env=env)
        assert "lease" in said or "send" in said
    assert rig.array.logins and not rig.array.commands


def test_format_says_when_and_why_it_falls_back_to_reservations(lab):
    said = run("vmfsctl", "format", lab.lun("tgt")).stderr
    assert "reservations" in said and "COMPARE AND WRITE" in said
    assert run("vmfsctl", "format", lab.lun("istgt")).stderr == ""
    assert run("vmfsctl", "format", "--locking", "reserve", lab.lun("tgt")).stderr == ""
