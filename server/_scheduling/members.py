"""What the server remembers of each device from round to round. The checkpoint stores it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...common._array import Array, Tabulator
from ...common._cost.profile import PROFILE_COLUMNS, Profile

FIRST_MULTIPLIER = 0.5
_OF_PROFILE = Tabulator(
    *PROFILE_COLUMNS.dtype.names or (),
    "index", "link_bps", "link_was_slow", "calibrated", "idle_w", "round_s", "exposed",
    "exposable", "on_reserve",
)  # fmt: skip
_OF_PRIVACY = Tabulator("epsilon", "steps", "noise_multiplier", "sampling_rate", "is_spent")
_OF_SPENT = Tabulator("standby_j", "working_j", "first_round")
_OF_MEMBER = Tabulator(
    "gain_db", "delta", "multiplier", "held", "processed", "last_round", "last_processed", "loss",
    "is_empty", "exposed_before", "unreported_j", "last_change", "privacy_delta", "last_j",
)  # fmt: skip
_NOT_PRIVATE = (None,) * len(_OF_PRIVACY.dtype.descr)
_DTYPE = np.dtype(
    [
        column
        for part in (_OF_PROFILE, _OF_PRIVACY, _OF_SPENT, _OF_MEMBER)
        for column in part.dtype.descr
    ]
)


@dataclass(frozen=True)
class Spent:
    """A member's modelled totals."""

    first_round: int = 0  # 0 until it has been a member in a round
    full_s: float = 0.0  # what its training would have taken at the full clock
    send_s: float = 0.0
    train_j: float = 0.0
    send_j: float = 0.0
    receive_j: float = 0.0
    tail_j: float = 0.0
    idle_j: float = 0.0

    @property
    def standby_j(self) -> float:
        return self.receive_j + self.tail_j + self.idle_j

    @property
    def working_j(self) -> float:
        return self.train_j + self.send_j

    def plus(self, round_: int, **amounts: float) -> "Spent":
        sums = {name: getattr(self, name) + amount for name, amount in amounts.items()}
        return Spent(**vars(self) | sums | {"first_round": self.first_round or round_})


@dataclass(frozen=True)
class Member:
    profile: Profile
    gain_db: float | None  # without fading; a link needs none
    delta: float | None = None
    multiplier: float = FIRST_MULTIPLIER
    held: int = 0  # how many of its samples the edge has kept
    processed: int = 0  # samples that have passed through its model, repeats counted
    last_round: int = 0  # in which it trained
    loss: float | None = None  # in that round, if the selection asks for it
    is_empty: bool = False  # it has said that its battery cannot pay for an upload
    exposed_before: int = 0  # samples that had left it before it joined this run
    last_processed: int | None = None  # in `last_round`
    unreported_j: float = 0.0  # spent in rounds without an accepted reply, and in no row yet
    processed_of_old_data: int = 0  # `processed` when its number of samples last changed
    accepted_round: int = 0  # the last one whose state of the local rule stands
    last_change: int = 0  # of the model, that it is known to have
    last_j: float = 0.0  # of its training and sending in `last_round`
    spent: Spent = Spent()

    @property
    def privacy_delta(self) -> float | None:
        return self.profile.privacy.delta if self.profile.privacy else None

    @property
    def row(self) -> tuple[Any, ...]:
        """Its line of `Members.table`."""
        privacy = self.profile.privacy
        return (
            *_OF_PROFILE.row(self.profile),
            *(_OF_PRIVACY.row(privacy) if privacy else _NOT_PRIVATE),
            *_OF_SPENT.row(self.spent),
            *_OF_MEMBER.row(self),
        )

    def returned(self, profile: Profile) -> Self:
        """The member once it has answered another greeting."""
        missed_j = max(profile.spent_j - self.profile.spent_j, 0)
        # It may have deleted samples that had left it. The oldest are taken to go first.
        deleted = max(self.profile.exposed - profile.exposed, 0)
        has_new_data = profile.samples != self.profile.samples
        return replace(
            self,
            profile=profile,
            unreported_j=self.unreported_j + missed_j,
            exposed_before=max(self.exposed_before - deleted, 0),
            processed_of_old_data=self.processed if has_new_data else self.processed_of_old_data,
        )

    @property
    def place(self) -> int:
        """How far it has come through its present samples, repeats counted."""
        return self.processed - self.processed_of_old_data


class Members(Mapping[str, Member]):
    """The members by name. They are also kept as a table in name order, for large cells' sake."""

    def __init__(self) -> None:
        self._members: dict[str, Member] = {}

    def __getitem__(self, name: str) -> Member:
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __setitem__(self, name: str, member: Member) -> None:
        if name not in self._members:
            self._forget_table()
        elif "table" in vars(self):
            self.table[self._positions[name]] = member.row
        self._members[name] = member

    def join(self, profile: Profile, gain_db: float | None) -> None:
        """Take in a device that is new, or that has been away."""
        if earlier := self.get(profile.name):
            self[profile.name] = earlier.returned(profile)
        else:
            self[profile.name] = Member(profile, gain_db, exposed_before=profile.exposed)

    def change(self, name: str, **fields: Any) -> None:
        self[name] = replace(self._members[name], **fields)

    def clear(self) -> None:
        self._members = {}
        self._forget_table()

    def snapshot(self) -> dict[str, Member]:
        return self._members.copy()

    def total(self, column: str) -> int:
        return int(self.table[column].sum())

    @cached_property
    def names(self) -> Array:
        return np.array(sorted(self._members), dtype=object)

    @cached_property
    def table(self) -> Array:
        return np.array([self._members[name].row for name in self.names], _DTYPE)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def _forget_table(self) -> None:
        for cached in ("names", "table", "_positions"):
            vars(self).pop(cached, None)
