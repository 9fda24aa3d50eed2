"""Settings that others replace, as a processor does a clock. None may go unused in silence."""

import logging
from typing import Any, get_args

from .._errors import InputError
from .given import GivenSettings
from .keys import built_in
from .resources import LeftToLink
from .schema import Config

_REPLACED = {
    "cell.hardware": ("cell.cpu_ghz", "cell.profile", "cost.capacitance"),
    "edge.hardware": ("edge.cpu_hz", "edge.power_w"),
    "cell.link": ("channel.outage_snr_db", "cost.downlink"),  # and those of `cell.from_link`
    "channel.path": ("cell.distance_m", "cell.shadowing_db", "cell.gain_db"),
    "cell.profile": ("cell.cpu_ghz",),
    "cell.gain_db": ("cell.distance_m", "cell.shadowing_db"),
}  # fmt: skip
_NEVER_REFUSED = ("cell.profile", "cell.gain_db", "channel.path")  # these lead to a note
# A run fills these in with what it used: see `Machines.resolved` and `Setup.with_sizes`.
FILLED_IN = (
    "edge.cpu_hz", "edge.power_w", "cell.bandwidth_hz", "channel.outage_snr_db", "cost.downlink",
    "cost.model_work",
)  # fmt: skip

_log = logging.getLogger(__name__)


def leave_to_link(cell: dict[str, Any], given: GivenSettings) -> None:
    """Fill in `cell.from_link`. Of a stored run's, take out what the user has typed since."""
    stored = cell.get("from_link")
    if "cell.from_link" in given.typed:
        return
    gain_keys = [f"cell.{key}" for key in ("gain_db", "rows", "file") if cell.get(key)]

    def is_given(name: str) -> bool:
        if name == "gain_db":
            return stored is None or bool(given.typed & {"cell", *gain_keys})
        key = f"channel.{name}" if name == "tx_power_w" else f"cell.{name}"
        return given.has(key) if stored is None else key in given.typed

    if isinstance(stored, list | None):
        names = get_args(LeftToLink) if stored is None else stored
        left = {name for name in names if not is_given(name)}
        left |= set() if gain_keys else {"gain_db"}
        cell["from_link"] = [name for name in get_args(LeftToLink) if name in left]


def replaced_settings(config: Config) -> dict[str, str]:
    """Each setting that is replaced in this run, with the one that replaces it."""
    left = config.cell.from_link if config.cell.link else ()
    replaced = {f"cell.{name}": "cell.link" for name in left if name != "tx_power_w"}
    for name, keys in _REPLACED.items():
        if _value(config, name):
            replaced = dict.fromkeys(keys, name) | replaced
    if config.cell.hardware and config.edge.hardware:  # otherwise the edge still goes by these
        replaced |= dict.fromkeys(("cost.cycles_per_byte", "cost.model_work"), "cell.hardware")
    return replaced


def check_replaced(config: Config, resolved: Config, given: GivenSettings) -> None:
    """Refuse a setting that is typed, or is in the user's files with what replaces it.

    A file's setting gets a note if something else replaces it, since the file may serve other
    runs too. `resolved` has the values of the link and of the edge's processor.
    """
    for key, name in replaced_settings(config).items():
        value = _value(config, key)
        if value is None or not given.has(key):
            continue
        if key in given.typed:
            if key == "cost.downlink" and value:
                continue
            place, is_refused = "", True
        else:
            is_true = key in FILLED_IN and value == _value(resolved, key)
            is_outdated = key in FILLED_IN and key in given.stored and name in given.typed
            if is_true or is_outdated or is_default(config, key):
                continue
            place = f"{given.written[key]}: "
            is_refused = name in given.written.keys() - given.typed and key not in given.stored
        if is_refused and name not in _NEVER_REFUSED:
            raise InputError(
                f"{place}{key} is replaced by {name}; leave it out, or add {name}=null. "
                "For other constants, name a file of your own (see docs/machines.md)"
            )
        _log.warning("%s%s is not used, as %s replaces it", place, key, name)


def is_default(config: Config, key: str) -> bool:
    section, _, name = key.partition(".")
    return _as_range(_value(config, key)) == _as_range(built_in("mecfl")[section][name])


def _value(config: Config, key: str) -> object:
    section, _, name = key.partition(".")
    return getattr(getattr(config, section), name)


def _as_range(value: object) -> tuple[object, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value, value)
