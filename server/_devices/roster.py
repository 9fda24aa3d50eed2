"""Who is in the run: Flower's nodes, their names, and their rows in the cell."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache

from flwr.app import Message
from flwr.serverapp import Grid

from ...common._array import Array
from ...common._cost.devices import draw_row
from ...common._cost.profile import Profile
from ...common._cost.work import SILENT
from ...common._flower.messages import NODE_UNAVAILABLE
from ...common._lines import say
from ...common._protocol import messages
from ...common._protocol.join import SIDE_CHANNEL_ADVICE
from ...common._protocol.messages import NEEDS_FROZEN, BadMessageError, Job, Past, Report
from ...common._settings.resources import DeviceRow
from ...common._text.names import printable
from .._edge.intake import Intake
from .._scheduling.faults import Faults
from .._scheduling.members import Members
from .._scheduling.round import Absent, Plan
from .._setup import Setup
from .._traffic import LocalModel

_POLL_S = 0.05
_RESTED_S = 5  # between questions to a device whose battery is on reserve

Presence = tuple[int, str]  # a node's id, and when it came online; a restart changes that

_log = logging.getLogger(__name__)


@dataclass
class _Node:
    presence: Presence
    index: int
    row: DeviceRow
    question: str | None = None  # the id of the message that it has yet to answer
    has_frozen: bool = False  # it was sent the frozen weights
    welcomed: bool = False
    is_ungrouped: bool = False  # its table lacks the run's data.group
    heard: float = 0.0
    has_declined: bool = False


class Roster(ABC):
    """Greets the nodes, and keeps `members` up to date.

    The abstract methods are all that differs between emulated devices and those on a network.
    """

    def __init__(
        self,
        setup: Setup,
        members: Members,
        job: Job,
        intake: Intake,
        frozen: Callable[[], bytes],
    ) -> None:
        self.members = members
        self.arrays: dict[str, Array] = {}  # for the checkpoint; see `kept`
        self._config = config = setup.config
        self.faults = Faults(config.seed, config.dropout, config.straggle)
        self._rows = rows = setup.rows
        self._machines = setup.machines
        self._row_index = {row.name: index for index, row in enumerate(rows)}
        self.job = job
        self._job_json = job.model_dump_json()
        self._intake = intake
        self._frozen = cache(frozen)
        self._nodes: dict[str, _Node] = {}
        self._quiet = False
        self._missed: dict[str, int] = {}  # the round, until a late device has answered again

    @abstractmethod
    def gather(self, grid: Grid, waited_s: float) -> None:
        """Wait for the devices before the first round. The server has been up for `waited_s`."""

    @abstractmethod
    def begin_round(self, grid: Grid) -> Absent:
        """Wait until enough devices are ready, and name the members that are not."""

    @abstractmethod
    def timeouts_s(self, plan: Plan) -> tuple[float | None, float | None]:
        """How long to wait for the replies, and how long for the offloads."""

    @abstractmethod
    def on_divergence(self, names: Collection[str], others_are_sound: bool) -> None:
        """React to these devices' models or losses having diverged, or else the edge's model."""

    @abstractmethod
    def farewell(self, grid: Grid, weights: Array | None) -> list[str]:
        """Tell the devices that the run is over, with the last model unless it has failed.

        Gives a warning for each device that did not take the model.
        """

    @abstractmethod
    def test_timeout_s(self, modelled_s: float) -> float | None:
        """How long to wait for the scores of a test."""

    @abstractmethod
    def _online(self, grid: Grid) -> dict[str, Presence]:
        """The nodes that are connected, by the name of their device."""

    @abstractmethod
    def admitted(self, profile: Profile) -> Profile:
        """The profile that the server plans with, given the one that a device reported."""

    @abstractmethod
    def _past(self, name: str) -> Past:
        """For a member that is greeted again. It also settles what the edge holds of it."""

    @abstractmethod
    def _on_refusal(self, name: str, reason: str) -> None:
        """React to a device that cannot join the run."""

    @abstractmethod
    def _note_fault(self, name: str, round_: int, status: str, note: str) -> None:
        """React to a device whose round went wrong."""

    def node_id(self, name: str) -> int:
        return self._nodes[name].presence[0]

    def last_change(self, name: str) -> int | None:
        """Of the model, that the device has. With None it is sent the whole model."""
        return self.members[name].last_change

    def absent(self) -> Absent:
        """The members that cannot be asked for anything just now."""
        return {name: self._why_absent(name) for name in self.members.keys() - self._ready()}

    def on_failed_test(self, name: str, round_: int, note: str) -> None:
        self._note_fault(name, round_, "failed", f"it gave no scores: {note}")

    def on_fault(self, name: str, round_: int, status: str, note: str) -> None:
        self._note_fault(name, round_, status, note)
        if status in SILENT:  # it gets no round until it answers a new greeting
            self._nodes.pop(name, None)
        if status == "late":
            self._missed[name] = round_

    def heard_from(self, name: str, report: Report, model: LocalModel | None) -> None:
        """It may have spent joules in rounds whose replies were not accepted."""
        member = self.members[name]
        if (missed_j := report.spent_before_j - member.profile.spent_j) > 0:
            self.members.change(name, unreported_j=member.unreported_j + missed_j)
        if model:
            self._keep(name, model, messages.RESIDUAL)

    def accept(self, name: str, round_: int, model: LocalModel) -> None:
        """The update has counted, so the state in which it left the local rule stands."""
        if messages.FOR_RULE in model.raw:
            self.members.change(name, accepted_round=round_)
            self._keep(name, model, messages.RULE_STATE)

    def kept(self, name: str, kind: str) -> dict[str, bytes]:
        """What the server keeps for the device, to go into a message."""
        array = self.arrays.get(f"{kind}/{self._nodes[name].index}")
        return {} if array is None else {kind: array.tobytes()}

    def _keep(self, name: str, model: LocalModel, kind: str) -> None:  # noqa: B027
        """A real device keeps everything itself."""

    def _why_absent(self, name: str) -> str:
        if (node := self._nodes.get(name)) is None:
            return "it is not connected"
        if node.has_declined:
            return "it has declined the run"
        if name in self._missed:
            return f"it is connected, but still busy with round {self._missed[name]}"
        return "it is connected, but has not answered the server's greeting yet"

    def _present(self) -> list[str]:
        return [name for name, node in self._nodes.items() if node.welcomed]

    def _ready(self) -> list[str]:
        return [name for name in self._present() if not self.members[name].profile.on_reserve]

    def _wait(
        self,
        grid: Grid,
        count: Callable[[], list[str]],
        wanted: int,
        most_s: float,
        is_quiet: bool = False,
    ) -> bool:
        """Whether `count` came to list `wanted` devices within `most_s`."""
        self._refresh(grid)
        until, told = time.perf_counter() + most_s, self._quiet or is_quiet
        while len(count()) < wanted:
            if time.perf_counter() > until:
                return False
            if not told:
                say(f"Waiting up to {most_s:g} s for {wanted} device(s); {len(count())} here")
                told = True
            time.sleep(_POLL_S)
            self._refresh(grid)
        return True

    def _refresh(self, grid: Grid) -> None:
        """Take in the nodes' answers, without waiting for any of them."""
        online = self._online(grid)
        self._read_answers(grid)  # first, because a device that refuses says why and then leaves
        self._drop_departed(online)
        self._ask_resting(grid)
        self._greet_new(grid, online)

    def _read_answers(self, grid: Grid) -> None:
        waiting = {node.question: name for name, node in self._nodes.items() if node.question}
        for reply in grid.pull_messages(list(waiting)) if waiting else ():
            name = waiting[reply.metadata.reply_to_message_id]
            node = self._nodes[name]
            if reply.has_error() and reply.error.code == NEEDS_FROZEN and not node.has_frozen:
                node.has_frozen = True
                (node.question,) = grid.push_messages([self._greeting(name)])
            else:
                self._welcome(name, reply)

    def _drop_departed(self, online: dict[str, Presence]) -> None:
        for name, node in list(self._nodes.items()):
            if online.get(name) != node.presence and self._nodes.pop(name).welcomed:
                say(f"{name} left")

    def _ask_resting(self, grid: Grid) -> None:
        for name in self._present():
            node = self._nodes[name]
            is_due = not node.question and time.perf_counter() - node.heard > _RESTED_S
            if is_due and self.members[name].profile.on_reserve:
                question = Message(messages.pack(), self.node_id(name), f"query.{messages.RESTED}")
                (node.question,) = grid.push_messages([question])

    def _greet_new(self, grid: Grid, online: dict[str, Presence]) -> None:
        new = sorted(online.keys() - self._nodes.keys())
        if not new:
            return
        new.sort(key=lambda name: name not in self._row_index)  # those with a row choose first
        taken = {member.profile.index for member in self.members.values()}
        taken |= {node.index for node in self._nodes.values()}
        for name in new:
            index, row = self._assign_row(name, taken)
            taken.add(index)
            self._nodes[name] = _Node(online[name], index, row)
        sent = grid.push_messages([self._greeting(name) for name in new])
        for name, message_id in zip(new, sent, strict=True):
            self._nodes[name].question = message_id

    def _assign_row(self, name: str, taken: set[int]) -> tuple[int, DeviceRow]:
        """The device's earlier row, the row of its name, a free row, or else a newly drawn one."""
        if member := self.members.get(name):
            index = member.profile.index
        elif name in self._row_index and self._row_index[name] not in taken:
            index = self._row_index[name]
        else:
            index = min(set(range(len(taken) + 1)) - taken)
        if index < len(self._rows):
            return index, self._rows[index]
        return index, draw_row(self._config.cell, self._config.seed, name, index)

    def _greeting(self, name: str) -> Message:
        node = self._nodes[name]
        assumed = self._machines.device(self._config, node.row, name, node.index)
        past = [self._past(name)] if name in self.members else []
        raw = {messages.FROZEN: self._frozen()} if node.has_frozen else {}
        raw |= self.kept(name, messages.RESIDUAL)
        content = messages.pack(assumed, *past, Job=self._job_json, **raw)
        return Message(content, self.node_id(name), "query")

    def _welcome(self, name: str, reply: Message) -> None:
        node = self._nodes[name]
        node.question, node.heard = None, time.perf_counter()
        if reply.has_error() and reply.error.code == NODE_UNAVAILABLE:
            del self._nodes[name]
            return
        try:
            profile = _profile_in(reply).model_copy(update={"name": name, "index": node.index})
        except BadMessageError as error:
            node.has_declined = True
            return self._on_refusal(name, str(error))
        self._missed.pop(name, None)
        returns = name in self.members
        if returns:
            had = self.members[name].profile.samples
            if profile.samples != had:
                _log.warning(
                    "%s now has %d samples, and had %d; the run goes on with the new data",
                    name, profile.samples, had,
                )  # fmt: skip
        self.members.join(self.admitted(profile), node.row.gain_db)
        if node.welcomed:  # this answer only tells how its battery is
            return
        node.welcomed = True
        node.is_ungrouped = messages.text_in(reply.content, messages.UNGROUPED) is not None
        if not self._quiet:
            count = f"{len(self._present())} of {max(len(self._rows), len(self.members))}"
            event = "is back" if returns else "joined"
            say(f"{name} {event} with {profile.samples} samples ({count})")
            if problem := messages.text_in(reply.content, messages.UPLINK_PROBLEM):
                _log.warning(
                    "%s cannot offload: %s. %s", name, printable(problem), SIDE_CHANNEL_ADVICE
                )


def _profile_in(reply: Message) -> Profile:
    if reply.has_error():
        raise BadMessageError(reply.error.reason)
    if (theirs := messages.text(reply.content, "version")) != messages.PROTOCOL:
        raise BadMessageError(
            f"it speaks {theirs} and the server {messages.PROTOCOL}; install the same version of "
            "mecfl on both"
        )
    return messages.unpack(Profile, reply.content)
