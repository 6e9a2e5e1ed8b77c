"""The array that the lab plays, seen through QEMU's own iscsi driver and a bare initiator."""

from contextlib import closing

import pytest

from harness import pdu, scsi
from harness.initiator import Initiator
from harness.paths import MiB
from harness.process import run, run_failing, wait_for


def io(lun, *commands, call=run):
    return call("qemu-io", "-f", "raw", *(w for each in commands for w in ("-c", each)), lun)


def abandon_a_write(lab, array):
    held = array.hold(scsi.WRITE)
    writer = lab.spawn("qemu-io", "-f", "raw", "-c", "write -P 7 0 1M", array.lun())
    held.wait()
    writer.kill()
    wait_for(lambda: not array.sessions, "the connection to end")
    return held


@pytest.mark.parametrize("kind", ["tgt", "istgt"])
def test_data_of_any_length_passes(lab, kind):
    array = lab.array(lab.target(kind))
    io(array.lun(), "write -P 1 0 512", "write -P 2 1M 3M", "read -P 1 0 512", "read -P 2 1M 3M")
    io(array.target.luns[0], "read -P 1 0 512", "read -P 2 1M 3M")
    assert [login.logged_out for login in array.logins] == [True]


def test_header_digests_pass(lab):
    array = lab.array(lab.target("tgt"))
    array.target.set_header_digest("CRC32C")
    io(array.lun(), "write -P 2 0 1M", "read -P 2 0 1M")
    assert array.logins[0].header_digest


def test_a_held_write_outlives_its_connection_and_another_login(lab):
    array = lab.array(lab.target("tgt"))
    held = abandon_a_write(lab, array)
    io(array.lun(), "write -P 8 0 1M")
    held.end()
    wait_for(lambda: held.wait().state == "answered", "the write to land")
    io(array.lun(), "read -P 7 0 1M")


def test_a_reset_ends_a_held_write(lab):
    array = lab.array(lab.target("tgt"), portals=2)
    held = abandon_a_write(lab, array)
    with closing(Initiator(array.lun().through(array.addresses[1]))) as other:
        other.reset()
    assert (held.wait().state, array.task_management) == ("ended", [pdu.LOGICAL_UNIT_RESET])


@pytest.mark.parametrize(
    "one_group, reinstates, portal, left",
    [(False, True, 0, 1), (False, True, 1, 2), (True, True, 1, 1), (False, False, 0, 2)],
)
def test_a_login_ends_the_session_of_its_isid_in_its_portal_group(
    lab, one_group, reinstates, portal, left
):
    array = lab.array(lab.target("tgt"), portals=2, one_group=one_group)
    array.reinstates = reinstates
    with closing(Initiator(array.lun(), isid=5)) as first:
        with closing(Initiator(array.lun().through(array.addresses[portal]), isid=5)):
            assert len(array.sessions) == left
            if left == 2:
                first.reserve()


def test_an_answered_command_is_not_carried_out(lab):
    array = lab.array(lab.target("tgt"))
    with array.fill_pool():
        assert "No space" in io(array.lun(), "write -P 1 0 1M", call=run_failing)
    with array.answer(scsi.GOOD, scsi.WRITE):
        io(array.lun(), "write -P 1 0 1M", "read -P 0 0 1M")


def test_a_swap_sends_writes_to_the_other_device(lab):
    array = lab.array(target := lab.target("tgt", sizes=[8 * MiB] * 2))
    array.swap(*target.luns)
    io(array.lun(), "write -P 1 0 4k")
    assert [lun.backing.read_bytes()[0] for lun in target.luns] == [0, 1]


def test_a_portal_may_have_its_own_names_redirect_or_be_full(lab):
    array = lab.array(lab.target("tgt"), portals=3)
    first, second, third = array.portals
    third.iqn, third.lun_offset = "iqn.2026-01.test.lab:other", 4
    io(f"iscsi://{third.place(array.lun())}", "read 0 4k")
    # QEMU's iscsi driver misses a redirect that arrives together with the connection's end.
    first.redirect_to, first.lingers = second, True
    io(array.lun(), "read 0 4k")
    array.session_limit = 0
    io(array.lun().through(second.address), "read 0 4k", call=run_failing)
    outcomes = [(login.portal, login.status) for login in array.logins]
    assert outcomes == [(2, 0), (0, 0x0101), (1, 0), (1, 0x0302)]
