"""The folder of --config-dir, as a source of configs for Hydra."""

import json
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Self, cast

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from .._errors import InputError
from .._text.bounded_yaml import bounded_yaml
from .._text.encoding import text_encoding
from .fields import flat
from .keys import CONF, GROUPS
from .replaced import FILLED_IN
from .stored import Settings, as_choices, from_stored

_ABOVE_PACKAGE = re.compile(r"\A(\s*(#|---).*\n)+?(?=\s*#\s*@package\s)")
_FIRST_RELEASE = {
    ".": "calibrate device invite mecfl",
    "cell": "demo listed paper",
    "channel": "rayleigh static trace",
    "data": "cifar10 csv digits fashion_mnist idx image_folder mnist npz",
    "experiment": "demo paper",
    "model": "cnn logistic mlp torchvision",
    "partition": "dirichlet iid shards",
    "policy": "fedavg fixed optimal paper",
    "runtime": "inprocess simulation",
}

_log = logging.getLogger(__name__)


class UserFolder(FileConfigSource):
    """It notes what the user's files give. Hydra's own source for folders reads UTF-8 only."""

    def __init__(self, folder: Path, primary: str, overrides: Sequence[str]) -> None:
        super().__init__("user", f"file://{folder.absolute()}")
        self.written: dict[str, str] = {}  # as in `GivenSettings`
        self.stored_keys: set[str] = set()
        self.stored_run: Settings | None = None  # if the primary config is a run's
        self.bench: Path | None = None  # as in `GivenSettings`
        self._primary = self._normalize_file_name(primary)
        self._groups = [line for line in overrides if line.partition("=")[0].lstrip("+") in GROUPS]
        self._stored_choices: dict[str, Settings] = {}

    def __deepcopy__(self, _: object) -> Self:
        """Hydra reads from a copy of its sources, whose notes would be lost."""
        return self

    def is_config(self, config_path: str) -> bool:
        """Hydra asks this source first, so the answer decides whose file is used."""
        name = self._normalize_file_name(config_path)
        if name.removesuffix(".yaml") in self._stored_choices:
            return True
        return super().is_config(config_path) and _user_file_wins(Path(self.path, name), name)

    def load_config(self, config_path: str) -> ConfigResult:
        name = self._normalize_file_name(config_path)
        if (choice := self._stored_choices.get(name.removesuffix(".yaml"))) is not None:
            header: dict[str, str | None] = {"package": None}
            return ConfigResult(self.provider, self.full_path(), OmegaConf.create(choice), header)
        path = Path(self.path, name)
        text = path.read_text(encoding=text_encoding(path), errors="replace")
        try:
            config = OmegaConf.create(bounded_yaml(text))
        except (yaml.YAMLError, AssertionError) as error:
            problem = str(error).replace('in "<unicode string>", ', "at ") or "it has no keys"
            raise InputError(f"{path} is not valid YAML: {' '.join(problem.split())}") from None
        # Hydra overlooks `# @package` if a comment or `---` stands above it.
        header = self._get_header_dict(_ABOVE_PACKAGE.sub("", text))
        if name.startswith("method/"):  # it has no section of its own to go into
            header["package"] = header["package"] or "_global_"
        if OmegaConf.is_dict(config) and not _is_built_in_copy(path, name):
            values = cast(Settings, OmegaConf.to_container(config))
            self._note_keys(values, name, header["package"])
            if "cell" in values and ("format" in values or self._is_stored_run(values, name)):
                config = OmegaConf.create(self._of_stored(values, name))
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _is_stored_run(self, values: Settings, name: str) -> bool:
        return name == self._primary and "defaults" not in values

    def _note_keys(self, values: Settings, name: str, package: str | None) -> None:
        parts = package.split(".") if package else PurePosixPath(name).parent.parts
        prefix = "".join(f"{part}." for part in parts if part != "_global_")
        self.written |= {key: str(Path(self.path, name)) for key, _ in flat(values, prefix)}

    def _of_stored(self, values: Settings, name: str) -> Settings:
        self.stored_keys |= set(FILLED_IN if "format" in values else dict(flat(values)))
        settings = from_stored(values, Path(self.path, name))
        if not self._is_stored_run(values, name):
            return settings
        self.stored_run = settings
        if _command(values, Path(self.path)) == "server":
            self.bench = Path(self.path)
        if self._groups:
            settings, self._stored_choices = as_choices(settings, self._groups)
            # A replaced section is no longer the user's, even if a preset repeats its keys.
            replaced = tuple(f"{line.partition('=')[0]}." for line in self._groups)
            self.written = {k: v for k, v in self.written.items() if not k.startswith(replaced)}
        return settings


def _command(stored: Settings, folder: Path) -> object:
    """That made the run. Before format 2, only its summary tells."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        return (
            stored.get("command") or json.loads((folder / "summary.json").read_bytes())["command"]
        )
    return None


def _is_built_in_copy(own: Path, name: str) -> bool:
    return (CONF / name).is_file() and own.read_bytes() == (CONF / name).read_bytes()


def _user_file_wins(own: Path, name: str) -> bool:
    """`name` is the file's path inside a config folder, such as cell/lab.yaml.

    A name that a later release adds must not replace a file that a user already has. The first
    release's files have always won, and commands that rely on that keep working.
    """
    built_in = CONF / name
    if not built_in.is_file() or _is_built_in_copy(own, name):
        return True
    if built_in.stem in _FIRST_RELEASE.get(Path(name).parent.as_posix(), "").split():
        _log.warning("%s is not used, because the built-in %s comes first; rename it", own, name)
        return False
    _log.warning("%s is used in place of the built-in %s", own, name)
    return True
