"""Which settings the user gave, as against those that are defaults or a preset's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class GivenSettings:
    """Each setting is named by its dotted key."""

    typed: frozenset[str] = frozenset()  # on the command line, groups included
    written: dict[str, str] = field(default_factory=dict)  # in a user's file, with its path
    stored: frozenset[str] = frozenset()  # of those, what a run may have recorded by itself
    outdated: tuple[str, ...] = ()  # sizes that a stored run measured under other settings
    bench: Path | None = None  # the folder of the stored run, if that was on real devices

    def has(self, key: str) -> bool:
        return key in self.typed or key in self.written


def typed_keys(overrides: Sequence[str]) -> frozenset[str]:
    return frozenset(line.partition("=")[0].lstrip("+") for line in overrides)
