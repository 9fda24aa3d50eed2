"""The server's settings that real devices do not follow, since they have their own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...common._cost.profile import Profile
from ...common._settings.replaced import is_default
from ...common._text.names import some
from .._scheduling.members import Members
from .._setup import Setup

_PARTITION = ("partition.name", "partition.shards", "partition.alpha", "partition.column")


@dataclass(frozen=True)
class _Rule:
    applies: Callable[[Profile], bool]
    cause: str
    keys: tuple[str, ...]


def overruled(setup: Setup, members: Members) -> tuple[list[str], list[str]]:
    """The keys that no device follows, and a note for each that the user may have meant to hold."""
    keys: list[str] = []
    notes = []
    for rule in _rules(setup):
        if not (names := [name for name in members.names if rule.applies(members[name].profile)]):
            continue
        keys += rule.keys if len(names) == len(members) else ()
        if meant := list(
            dict.fromkeys(_meant(setup, rule.keys, [members[n].profile for n in names]))
        ):
            verb = "is" if len(meant) == 1 else "are"
            notes.append(f"{', '.join(meant)} {verb} not used for {some(names)}: {rule.cause}.")
    return keys, notes


def _rules(setup: Setup) -> list[_Rule]:
    clock = ("cell.cpu_ghz", "cell.clock_share")
    machine = (*clock, "cell.hardware", "cell.profile", "cost.capacitance", "straggle.probability")
    radio = () if setup.config.cell.link else ("channel.tx_power_w",)
    return [
        _Rule(lambda _: True, "a real device trains on its CPU", ("cell.torch_device",)),
        _Rule(lambda one: one.calibrated, "a profile gives its constants", machine + radio),
        _Rule(lambda one: "cpu_hz" in one.from_owner, "its owner has set cpu_ghz", clock),
        _Rule(
            lambda one: "budget_j" in one.from_owner,
            "its owner has set budget_j, which only a script can lower",
            ("cell.budget_j",),
        ),
        _Rule(
            lambda one: "data" in one.from_owner,
            "it has its own data",
            ("cell.samples", *_PARTITION),
        ),
    ]


def _meant(setup: Setup, keys: tuple[str, ...], profiles: list[Profile]) -> Iterator[str]:
    config, given = setup.config, setup.given
    rows = [setup.rows[one.index] for one in profiles if one.index < len(setup.rows)]
    for key in keys:
        section, _, name = key.partition(".")
        if section == "partition":
            if given.has(section) or given.has(key) or config.partition.name != "iid":
                yield section
        elif getattr(getattr(config, section), name) is not None and (
            given.has(key) or not is_default(config, key)
        ):
            yield key
        elif config.cell.is_listed and any(
            getattr(row, name, None) not in (None, config.cell.samples) for row in rows
        ):
            yield f"the rows' {name}"
