"""Tuning one method, and then running it on each seed. docs/compare.md has the rules.

Trials go in fixed batches, and each depends only on earlier batches. So the result is the same
in whatever order they end, and however many run at once.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count, islice
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from ...common._errors import InputError, RunError
from ...common._seeds import generator
from .._runtimes.pool import Ended, Submit
from .comparison import Comparison
from .search import CLOCK
from .trial import Score, final_run, score_trial

_BATCH = 4
_FINALISTS = 4
_MOST_FURTHER_SEEDS = 3
_NEARLY = 1.2  # a trial within this factor of the best runs to its end, and may be a finalist
_LOST = Score(True, 1.0)

Values = dict[str, Any]
Key = TypeVar("Key")


@dataclass(frozen=True, order=True)
class _Trial:
    score: Score
    number: int  # of two equal scores, the earlier trial's wins
    values: Values = field(compare=False)


class Contender:
    def __init__(
        self,
        comparison: Comparison,
        method: str,
        submit: Submit,
        scratch: Path | None,
        tell: Callable[[int, str | None], None],
    ) -> None:
        """`tell` is given the number of runs that have just been settled, and perhaps a line."""
        self._comparison = comparison
        self._settings = comparison.settings
        self._method = method
        self._space = comparison.space(method)
        self._trials = self._settings.trials if self._space else 0
        self._finalists = min(_FINALISTS, self._trials) if self._trials > 1 else 0
        self._further_seeds = min(math.ceil(self._trials / 8), _MOST_FURTHER_SEEDS)
        self._clocks = self._space.preset_at_each_clock() if self._trials else []
        self._submit = submit
        self._scratch = scratch
        self._tell = tell
        self._seed = comparison.shared.seed
        self._is_proven = False  # whether any trial has run a round

    @property
    def runs(self) -> int:
        """At most."""
        repeats = self._finalists * self._further_seeds
        return len(self._clocks) + self._trials + repeats + len(self._settings.seeds)

    def compete(self) -> None:
        comparison = self._comparison
        chosen = self._tuned() if self._trials else self._space.preset
        if comparison.has_chosen(self._method):  # an earlier release may have chosen otherwise
            chosen = comparison.chosen(self._method)
        comparison.keep_chosen(self._method, chosen)
        self._run_seeds(chosen)

    def _tuned(self) -> Values:
        """The preset goes first. A sixth of the trials go anywhere, and the rest near the best."""
        seeds = (s for s in count(1000 + self._seed % 2**32) if s not in self._settings.seeds)
        ranked = self._search(next(seeds))
        self._is_proven = ranked[0].score != _LOST
        finalists = [trial for trial in ranked[: self._finalists] if not trial.score.missed]
        if len(finalists) < 2:
            self._tell(self._finalists * self._further_seeds, None)
            return ranked[0].values
        self._tell((self._finalists - len(finalists)) * self._further_seeds, None)
        return self._confirmed(finalists, list(islice(seeds, self._further_seeds))).values

    def _confirmed(self, finalists: list[_Trial], seeds: list[int]) -> _Trial:
        """A winner on one seed is often lucky. The fewest misses win, and then the least total."""
        scores = [[trial.score] for trial in finalists]
        for number, seed in enumerate(seeds, 1):
            ending = "again" if number == 1 else f"again-{number}"
            again = {f"{trial.number}-{ending}": trial.values for trial in finalists}
            for own, score in zip(scores, self._scores(again, seed), strict=True):
                own.append(score)
        totals = [
            (sum(s.missed for s in own), sum(s.value for s in own if not s.missed))
            for own in scores
        ]
        return finalists[totals.index(min(totals))]

    def _search(self, seed: int) -> list[_Trial]:
        """All trials, the best first."""
        preset = self._preset_at_best_clock(seed)
        clock = {CLOCK: preset[CLOCK]} if self._clocks else {}
        tried = [_Trial(self._scores({"0": preset}, seed)[0], 0, preset)]
        while True:
            best = min(tried)
            self._tell(0, self._progress(len(tried), best.score))
            numbers = range(len(tried), min(len(tried) + _BATCH, self._trials))
            if not numbers:
                return sorted(tried)
            batch = {str(number): self._draw(number, best.values, clock) for number in numbers}
            bound = math.inf if best.score.missed else _NEARLY * best.score.value
            scores = self._scores(batch, seed, bound)
            stored = (self._comparison.trial_values(self._method, name) for name in batch)
            tried += map(_Trial, scores, numbers, stored)

    def _preset_at_best_clock(self, seed: int) -> Values:
        """Energy follows the clock's square, so drawing the clock would rank methods by luck."""
        if not self._clocks:
            return self._space.preset
        trials = {f"clock-{n}": values for n, values in enumerate(self._clocks)}
        scores = self._scores(trials, seed)
        return self._clocks[scores.index(min(scores))]

    def _draw(self, number: int, best: Values, clock: Values) -> Values:
        draw = generator(self._seed, "trial", round_=number)
        is_early = number <= max(self._trials // 6, 1)
        return self._space.anywhere(draw) | clock if is_early else self._space.near(best, draw)

    def _scores(self, trials: dict[str, Values], seed: int, bound: float = math.inf) -> list[Score]:
        comparison, method = self._comparison, self._method
        running = {}
        for name, values in trials.items():
            if comparison.trial(method, name) is None:
                try:
                    config = comparison.config(method, values, seed, tuning=True)
                    running[name] = self._submit(
                        score_trial, config, comparison.tuned_for, bound, self._scratch
                    )
                except InputError:  # values that are fine alone may not go together
                    comparison.keep_trial(method, name, values, _LOST)
        self._tell(len(trials) - len(running), None)
        for name, ended in _as_they_end(running):
            if isinstance(ended.error, RunError):
                raise RunError(f"method={method}: {ended.error}")
            # A refusal, as of a deadline that is too short, only loses the trial.
            comparison.keep_trial(method, name, trials[name], ended.value or _LOST)
            self._tell(1, None)
        return [comparison.trial(method, name) or _LOST for name in trials]

    def _run_seeds(self, values: Values) -> None:
        comparison, method, seeds = self._comparison, self._method, self._settings.seeds
        running = {}
        for seed in seeds:
            if not comparison.run_folder(method, seed).exists():
                config = comparison.config(method, values, seed, tuning=False)
                running[seed] = self._submit(final_run, config, self._scratch, self._is_proven)
        self._tell(len(seeds) - len(running), None)
        for seed, ended in _as_they_end(running):
            if ended.error:
                raise type(ended.error)(f"method={method}: {ended.error}")
            comparison.keep_run(method, seed, ended.value)
            self._tell(1, None)
        self._tell(0, f"{method}: done on {len(seeds)} seed(s)")

    def _progress(self, done: int, best: Score) -> str:
        start = f"{self._method}: {done} of {self._trials} trials"
        if self._settings.objective == "score":
            return f"{start}, the best scores {1 - best.value:.3f} on held-out samples"
        if best.missed:
            return f"{start}, none on target yet; the best ended at {1 - best.value:.1%}"
        unit = "s" if self._settings.objective == "time" else "J"
        return f"{start}, the best takes {best.value:.4g} {unit} on held-out samples"


def _as_they_end(running: Mapping[Key, Future[Ended]]) -> Iterator[tuple[Key, Ended]]:
    """Not `as_completed`, which never notices a future that the pool has cancelled."""
    keys = {future: key for key, future in running.items()}
    done = SimpleQueue[Future[Ended]]()
    for future in keys:
        future.add_done_callback(done.put)
    for _ in keys:
        future = done.get()
        ended = future.result()
        ended.show_notes()
        yield keys[future], ended
