"""What scripts/torture tells its user. The rounds themselves are in volume/."""

import re
import shlex

from torture import main


def test_the_command_that_a_failure_prints_plays_the_same_rounds(monkeypatch, capsys):
    stints = []

    class FailsAtTheEnd:
        def __init__(self, lab, *settings):
            stints.append([settings])
            self.play = stints[-1].append

        def finish(self):
            raise RuntimeError("as planned")

    def last_advice(words):
        monkeypatch.setattr("sys.argv", shlex.split(words))
        assert main.main() == 1
        return re.findall(r"^Again: (.*)", capsys.readouterr().out, re.M)[-1]

    monkeypatch.setattr(main, "Torture", FailsAtTheEnd)
    rounds = f"--rounds {main.ROUNDS_IN_A_STINT + 8}"
    last_advice(last_advice(f"torture --only outage --only kill --heartbeat-ms 77 {rounds}"))
    _, second, again = stints
    assert again == second and second[0] == ("tgt", 2, 77)
