"""From Hydra overrides to a checked config, with one plain line for whatever is wrong."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._errors import InputError
from .given import GivenSettings, typed_keys
from .keys import CONF, GROUPS, unknown_key
from .presets import drop_unfit
from .replaced import leave_to_link
from .stored import outdated, reopen_reuse
from .user_folder import UserFolder

MAX_SWEEP = 10_000
_TEXT_KEY = re.compile(
    r"(.*[._])?(out|resume|path|root|file|label|join|profile|hardware|link|name|host|column|sheet|init_from|dir|script)"
)
_WINDOWS_PATH = re.compile(r"[A-Za-z]:\\|\\\\[^\\]")
_RELATIVE_PATH = re.compile(
    r"""(?!['"\[{]|\\{4}).*\\"""
)  # unless the user has quoted or escaped it
# Before these groups were built in, a user's own one of the same name was chosen with a plus.
_ADDED_GROUP = re.compile(r"^\+(?=(method|selection|aggregation|compression|local)=)")


def compose(
    overrides: Sequence[str],
    name: str = "mecfl",
    config_dir: Path | None = None,
    *,
    hydra_node: bool = False,
) -> dict[str, Any]:
    """The config `name` with its overrides applied, or else Hydra's own node of it."""
    return compose_with_given(overrides, name, config_dir, hydra_node=hydra_node)[0]


def compose_with_given(
    overrides: Sequence[str],
    name: str = "mecfl",
    config_dir: Path | None = None,
    *,
    hydra_node: bool = False,
) -> tuple[dict[str, Any], GivenSettings]:
    """Like `compose`, and which of the settings came from the user."""
    for override in map(_parse, overrides):
        if override.is_sweep_override():
            raise InputError(
                f"{override.input_line}: several values need -m, which runs each of them. "
                "Write a list as key=[a,b], and one value with a comma as key=\"'a,b'\""
            )
    try:
        return _compose(overrides, name, config_dir, hydra_node)
    except MissingConfigException as error:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        if not group:
            raise InputError(
                f"there is no {choice}.yaml; give its folder as --config-dir"
            ) from None
        choices = ", ".join(error.options or [])
        raise InputError(
            f"{group}={choice}: must be one of {choices}, or a file of yours in --config-dir "
            "(config_dir= in Python)"
        ) from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        if typo := re.match(r"Could not override '([^']+)'", str(error)):
            choices_made = [o for o in overrides if o.partition("=")[0] in GROUPS]
            known, _ = _compose(choices_made, name, config_dir)
            raise InputError(unknown_key(typo[1], known, overrides)) from None
        raise InputError(" ".join(str(error).split())) from None


def as_override(key: str, value: object) -> str:
    """A value from Python, as it would be written after the command."""

    def written(value: object) -> str:
        if isinstance(value, Mapping):
            return "{" + ",".join(f"{name}:{written(part)}" for name, part in value.items()) + "}"
        if isinstance(value, list | tuple | range):
            return f"[{','.join(map(written, value))}]"
        if isinstance(value, str | PurePath):
            is_plain = re.fullmatch(r"[A-Za-z_][\w.]*|[-+]?[\d.]+(e[-+]?\d+)?", text := str(value))
            return text if is_plain else _quoted(text.replace("${", "\\${"))
        return "null" if value is None else str(value)

    return f"{key}={written(value)}"


def sweep(overrides: Sequence[str]) -> list[list[str]]:
    """One list of overrides for each combination of swept values."""
    choices, runs = [], 1
    for override in map(_parse, overrides):
        if not override.is_sweep_override():
            choices.append([override.input_line or ""])
            continue
        if not override.is_discrete_sweep() or override.value_type.name == "GLOB_CHOICE_SWEEP":  # type: ignore[union-attr]
            raise InputError(f"{override.input_line}: sweep over a,b,c or range(start,stop)")
        try:
            values = list(itertools.islice(override.sweep_string_iterator(), MAX_SWEEP + 1))
        except ValueError as error:
            raise InputError(f"{override.input_line}: {error}") from None
        if not 0 < (runs := runs * len(values)) <= MAX_SWEEP:
            raise InputError(f"{override.input_line}: a sweep has 1 to {MAX_SWEEP} runs")
        choices.append([f"{override.get_key_element()}={value}" for value in values])
    return [list(combination) for combination in itertools.product(*choices)]


def _parse(line: str) -> Override:
    """Hydra's grammar refuses many characters that paths have. Such a value is taken as text."""
    key, equals, value = line.partition("=")
    quoted = f"{key}={_quoted(value)}"
    if _WINDOWS_PATH.match(value) or (os.name == "nt" and _RELATIVE_PATH.match(value)):
        line = f"{key}={','.join(map(_quoted, value.split(',')))}"  # a backslash escapes nothing
    if _TEXT_KEY.fullmatch(key) and re.fullmatch(r"[\d_.eE+-]+", value):
        line = quoted  # the folder 0.10 is not the number 0.1
    for attempt in [line, quoted] if equals and not value.startswith(("[", "{")) else [line]:
        try:
            return OverridesParser.create().parse_override(attempt)
        except HydraException:
            continue
    raise InputError(
        f"{line}: write a setting as key=value, and a list as key=[a,b], with no spaces"
    )


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _compose(
    overrides: Sequence[str], name: str, config_dir: Path | None, with_hydra: bool = False
) -> tuple[dict[str, Any], GivenSettings]:
    if name == "mecfl":
        overrides = [_ADDED_GROUP.sub("", line) for line in overrides]
    lines = [_parse(line).input_line or "" for line in overrides]
    if config_dir and not config_dir.is_dir():
        raise InputError(f"--config-dir {config_dir}: there is no such folder")
    folder = UserFolder(config_dir, name, lines) if config_dir else None
    with _search_path(folder):
        config = hydra.compose(name, lines, return_hydra_config=with_hydra)
    if with_hydra:
        node = cast(dict[str, Any], OmegaConf.to_container(config.hydra))
        for kind in ("run", "sweep"):  # these may use ${now:...}, or other settings
            node[kind]["resolved"] = OmegaConf.select(config, f"hydra.{kind}.dir")
        return node, GivenSettings()
    values = cast(
        dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    )
    given = GivenSettings(typed_keys(lines))
    if folder:
        given = GivenSettings(
            given.typed, folder.written, frozenset(folder.stored_keys), bench=folder.bench
        )
    if folder and (stored := folder.stored_run):
        given = replace(given, outdated=outdated(stored, values, given.typed))
        reopen_reuse(stored, values, given.typed)
    if "cell" in values:  # a device's settings have no presets
        drop_unfit(values, given)
    if isinstance(cell := values.get("cell"), dict) and "from_link" in cell:
        leave_to_link(cell, given)
    methods = [line for line in lines if line.startswith(("method=", "+method="))]
    chosen = methods[-1].partition("=")[2] if methods else "null"
    return values | ({} if chosen == "null" else {"preset": chosen}), given


def _by_hardware(usual: Any, shallow: Any, *deep: Any, _root_: Any) -> Any:
    """A preset's `${by_hardware:A,B,C}`. Real hardware has a fixed cost for each batch.

    It is A without `cell.hardware`. With that, it is B for a linear model or an mlp, and C, if
    there is one, for any other model.
    """
    if not OmegaConf.select(_root_, "cell.hardware"):
        return usual
    is_own = OmegaConf.select(_root_, "model._target_")
    is_deep = is_own or OmegaConf.select(_root_, "model.name") not in ("logistic", "mlp")
    return deep[0] if deep and is_deep else shallow


OmegaConf.register_new_resolver("by_hardware", _by_hardware, replace=True)


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra has one global instance, which a program that calls mecfl may be using."""
    callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = callers


@contextmanager
def _search_path(folder: UserFolder | None) -> Iterator[None]:
    with _own_hydra(), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        if folder:
            sources = GlobalHydra.instance().config_loader().get_sources()
            sources.insert([each.provider for each in sources].index("main"), folder)
        yield
