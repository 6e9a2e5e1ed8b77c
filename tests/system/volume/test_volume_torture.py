"""Each kind of round of scripts/torture once, and proof that its model can fail."""

import pytest

from harness.process import HarnessError
from harness.volume import FAST_HEARTBEAT_MS
from torture.model import PAGE, Model
from torture.rounds import ROUNDS, Torture


@pytest.mark.parametrize("kind", ["istgt", "tgt", "lio"])
def test_every_kind_of_round(lab, kind):
    torture = Torture(lab, kind, seed=1, heartbeat_ms=FAST_HEARTBEAT_MS)
    for name in ROUNDS:
        print(name)
        torture.play(name)
    torture.finish()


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
