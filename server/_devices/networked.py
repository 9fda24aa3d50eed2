"""The roster of real devices. They come and go, and a fault of one must not end the run."""

import logging
from collections.abc import Callable, Collection, Iterable

import numpy as np
from flwr.app import ArrayRecord, Message
from flwr.serverapp import Grid

from ...common._array import Array
from ...common._cost.profile import Profile
from ...common._errors import DivergedError, InputError, RunError
from ...common._flower.grid import replies_to
from ...common._protocol import messages
from ...common._text.names import printable
from .._scheduling.round import Absent, Plan
from .._traffic import LocalModel
from .replies import note_acceptance, note_refusal
from .roster import Presence, Roster

_RETURN_S = 20  # how long a resumed run waits for all of its devices before it settles for fewer
_GREETING_S = 3
_SLOW_BYTES_PER_S = 2e4  # the network's buffers take in the last model, and may drain this slowly
_BUFFERED_BYTES = 8 * 2**20

_log = logging.getLogger(__name__)


class NetworkRoster(Roster):
    _diverged: frozenset[str] = frozenset()  # the devices that have, since an update last counted
    _is_waiting = True

    def gather(self, grid: Grid, waited_s: float) -> None:
        """A device on its battery's reserve counts here, but cannot keep a run going later."""
        if self.members:  # the run is resumed
            most_s = min(_RETURN_S, self._config.server.wait_s)
            self._wait(grid, self._present, len(self.members), most_s)
            return
        server, wanted = self._config.server, len(self._rows)
        if server.start_with:
            most_s = max(server.wait_s - waited_s, min(_RETURN_S, server.wait_s))
            if not self._wait(grid, self._present, wanted, most_s):
                self._require(grid, self._present, min(server.start_with, wanted), has_waited=True)
                wanted = len(self._present())
        self._require(grid, self._present, wanted)
        if any(node.row.name != name for name, node in self._nodes.items()):
            # Free rows were assigned in order of arrival. Assign them again in order of name, so
            # that a seed gives one result.
            self.members.clear()
            self._nodes.clear()
            self._quiet = True
            self._require(grid, self._present, wanted)
            self._quiet = False
        source = self._config.data
        is_unused = all(self._nodes[name].is_ungrouped for name in self._present())
        if source.group and source.is_absent and is_unused:
            raise InputError(
                f"data.group={source.group}: no device has a column of that name; fix its "
                "spelling, or leave it out"
            )

    def begin_round(self, grid: Grid) -> Absent:
        wanted = min(self._config.server.min_devices, len(self._rows))
        if not self._wait(grid, self._ready, wanted, 0, is_quiet=True):
            self._tell_waiting(True)
            self._require(grid, self._ready, wanted)
        self._tell_waiting(False)
        for name, member in self.members.items():  # a device pays again for what the edge has lost
            if member.held != self._intake.stored(name):
                self.members.change(name, held=self._intake.stored(name))
        return self.absent()

    def timeouts_s(self, plan: Plan) -> tuple[float, float]:
        """Offloads must end earlier than replies, which leaves the edge time to train on them."""
        deadline = self._config.deadline
        download_s = deadline.slack * plan.cell.download_s  # a real one follows the messages' start
        timeout_s = deadline.seconds or download_s + plan.deadline_s + deadline.grace_s
        promised_s = float(np.nan_to_num(plan.terms.deadline_s).max(initial=0))
        edge_s = min(max(plan.expected.edge_train_s, promised_s, timeout_s / 5), timeout_s / 2)
        return timeout_s, timeout_s - edge_s

    def on_divergence(self, names: Collection[str], others_are_sound: bool) -> None:
        """One faulty device must not end the run, so it takes a second that agrees."""
        self._diverged = self._diverged.union(names)
        is_confirmed = not names or len(self._diverged) >= min(2, len(self.members))
        if is_confirmed and not others_are_sound:
            raise DivergedError

    def accept(self, name: str, round_: int, model: LocalModel) -> None:
        self._diverged = frozenset()
        super().accept(name, round_, model)

    def farewell(self, grid: Grid, weights: Array | None) -> list[str]:
        if weights is None:
            say_farewell(grid, self.job.run_id)
            return []
        self._refresh(grid)  # a device that has just restarted must be greeted first
        self._wait(grid, self._settled, len(self._nodes), _GREETING_S, is_quiet=True)
        model = messages.as_record(messages.as_bytes(weights))
        on_its_way = min(weights.nbytes, _BUFFERED_BYTES) * len(self._nodes)
        wait_s = self._config.deadline.grace_s + on_its_way / _SLOW_BYTES_PER_S
        online = self._online(grid)
        names = {node: name for name, (node, _) in online.items() if name in self.members}
        problems = {
            name: "it did not confirm that in time" if name in online else "it is offline"
            for name in self.members
        }
        for reply in say_farewell(grid, self.job.run_id, (model, names), wait_s):
            if name := names.get(reply.metadata.src_node_id):
                problems[name] = printable(reply.error.reason or "?") if reply.has_error() else ""
        return [
            f"{name} may not have stored the model: {problem}. A resume sends it again."
            for name, problem in sorted(problems.items())
            if problem
        ]

    def test_timeout_s(self, modelled_s: float) -> float:
        deadline = self._config.deadline
        return deadline.seconds or deadline.slack * modelled_s + deadline.grace_s

    def _tell_waiting(self, is_waiting: bool) -> None:
        """The live page reads it."""
        if is_waiting != self._is_waiting:
            self._is_waiting = is_waiting
            news = "the server waits for devices" if is_waiting else "the rounds go ahead"
            _log.debug(news, extra={"is_waiting": is_waiting})

    def _settled(self) -> list[str]:
        return [name for name, node in self._nodes.items() if not node.question]

    def _require(
        self, grid: Grid, count: Callable[[], list[str]], wanted: int, *, has_waited: bool = False
    ) -> None:
        wait_s = self._config.server.wait_s
        if not self._wait(grid, count, wanted, 0 if has_waited else wait_s):
            here = ", ".join(sorted(self._ready())) or "none"
            raise RunError(
                f"waited {wait_s:g} s (server.wait_s) for {wanted} device(s), and has: {here}. "
                "Start the others and continue with resume=, or start anew with fewer "
                "cell.devices or with server.start_with"
            )

    def _online(self, grid: Grid) -> dict[str, Presence]:
        return {node.name: (node.node_id, node.last_activated_at) for node in grid.get_nodes()}

    def admitted(self, profile: Profile) -> Profile:
        """A device may claim any number of samples, so its part of the edge's memory is capped."""
        room = self._config.edge.memory_bytes / max(len(self._rows), len(self._nodes))
        most = min(profile.max_offload, int(room / self.job.spec.record.itemsize))
        return profile.model_copy(update={"max_offload": most})

    def _past(self, name: str) -> messages.Past:
        """It keeps its own record on disk, and may have restarted with other data."""
        self._intake.forget(name)
        self.members.change(name, last_change=0)
        return messages.Past(profile=self.members[name].profile, missed=self._missed.get(name, 0))

    def _welcome(self, name: str, reply: Message) -> None:
        super()._welcome(name, reply)
        if name in self._present():
            note_acceptance(name)

    def _on_refusal(self, name: str, reason: str) -> None:
        note_refusal(name, reason)

    def _note_fault(self, name: str, round_: int, status: str, note: str) -> None:
        _log.warning("round %d: %s is %s: %s", round_, name, status, note)


def say_farewell(
    grid: Grid,
    run_id: str = "",
    delivery: tuple[ArrayRecord, Collection[int]] | None = None,
    wait_s: float = 3,
) -> Iterable[Message]:
    """To every node. A run that has succeeded has a `delivery`: its model, and who gets that."""
    farewell = messages.Farewell(run_id=run_id, succeeded=delivery is not None)
    farewells = []
    for node in grid.get_node_ids():
        model = {messages.WEIGHTS: delivery[0]} if delivery and node in delivery[1] else {}
        content = messages.pack(farewell, **model)
        farewells.append(Message(content, node, f"query.{messages.FAREWELL}"))
    return list(replies_to(grid, farewells, wait_s, outlasts_transfers=True))
