"""The Flower ServerApp. It is the same in every runtime."""

import shlex
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from ..common._settings.compose import compose_with_given
from ..common._settings.schema import Config
from ._assembly import assembled
from ._loop import run_rounds
from ._records.console import conclude
from ._records.locking import locked_folder
from ._setup import Setup, checked_config

__all__ = ["app"]

app = ServerApp()


@app.main()
def _main(grid: Grid, context: Context) -> None:
    """`mecfl` passes a run folder that it has locked. `flwr run .` passes Hydra overrides."""
    given = {key: str(value) for key, value in context.run_config.items()}
    if "folder" in given:
        identity = context.node_config.get("identity")
        config = Config.model_validate_json(given["config"])
        setup = Setup.of(config, "server" if identity else "run")
        _run(grid, setup, Path(given["folder"]), Path(str(identity)) if identity else None)
    else:
        setup = Setup.of(checked_config(*compose_with_given(shlex.split(given["overrides"]))))
        with locked_folder(setup.config) as folder:
            _run(grid, setup, folder, identity=None)
        conclude(folder)


def _run(grid: Grid, setup: Setup, folder: Path, identity: Path | None) -> None:
    with assembled(grid, setup, folder, identity) as server:
        run_rounds(grid, server)
