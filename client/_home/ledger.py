"""What a real device notes down for its owner during a run, and hands over at its end."""

from datetime import datetime
from typing import Any

from ...common._array import Array
from ...common._data.source_facts import About
from ...common._learning.model_card import ModelCard
from .._inputs import DeviceInputs
from .._memory import Memory
from .._privacy.budget import Budget
from .folder import keep_model
from .receipts import Receipt, keep_receipt, read_receipts


class Ledger:
    def __init__(self, inputs: DeviceInputs, about: About, budget: Budget | None) -> None:
        assert inputs.owner
        self._inputs = inputs
        self._about = about
        self._budget = budget
        self._folder = inputs.owner.out
        self._run = f"run-{inputs.job.run_id}"  # so that no spreadsheet takes it for a number

    def open(self, memory: Memory) -> None:
        """A run that the device comes back to keeps its receipt."""
        known = [Receipt(started=_now(), run=self._run)]
        if "Receipt" in memory.record:
            known.append(self._receipt(memory))
        if self._folder:
            known += [one for one in read_receipts(self._folder) if one.run == self._run]
        self._keep(known[-1], memory)

    def add(self, memory: Memory, **amounts: float) -> None:
        receipt = self._receipt(memory).plus(**amounts)
        if amounts.get("rounds"):  # a finished run may be resumed
            receipt = receipt.model_copy(update={"outcome": "unfinished", "finished": None})
        self._keep(receipt, memory)

    def finish(self, weights: Array, scores: dict[str, Any], memory: Memory) -> None:
        inputs = self._inputs
        if self._folder:
            card = ModelCard(inputs.job.spec, self._about, inputs.model, inputs.job.seed)
            keep_model(self._folder, inputs.learner.model.save(weights), card.encode())
        kept = {name: scores[name] for name in Receipt.model_fields if name in scores}
        self._close(memory, outcome="finished", finished=_now(), **kept)
        if self._folder:
            print(f"The model is in {self._folder}", flush=True)

    def fail(self, memory: Memory) -> None:
        self._close(memory, outcome="failed", finished=None)

    def _close(self, memory: Memory, **fields: Any) -> None:
        self._keep(self._receipt(memory).model_copy(update=fields), memory)
        print(self._receipt(memory).text(), flush=True)

    def _receipt(self, memory: Memory) -> Receipt:
        return Receipt.model_validate_json(str(memory.record["Receipt"]))

    def _keep(self, receipt: Receipt, memory: Memory) -> None:
        profile = memory.profile
        standing = {
            "exposure": profile.exposed / max(profile.exposable, 1),
            "epsilon": profile.privacy and profile.privacy.epsilon,
            "privacy_delta": profile.privacy and profile.privacy.delta,
            "total_epsilon": self._budget and self._budget.total_epsilon(),
        }
        receipt = receipt.model_copy(update=standing)
        memory.record["Receipt"] = receipt.model_dump_json()
        if self._folder:
            keep_receipt(self._folder, receipt)


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
