"""The Flower ServerApp. `mecfl run` and `mecfl server` call `serve` themselves, with own Grids."""

import argparse
import shlex
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from ..common._parts import find_user_modules
from ..common._settings.compose import compose_with_given
from ..common._settings.fields import user_path
from ..common._settings.schema import Config
from ._assembly import serve
from ._records.console import conclude
from ._records.locking import locked_folder
from ._setup import Setup, checked_config

__all__ = ["app"]

app = ServerApp()


@app.main()
def _main(grid: Grid, context: Context) -> None:
    """`runtime=simulation` passes a locked run folder. `flwr run .` passes Hydra overrides."""
    given = {key: str(value) for key, value in context.run_config.items()}
    if "folder" in given:
        setup = Setup.of(Config.model_validate_json(given["config"]))
        serve(grid, setup, Path(given["folder"]))
    else:
        setup = Setup.of(_config(shlex.split(given["overrides"])))
        with locked_folder(setup.config) as folder:
            serve(grid, setup, folder)
        conclude(folder)


def _config(words: list[str]) -> Config:
    """As after `mecfl run`. A relative folder starts where SuperLink was started."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-cd", "--config-dir", type=lambda text: user_path(Path(text)))
    parser.add_argument("-cn", "--config-name", default="mecfl")
    options, overrides = parser.parse_known_args(words)
    find_user_modules(options.config_dir)
    return checked_config(*compose_with_given(overrides, options.config_name, options.config_dir))
