"""Tuning one method, and then running it on each seed. docs/compare.md has the rules.

Trials go in fixed batches, and each depends only on earlier batches. So the result is the same
in whatever order they end, and however many run at once.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from itertools import count
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from ...common._errors import InputError, RunError
from ...common._seeds import generator
from .._runtimes.pool import Ended, Submit
from .comparison import Comparison
from .trial import Score, final_run, score_trial

_BATCH = 4
LEADERS = 3
_LOST = Score(True, 1.0)

Values = dict[str, Any]
Key = TypeVar("Key")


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
        self._submit = submit
        self._scratch = scratch
        self._tell = tell
        self._seed = comparison.shared.seed
        self._is_proven = False  # whether any trial has run a round

    @property
    def runs(self) -> int:
        """At most."""
        trials = self._settings.trials * bool(self._space)
        return trials + LEADERS * (trials > 1) + len(self._settings.seeds)

    def compete(self) -> None:
        is_tuned = self._settings.trials and self._space
        chosen = self._tuned() if is_tuned else self._space.preset
        self._comparison.keep_chosen(self._method, chosen)
        self._run_seeds(chosen)

    def _tuned(self) -> Values:
        """The preset goes first. A third of the trials go anywhere, and the rest near the best."""
        trials, tried = self._settings.trials, list[tuple[Score, int, Values]]()
        first_seed, second_seed = self._tuning_seeds()
        while (start := len(tried)) < trials:
            best = min(tried, default=(_LOST, 0, self._space.preset))
            numbers = range(start, min(start + _BATCH, trials) if start else 1)
            batch = {number: self._draw(number, best[2]) for number in numbers}
            bound = math.inf if best[0].missed else best[0].value
            scores = self._scores(
                {str(n): values for n, values in batch.items()}, first_seed, bound
            )
            tried += zip(scores, batch, batch.values(), strict=True)
            self._tell(
                0, f"{self._method}: {len(tried)} of {trials} trials, {self._told(min(tried)[0])}"
            )

        # A winner on one seed often fails on the next, so the leaders are tried on a second.
        ranked = sorted(tried)
        self._is_proven = ranked[0][0] != _LOST
        leaders = [one for one in ranked[:LEADERS] if not one[0].missed] or ranked[:1]
        self._tell(LEADERS * (trials > 1) - len(leaders) * (len(leaders) > 1), None)
        if len(leaders) == 1:
            return leaders[0][2]
        again = self._scores(
            {f"{n}-again": values for _, n, values in leaders}, second_seed, math.inf
        )
        totals = [
            (b.missed, a.value + b.value * (not b.missed))
            for (a, _, _), b in zip(leaders, again, strict=True)
        ]
        return leaders[totals.index(min(totals))][2]

    def _draw(self, number: int, best: Values) -> Values:
        draw = generator(self._seed, "trial", round_=number)
        if number == 0:
            return self._space.preset
        is_early = number <= self._settings.trials // 3
        return self._space.anywhere(draw) if is_early else self._space.near(best, draw)

    def _tuning_seeds(self) -> tuple[int, int]:
        """Two that the results do not use."""
        free = (
            seed for seed in count(1000 + self._seed % 2**32) if seed not in self._settings.seeds
        )
        return next(free), next(free)

    def _scores(self, trials: dict[str, Values], seed: int, bound: float) -> list[Score]:
        comparison, method = self._comparison, self._method

        def score(name: str, values: Values) -> Future[Ended] | None:
            try:
                config = comparison.config(method, values, seed, tuning=True)
            except InputError:  # values that are fine alone may not go together
                comparison.keep_trial(method, name, values, _LOST)
                return None
            return self._submit(score_trial, config, bound, self._scratch)

        running = {n: score(n, v) for n, v in trials.items() if comparison.trial(method, n) is None}
        self._tell(len(trials) - sum(map(bool, running.values())), None)
        for name, ended in _as_they_end(running):
            if isinstance(ended.error, RunError):
                raise RunError(f"method={method}: {ended.error}")
            # A refusal, as of a deadline that is too short, only loses the trial.
            comparison.keep_trial(method, name, trials[name], ended.value or _LOST)
            self._tell(1, None)
        return [comparison.trial(method, name) or _LOST for name in trials]

    def _run_seeds(self, values: Values) -> None:
        comparison, method, seeds = self._comparison, self._method, self._settings.seeds
        running = {
            seed: self._submit(
                final_run,
                comparison.config(method, values, seed, tuning=False),
                self._scratch,
                self._is_proven,
            )
            for seed in seeds
            if not comparison.run_folder(method, seed).exists()
        }
        self._tell(len(seeds) - len(running), None)
        for seed, ended in _as_they_end(running):
            if ended.error:
                raise type(ended.error)(f"method={method}: {ended.error}")
            comparison.keep_run(method, seed, ended.value)
            self._tell(1, None)
        self._tell(0, f"{method}: done on {len(seeds)} seed(s)")

    def _told(self, best: Score) -> str:
        if best.missed:
            return f"none on target yet; the best ended at {1 - best.value:.1%}"
        unit = "s" if self._settings.objective == "time" else "J"
        return f"the best takes {best.value:.4g} {unit} on held-out samples"


def _as_they_end(running: Mapping[Key, Future[Ended] | None]) -> Iterator[tuple[Key, Ended]]:
    """Not `as_completed`, which never notices a future that the pool has cancelled."""
    keys = {future: key for key, future in running.items() if future}
    done = SimpleQueue[Future[Ended]]()
    for future in keys:
        future.add_done_callback(done.put)
    for _ in keys:
        ended = (future := done.get()).result()
        ended.show_notes()
        yield keys[future], ended
