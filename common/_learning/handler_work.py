"""The work of a user's function that is called in round after round.

Counting every operator slows it down, so that is done only now and then. In between, a call with
as many optimiser steps and samples as the counted one is taken to do the same work.
"""

import threading
from collections import Counter
from collections.abc import Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch.optim.optimizer import register_optimizer_step_post_hook

from .._settings.fields import Checked, StepWork
from .count import Count
from .work import counting

_MOST_REUSES = 9  # so that work which changes in some other way is noticed


class _LastCount(Checked):
    count: Count
    samples: int
    reuses: int = 0


class HandlerWork:
    """One call. `memory` lasts from call to call, and holds text under `key`."""

    def __init__(self, memory: MutableMapping[str, Any], key: str, *, trains: bool) -> None:
        self._memory = memory
        self._key = key
        last = _LastCount.model_validate_json(memory[key]) if key in memory else None
        # Training with no optimiser has no steps, which would tell if its epochs have changed.
        is_reusable = last and last.reuses < _MOST_REUSES and (last.count.steps or not trains)
        self._last = last if is_reusable else None
        self._work: Counter[str] = Counter()
        self._steps = 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        thread = threading.get_ident()

        def count_step(*_: object) -> None:
            self._steps += threading.get_ident() == thread

        with ExitStack() as stack:
            stack.callback(register_optimizer_step_post_hook(count_step).remove)
            if self._last is None:
                self._work = stack.enter_context(counting(counts_picks=False))
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = dict(self._work)
        yield
        self._work.clear()
        self._work.update(before)

    def count(self, samples: int) -> Count | None:
        """Of the call, which worked on so many samples. None if it did not compute with torch."""
        if (last := self._last) is None:
            work = StepWork(**{kind: self._work[kind] for kind in StepWork.model_fields})
            if not (self._steps or work.arithmetic):
                return None
            self._keep(
                _LastCount(count=(count := Count(work=work, steps=self._steps)), samples=samples)
            )
            return count
        if (self._steps, samples) == (last.count.steps, last.samples):
            self._keep(last.model_copy(update={"reuses": last.reuses + 1}))
            return last.count.model_copy(update={"source": "reused"})
        del self._memory[self._key]  # so the next call is counted
        factor = samples / max(last.samples, 1)
        if samples == last.samples or (last.count.steps and not self._steps):
            factor = self._steps / max(last.count.steps, 1)
        work = StepWork(**{kind: round(factor * amount) for kind, amount in last.count.work})
        return Count(work=work, steps=self._steps, source="scaled")

    def _keep(self, counted: _LastCount) -> None:
        self._memory[self._key] = counted.model_dump_json()
