"""The nodes of a wrapped app as devices of a cell. One gets its row with its first reply."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...common._cost.devices import draw_row
from ...common._cost.profile import Profile
from ...common._cost.workload import Workload
from ...common._errors import InputError
from ...common._protocol.wrapped import Form
from ...common._settings.fields import MAX_SAMPLES, TAU_RANGE
from ...common._settings.resources import DeviceRow
from ...common._settings.schema import Config
from .._scheduling.members import Members
from .._setup import Setup
from .prices import PAPER_SAMPLE_BYTES, Counted

_log = logging.getLogger(__name__)


@dataclass
class Seat:
    """A row of the cell, and what is known of the node that has it."""

    row: DeviceRow
    id: int | None = None
    training: Counted | None = None  # that its rounds are planned by; None until it has trained
    can_skip: bool = False  # it calls `offload`, and so can train on fewer samples
    test_j: float = 0.0  # of its last evaluation


class Nodes:
    def __init__(self, setup: Setup, members: Members) -> None:
        self._setup = setup
        self._members = members
        self._by_id: dict[int, Seat] = {}
        self.by_name: dict[str, Seat] = {}  # in the order of their rows
        self.online: Collection[int] = ()
        self.form: Form | None = None  # of their samples, once one has told it

    def of(self, node_id: int) -> Seat | None:
        return self._by_id.get(node_id)

    @property
    def absent(self) -> dict[str, str]:
        gone = (node for node in self._by_id.values() if node.id not in self.online)
        return {node.row.name: "its node has left" for node in gone}

    @property
    def sample_bytes(self) -> int:
        own = self.form.record.itemsize if self.form else PAPER_SAMPLE_BYTES
        return self._setup.config.cost.sample_bytes or own

    def count_in(self, online: Collection[int]) -> None:
        """The cell has a device for each node, even for one that has never replied."""
        for node in self._by_id.values():
            if node.id in self.online and node.id not in online:
                _log.warning("%s has left; it is offline until its node returns", node.row.name)
        for node_id in sorted(set(online) - set(self.online)) if self._by_id else ():
            _log.warning("node %d has come online, and joins the cell with its next reply", node_id)
        self.online = set(online)
        while len(self.by_name) < len(online):
            self._add_row()

    def seat(self, partitions: Mapping[int, int | None]) -> None:
        """Give rows to the new ones among these nodes, in the order of their partition-id."""
        new = {node_id: at for node_id, at in partitions.items() if node_id not in self._by_id}
        rows = list(self.by_name.values())
        are_places = all(at is not None and at < len(rows) for at in new.values())
        for node_id in sorted(new, key=lambda one: (new[one] is None, new[one], one)):
            free = [node for node in self.by_name.values() if node.id is None]
            own = rows[new[node_id] or 0] if are_places else None
            node = (
                own if own and own.id not in self.online else free[0] if free else self._add_row()
            )
            if self._by_id.pop(node.id or 0, None):
                _log.warning("%s is back, as node %d", node.row.name, node_id)
            node.id, self._by_id[node_id] = node_id, node

    def price(self, node: Seat, counted: Counted, **standing: Any) -> None:
        """Give its member the speed of this work."""
        profile = self._members[node.row.name].profile
        standing["cycles_per_byte"] = self.cycles_per_byte(node, counted)
        self._members.change(node.row.name, profile=profile.model_copy(update=standing))

    def cycles_per_byte(self, node: Seat, counted: Counted) -> float:
        if counted.count is None:
            return TAU_RANGE[0]
        return self._profile(node.row, counted).cycles_per_byte

    def workload(
        self, at_edge: Counted, model_bytes: int, upload_bytes: int, keeps_all: bool
    ) -> Workload:
        """One pass over a node's samples stands for all that its handler does with them."""
        setup = replace(self._setup, config=self.settings(at_edge, model_bytes, is_exact=False))
        changes: dict[str, Any] = {"upload_bytes": upload_bytes}
        if edge := setup.machines.edge_profile(self.settings(at_edge, model_bytes)):
            tau = edge.cycles_per_byte
            changes |= {
                "edge": edge,
                "edge_cycles_per_byte": tau,
                "edge_s_per_byte": tau / edge.cpu_hz,
            }
        if keeps_all:  # with a fixed number of samples, offloading saves a device no work
            changes |= {"steps": 1, "batch_size": MAX_SAMPLES}
        return setup.workload.model_copy(update=changes)

    def settings(self, counted: Counted, model_bytes: int, *, is_exact: bool = True) -> Config:
        config = counted.as_settings(self._setup.config, self.sample_bytes, is_exact=is_exact)
        cost = config.cost.model_copy(update={"model_bytes": max(model_bytes, 1)})
        return config.model_copy(update={"cost": cost})

    def _profile(self, row: DeviceRow, counted: Counted, index: int = 0) -> Profile:
        config = counted.as_settings(self._setup.config, self.sample_bytes)
        return self._setup.machines.device(config, row, row.name, index)

    def _add_row(self) -> Seat:
        setup, index = self._setup, len(self.by_name)
        cell = setup.config.cell
        if index < len(setup.rows):
            row = setup.rows[index]
        elif cell.file or cell.rows:
            raise InputError(
                f"{cell.file or 'cell.rows'} lists {len(setup.rows)} devices, but the app has more "
                "nodes; add a row for each"
            )
        else:
            row = draw_row(cell, setup.config.seed, f"d{index:02}", index)
        profile = self._profile(row, Counted(), index).model_copy(update={"samples": 0})
        self._members.join(profile, row.gain_db)
        self.by_name[row.name] = Seat(row)
        return self.by_name[row.name]
