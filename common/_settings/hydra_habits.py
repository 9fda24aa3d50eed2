"""Hydra's own settings. mecfl launches its runs itself, and so honours only a few of them."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from .._errors import InputError
from .compose import as_override, compose, sweep
from .fields import flat

_HONOURED = "hydra.run.dir, hydra.sweep.dir and hydra.sweeper.params"
_OWN = re.compile(r"[+~]*hydra[./=]")
_PARAMETER = re.compile(r"""\+*hydra\.sweeper\.params\.([^=]+)=(['"]?)(.*)\2""")
_BOOKKEEPING = ("runtime.", "overrides.", "job.override_dirname", "job.config_name")
_READ = ("run.", "sweep.dir", "sweep.resolved", "sweeper.params")
# These ask for what mecfl does anyway.
_AS_IT_IS = {"job.chdir": False, "output_subdir": None}
_NO_CHANGE = re.compile(r"hydra/((launcher|sweeper)=basic|\w+_logging=(disabled|none))")

_log = logging.getLogger(__name__)


def translated(
    overrides: Sequence[str], name: str, config_dir: Path | None, multirun: bool
) -> list[str]:
    """The overrides, with Hydra's settings on the command line or in files turned into mecfl's."""
    ours = [line for line in overrides if not _OWN.match(line)]
    if len(ours) == len(overrides) and config_dir is None:
        return ours
    hydras = [line for line in overrides if _OWN.match(line) and not _NO_CHANGE.fullmatch(line)]
    if group := next((line for line in hydras if line.lstrip("+~").startswith("hydra/")), None):
        raise _refusal(group)
    typed = {found[1]: found[3] for found in map(_PARAMETER.fullmatch, hydras) if found}
    hydras = [line for line in hydras if not _PARAMETER.fullmatch(line)]

    first = sweep(ours)[0] if multirun else ours
    node = compose([*first, *hydras], name, config_dir, hydra_node=True)
    default = dict(flat(compose([], "invite", hydra_node=True)))
    changed = {key: value for key, value in flat(node) if default.get(key) != value}
    for key, value in changed.items():
        is_fine = key.startswith((*_BOOKKEEPING, *_READ)) or (key, value) in _AS_IT_IS.items()
        if not is_fine:
            raise _refusal(f"hydra.{key}")

    given = {line.partition("=")[0].lstrip("+") for line in ours}
    parameters = (node["sweeper"].get("params") or {}) | typed
    if parameters and not multirun:
        _log.warning("hydra.sweeper.params is used only with -m")
    elif parameters:
        ours = [*(f"{k}={v}" for k, v in parameters.items() if k.lstrip("+") not in given), *ours]
    kind = "sweep" if multirun else "run"
    if f"{kind}.dir" in changed and not given & {"out", "resume"}:
        ours.append(as_override("out", Path(str(node[kind]["resolved"]))))
    return ours


def _refusal(setting: str) -> InputError:
    return InputError(
        f"{setting}: mecfl does not support this setting of Hydra's; it honours {_HONOURED}. "
        "A sweep already uses every core"
    )
