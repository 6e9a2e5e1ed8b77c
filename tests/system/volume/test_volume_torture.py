"""Each kind of round of scripts/torture once, and proof that its model can fail."""

import threading

import pytest

from harness.process import PATIENCE, HarnessError
from harness.proxy import Proxy
from harness.qmp import Qmp
from harness.volume import FAST_HEARTBEAT_MS
from torture.model import PAGE, Model
from torture.rounds import ROUNDS, Torture

# The real target never sees these faults, and LIO is slow.
ALIKE_ON_ANY_TARGET = {"bad-answers", "portal-without-lun", "full-pool", "task-set-full", "pings"}


@pytest.mark.parametrize("kind", ["istgt", "tgt", "lio"])
def test_every_kind_of_round(lab, kind):
    torture = Torture(lab, kind, seed=1, heartbeat_ms=FAST_HEARTBEAT_MS)
    for name in ROUNDS:
        if kind != "lio" or name not in ALIKE_ON_ANY_TARGET:
            print(name)
            torture.play(name)
    torture.finish()


def test_an_outage_in_a_migration_ends_although_qemu_holds_back_its_reply(lab, monkeypatch):
    """It does so now and then, when the hand-over takes its big lock first."""
    torture = Torture(lab, "tgt", seed=1, heartbeat_ms=FAST_HEARTBEAT_MS)
    mended, call, mend = threading.Event(), Qmp.__call__, Proxy.mend

    def late_reply(qmp, command, *arguments, **options):
        reply = call(qmp, command, *arguments, **options)
        assert command != "migrate-continue" or mended.wait(PATIENCE), "the outage has not ended"
        return reply

    monkeypatch.setattr(Qmp, "__call__", late_reply)
    monkeypatch.setattr(Proxy, "mend", lambda proxy: (mend(proxy), mended.set()))
    monkeypatch.setattr(torture.random, "randint", max)  # every path of one side fails
    torture.play("migration")


def written(flush):
    model, page = Model(tag=1), range(7, 8)
    for version in (1, 2):
        model.sent(page, version)
        model.acknowledged(page, version)
        if version == 1 or flush:
            model.flushed()
    model.writer_lost()
    return model, page


def test_the_model_refuses_the_loss_of_a_flushed_write():
    model, page = written(flush=True)
    with pytest.raises(HarnessError):
        model.check(page, model.content(7, 1))


def test_the_model_allows_the_loss_of_an_unflushed_write_but_not_its_return():
    model, page = written(flush=False)
    model.check(page, model.content(7, 1))
    with pytest.raises(HarnessError):
        model.check(page, model.content(7, 2))


@pytest.mark.parametrize("found", [bytes(PAGE), Model(tag=2).content(7, 2)], ids=["zeros", "other"])
def test_the_model_refuses_bytes_that_were_never_there_or_are_long_gone(found):
    model, page = written(flush=False)
    with pytest.raises(HarnessError):
        model.check(page, found)
