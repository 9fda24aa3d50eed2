"""Who is in the run: Flower's nodes, their names, and their rows in the cell."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from flwr.app import Message
from flwr.common.constant import ErrorCode
from flwr.proto.node_pb2 import NodeInfo
from flwr.serverapp import Grid

from .. import __version__
from ..common import _messages as messages
from ..common._cell import draw_row
from ..common._config import DeviceRow
from ..common._errors import RunError
from ..common._messages import BadMessageError, Farewell, Job, Seat
from ..common._profile import Hardware, Profile
from ._console import printable, say
from ._scheduler import Member, Scheduler

_POLL_S = 0.05
_RESTED_S = 5  # between questions to a device whose battery is on reserve
_RETURN_S = 20  # how long a resumed run waits for all of its devices before it settles for fewer
_EMULATION_WAIT_S = 30  # a simulation's nodes all register at its start

_log = logging.getLogger(__name__)


@dataclass
class _Node:
    id: int
    since: str  # when it came online; a restart changes it
    index: int
    row: DeviceRow
    question: str | None = None  # the id of the message that it has yet to answer
    welcomed: bool = False
    heard: float = 0.0


class Roster:
    """A node with a name is an invited device. Nodes without one are emulated, and get a row's."""

    def __init__(
        self,
        scheduler: Scheduler,
        rows: list[DeviceRow],
        job: Job,
        past: dict[str, list[tuple[int, int]]],
        forget_samples: Callable[[str], None],
    ) -> None:
        self._members = scheduler.members
        self._config = scheduler.config
        self._rows = rows
        self._row_index = {row.name: index for index, row in enumerate(rows)}
        self._job = job
        self._job_json = job.model_dump_json()
        self._past = past
        self._forget_samples = forget_samples
        self._nodes: dict[str, _Node] = {}
        self._is_gathered = False
        self._quiet = job.emulation is not None

    @property
    def is_emulated(self) -> bool:
        return self._job.emulation is not None

    def ready(self) -> dict[str, int]:
        """The node id of each device that can be given a round."""
        rested = (name for name in self._present() if not self._members[name].profile.on_reserve)
        return {name: self._nodes[name].id for name in rested}

    def gather(self, grid: Grid) -> None:
        """Wait for the whole cell before the first round, or for a resumed run's devices."""
        if self._members and not self.is_emulated:
            self._wait(grid, len(self._members), min(_RETURN_S, self._config.server.wait_s))
        else:
            self.require(grid, len(self._rows))
            if any(node.row.name != name for name, node in self._nodes.items()):
                # Free rows went out in order of arrival. Deal them again, by name.
                self._members.clear()
                self._nodes.clear()
                self._quiet = True
                self.require(grid, len(self._rows))
                self._quiet = False
        self._is_gathered = True

    def require(self, grid: Grid, wanted: int) -> None:
        """Take in news of the nodes, and wait if fewer than `wanted` are ready."""
        wait_s = self._config.server.wait_s
        if self.is_emulated:
            started = time.monotonic()
            while not self._wait(grid, wanted, 1):  # loading data may take long
                if len(self._nodes) < wanted and time.monotonic() - started > _EMULATION_WAIT_S:
                    raise RunError(
                        f"the cell has {wanted} devices but Flower simulates fewer; "
                        f'add --federation-config "num-supernodes={wanted}"'
                    )
        elif not self._wait(grid, wanted, wait_s):
            here = ", ".join(sorted(self.ready())) or "none"
            raise RunError(
                f"waited {wait_s:g} s (server.wait_s) for {wanted} device(s), and has: {here}. "
                "Start the others and continue with resume=, or start anew with fewer cell.devices"
            )

    def suspend(self, name: str) -> None:
        """Give a device no more rounds until it has answered a new greeting."""
        self._nodes.pop(name, None)

    def admit(self, profile: Profile) -> Profile:
        """A real device's claims are its own, so its part of the edge's memory is bounded."""
        if self.is_emulated:
            return profile
        room = self._config.edge.memory_bytes / max(len(self._rows), len(self._nodes))
        most = min(profile.max_offload, int(room / self._job.spec.record.itemsize))
        return profile.model_copy(update={"max_offload": most})

    def farewell(self, grid: Grid, succeeded: bool) -> None:
        if not self.is_emulated:
            content = messages.pack(Farewell(succeeded=succeeded))
            kind = f"query.{messages.FAREWELL}"
            farewells = [Message(content, node, kind) for node in grid.get_node_ids()]
            grid.send_and_receive(farewells, timeout=3)

    def _present(self) -> list[str]:
        return [name for name, node in self._nodes.items() if node.welcomed]

    def _wait(self, grid: Grid, wanted: int, most_s: float) -> bool:
        # A device on its battery's reserve completes the cell, but cannot keep a run going.
        count = self.ready if self._is_gathered else self._present
        until, told = time.monotonic() + most_s, self._quiet
        self._refresh(grid)
        while len(count()) < wanted:
            if time.monotonic() > until:
                return False
            if not told:
                say(f"Waiting up to {most_s:g} s for {wanted} device(s); {len(count())} here")
                told = True
            time.sleep(_POLL_S)
            self._refresh(grid)
        return True

    def _refresh(self, grid: Grid) -> None:
        """Catch up with the nodes, and never wait for one."""
        online = self._online(grid)
        self._read_answers(grid)  # first: a device that refuses the run says why, and leaves
        self._drop_departed(online)
        self._ask_resting(grid)
        self._greet_new(grid, online)

    def _online(self, grid: Grid) -> dict[str, NodeInfo]:
        found = sorted(grid.get_nodes(), key=lambda node: node.node_id)
        if not self.is_emulated:
            return {node.name: node for node in found}
        is_whole = len(found) >= len(self._rows)
        return dict(zip(self._row_index, found, strict=False)) if is_whole else {}

    def _read_answers(self, grid: Grid) -> None:
        waiting = {node.question: name for name, node in self._nodes.items() if node.question}
        for reply in grid.pull_messages(list(waiting)) if waiting else ():
            self._welcome(waiting[reply.metadata.reply_to_message_id], reply)

    def _drop_departed(self, online: dict[str, NodeInfo]) -> None:
        for name, node in list(self._nodes.items()):
            now = online.get(name)
            stays = now and (now.node_id, now.last_activated_at) == (node.id, node.since)
            if not stays and self._nodes.pop(name).welcomed:
                say(f"{name} left")

    def _ask_resting(self, grid: Grid) -> None:
        for name in self._present():
            node = self._nodes[name]
            is_due = not node.question and time.monotonic() - node.heard > _RESTED_S
            if is_due and self._members[name].profile.on_reserve:
                question = Message(messages.pack(), node.id, f"query.{messages.RESTED}")
                (node.question,) = grid.push_messages([question])

    def _greet_new(self, grid: Grid, online: dict[str, NodeInfo]) -> None:
        new = sorted(online.keys() - self._nodes.keys())
        if not new:
            return
        new.sort(key=lambda name: name not in self._row_index)  # those with a row choose first
        taken = {member.index for member in self._members.values()}
        taken |= {node.index for node in self._nodes.values()}
        for name in new:
            index, row = self._seat(name, taken)
            taken.add(index)
            info = online[name]
            self._nodes[name] = _Node(info.node_id, info.last_activated_at, index, row)
        sent = grid.push_messages([self._greeting(name) for name in new])
        for name, message_id in zip(new, sent, strict=True):
            self._nodes[name].question = message_id

    def _seat(self, name: str, taken: set[int]) -> tuple[int, DeviceRow]:
        if member := self._members.get(name):
            return member.index, member.row
        index = self._row_index.get(name)
        if index is None or index in taken:
            index = min(set(range(len(taken) + 1)) - taken)
        if index < len(self._rows):
            return index, self._rows[index]
        return index, draw_row(self._config.cell, self._config.seed, name)

    def _greeting(self, name: str) -> Message:
        node = self._nodes[name]
        seat = Seat(
            name=name,
            index=node.index,
            samples=node.row.samples or 0,
            hardware=Hardware.emulated(self._config, node.row),
            past=self._past.get(name, []),
        )
        return Message(messages.pack(seat, Job=self._job_json), node.id, "query")

    def _welcome(self, name: str, reply: Message) -> None:
        node = self._nodes[name]
        node.question, node.heard = None, time.monotonic()
        if reply.has_error() and reply.error.code == ErrorCode.NODE_UNAVAILABLE:
            return self.suspend(name)
        try:
            if reply.has_error():
                raise BadMessageError(reply.error.reason)
            if (theirs := messages.text(reply.content, "version")) != __version__:
                raise BadMessageError(
                    f"it runs mecfl {theirs} and the server {__version__}; install the same on both"
                )
            profile = self.admit(messages.unpack(Profile, reply.content))
        except BadMessageError as error:
            if self.is_emulated:
                raise RunError(f"{name} cannot start: {error}") from None
            _log.warning("%s cannot join: %s", name, printable(str(error)))
            return
        returns = name in self._members
        member = self._members.setdefault(name, Member(node.index, node.row, profile))
        member.profile = profile
        if node.welcomed:  # this answer only tells how its battery is
            return
        node.welcomed = True
        self._forget_samples(name)  # it may have restarted with other data
        if not self._quiet:
            count = f"{len(self._present())} of {max(len(self._rows), len(self._members))}"
            news = "is back" if returns else "joined"
            say(f"{name} {news} with {profile.samples} samples ({count})")
