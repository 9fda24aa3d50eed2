"""What a comparison changes in its methods' settings, so that none is favoured or misnamed."""

from pathlib import Path
from typing import Any

from ...common._errors import InputError
from ...common._settings.compose import compose
from ...common._settings.fields import flat
from .search import CLOCK

_CAP = "offload.max_exposure"
_PRIVATE_ROUNDS = "privacy.rounds"
_CLOCK_SHARES = (0.1, 0.2, 0.5, 1)  # the slowest is first, so that it wins a tie


def make_fair(methods: dict[str, dict[str, Any]], given: set[str], config_dir: Path | None) -> None:
    """Changes each method's checked settings in place. `given` are the command line's keys."""
    tunable = {key: part for one in methods.values() for key, part in one["search"].items()}
    for name, settings in methods.items():
        search = settings["search"]
        own = _as_written(name, config_dir)

        # A method that is written to expose nothing does not take the others' cap.
        tunes_cap = any(key.startswith(f"search.{_CAP}") for key in own)
        if own.get(_CAP) == 0 and not tunes_cap:
            settings["offload"]["max_exposure"] = 0.0

        # If an experiment has changed a setting that another method may tune, this one may too.
        for key, value in flat(settings):
            is_changed = key in own and own[key] != value
            if is_changed and key in tunable and "experiment" in given:
                search = {**search, key: search.get(key, tunable[key])}

        # The noise is chosen for a number of rounds, which is not the comparison's limit.
        if settings["privacy"]["epsilon"] and _PRIVATE_ROUNDS not in given:
            settings["privacy"]["rounds"] = settings["privacy"]["rounds"] or settings["rounds"]
            search = {_PRIVATE_ROUNDS: [10, 20, 50, 100, 200, 500]} | search

        if settings["compare"]["objective"] == "energy" and CLOCK not in given:
            most = settings["cell"]["clock_share"]
            search = {CLOCK: [round(most * share, 12) for share in _CLOCK_SHARES]} | search
        settings["search"] = search


def _as_written(method: str, config_dir: Path | None) -> dict[str, Any]:
    """The method's settings by their dotted keys, with no experiment or override of the user's."""
    try:
        return dict(flat(compose([f"method={method}"], "mecfl", config_dir)))
    except InputError:  # it relies on the user's own config, so nothing is known of it alone
        return {}
