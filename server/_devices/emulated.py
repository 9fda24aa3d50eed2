"""The roster of an emulation. Its devices never leave, so any real fault ends the run."""

import time
from collections.abc import Callable, Collection

from flwr.serverapp import Grid

from ...common._array import Array
from ...common._cost.profile import Profile
from ...common._errors import DivergedError, RunError
from ...common._parts import PartError
from ...common._protocol.messages import Job, Past
from .._edge.intake import Intake
from .._scheduling.members import Members
from .._scheduling.round import Absent, Plan
from .._setup import Setup
from .._state import as_array
from .._traffic import LocalModel
from .roster import Presence, Roster

_REGISTER_S = 30  # a simulation's nodes all register when it starts


class EmulatedRoster(Roster):
    def __init__(
        self,
        setup: Setup,
        members: Members,
        job: Job,
        intake: Intake,
        frozen: Callable[[], bytes],
        past: dict[str, list[tuple[int, int]]],
    ) -> None:
        super().__init__(setup, members, job, intake, frozen)
        self._offloads = past
        self._tickets = intake.open({name: one.held for name, one in members.items() if one.held})
        self._quiet = True
        self._forgotten = {name: one.last_change for name, one in members.items()}

    def gather(self, grid: Grid, waited_s: float) -> None:
        wanted, started = len(self._rows), time.perf_counter()
        while not self._wait(grid, self._present, wanted, 1):  # loading data may take long
            if len(self._nodes) < wanted and time.perf_counter() - started > _REGISTER_S:
                raise RunError(
                    f"the cell has {wanted} devices but Flower simulates fewer; "
                    f'add --federation-config "num-supernodes={wanted}"'
                )

    def begin_round(self, grid: Grid) -> Absent:
        return {}

    def timeouts_s(self, plan: Plan) -> tuple[None, None]:
        """Only modelled time is held to the deadline, so that a seed gives one result."""
        return None, None

    def on_divergence(self, names: Collection[str], others_are_sound: bool) -> None:
        raise DivergedError

    def farewell(self, grid: Grid, weights: Array | None) -> list[str]:
        """Emulated devices end with the run."""
        return []

    def test_timeout_s(self, modelled_s: float) -> None:
        return None

    def last_change(self, name: str) -> int | None:
        """After a resume, it gets back for free the model that it would have remembered."""
        last = self.members[name].last_change
        return None if last and last == self._forgotten.get(name) else last

    def _keep(self, name: str, model: LocalModel, kind: str) -> None:
        if kind in model.raw:
            self.arrays[f"{kind}/{self.members[name].profile.index}"] = as_array(model.raw[kind])

    def _online(self, grid: Grid) -> dict[str, Presence]:
        """Nodes have no names here. Once all have registered, they take the rows' in order."""
        nodes = sorted(grid.get_node_ids())
        if len(nodes) < len(self._rows):
            return {}
        return {name: (node, "") for name, node in zip(self._row_index, nodes, strict=False)}

    def admitted(self, profile: Profile) -> Profile:
        return profile

    def _past(self, name: str) -> Past:
        """The edge's samples are never saved. To go on exactly, it is sent them again for free."""
        member, offloads = self.members[name], self._offloads.get(name, [])
        ticket = self._tickets[name].secret if name in self._tickets else None
        return Past(profile=member.profile, offloads=offloads, held=member.held, ticket=ticket)

    def _on_refusal(self, name: str, reason: str) -> None:
        raise RunError(f"{name} cannot start: {reason}")

    def _note_fault(self, name: str, round_: int, status: str, note: str) -> None:
        if status in ("failed", "lost"):
            raise PartError(f"{name} failed: {note}")
