"""Modelled time and energy to a target accuracy: python benchmarks/learning.py TARGET SETTING...

For example: 0.9 data.root=FOLDER. Each contender runs at its best rate, over three seeds.
"""

import contextlib
import io
import math
import sys
from statistics import mean

from measuring import row, scratch, table

from mecfl.testbed._cli import main

CONTENDERS = {
    "`fedavg`": "policy=fedavg",
    "`optimal`, nothing offloaded": "policy=optimal offload.max_exposure=0",
    "`paper`": "policy=paper",
    "`optimal`": "policy=optimal",
}
RATES, SEEDS, MOST_ROUNDS, FINAL_ROUND = (1, 3, 0.3, 0.1), (0, 1, 2), 80, 20
if len(sys.argv) < 2:
    sys.exit(__doc__)
target, given = float(sys.argv[1]), sys.argv[2:]


class Trial:
    """One run, continued only as far as a question needs."""

    def __init__(self, settings: str) -> None:
        self._out, self.rounds = scratch(), []
        base = "experiment=paper stop.epsilon=null report=false runtime.workers=1"
        self._next = [*base.split(), *settings.split(), *given, f"out={self._out}"]

    def run_to(self, rounds: int) -> dict[str, float]:
        if len(self.rounds) < rounds:
            with contextlib.redirect_stdout(io.StringIO()):
                assert main(["run", *self._next, f"rounds={rounds}"]) == 0
            self._next = [f"resume={self._out}"]
            wanted = ("accuracy", "time_s", "energy_j", "exposure", "sent_bytes")
            self.rounds = [
                {k: float(r[k]) for k in wanted} for r in table(self._out / "rounds.csv")
            ]
        return self.rounds[rounds - 1]

    def rounds_to_target(self, within_s: float) -> int | None:
        spent_s = 0.0
        for number in range(1, MOST_ROUNDS + 1):
            if number > len(self.rounds):
                self.run_to(min(number + 1 + number // 3, MOST_ROUNDS))
            spent_s += self.rounds[number - 1]["time_s"]
            if spent_s > within_s or self.rounds[number - 1]["accuracy"] >= target:
                return number if spent_s <= within_s else None
        return None

    def total(self, key: str, rounds: int) -> float:
        return sum(record[key] for record in self.rounds[:rounds])


def best_rate(settings: str) -> tuple[float, list[Trial], list[int]] | None:
    """A rate is given up as soon as its seeds have taken longer than the best one's."""
    best, best_s = None, math.inf
    for rate in RATES:
        trials = [Trial(f"{settings} train.lr={rate} seed={seed}") for seed in SEEDS]
        reached, spent_s = [], 0.0
        for trial in trials:
            if (rounds := trial.rounds_to_target(best_s - spent_s)) is None:
                break
            reached.append(rounds)
            spent_s += trial.total("time_s", rounds)
        else:
            best, best_s = (rate, trials, reached), spent_s
    return best


row("Data | Policy | Rate | Rounds | Time (s) | Energy (kJ) | Round 20 | Exposed | Sent (MB)")
for partition in ("iid", "shards"):
    for name, settings in CONTENDERS.items():
        if not (found := best_rate(f"{settings} partition={partition}")):
            row(partition, name, f"not reached in {MOST_ROUNDS} rounds")
            continue
        rate, trials, reached = found
        time_s, energy_j = (
            mean(t.total(key, n) for t, n in zip(trials, reached, strict=True))
            for key in ("time_s", "energy_j")
        )
        final = [trial.run_to(FINAL_ROUND) for trial in trials]
        accuracy, exposure = (
            mean(record[key] for record in final) for key in ("accuracy", "exposure")
        )
        sent_mb = mean(trial.total("sent_bytes", FINAL_ROUND) for trial in trials) / 1e6
        rounds = ", ".join(map(str, reached))
        at_the_end = f"{accuracy:.2%}", f"{exposure:.0%}", sent_mb
        row(partition, name, rate, rounds, time_s, energy_j / 1000, *at_the_end)
