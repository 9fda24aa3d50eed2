"""The Flower ServerApp. It is the same in every runtime."""

import shlex
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from ..common._compose import compose, validate
from ..common._config import Config
from ._claim import claim
from ._console import conclude
from ._rounds import run_rounds
from ._setup import Setup

__all__ = ["app"]

app = ServerApp()


@app.main()
def _main(grid: Grid, context: Context) -> None:
    """`mecfl` passes a run folder that it has claimed. `flwr run .` passes Hydra overrides."""
    given = {key: str(value) for key, value in context.run_config.items()}
    if "folder" in given:
        setup = Setup.of(Config.model_validate_json(given["config"]))
        identity = context.node_config.get("identity")
        run_rounds(grid, setup, Path(given["folder"]), Path(str(identity)) if identity else None)
    else:
        setup = Setup.of(validate(Config, compose(shlex.split(given["overrides"]))))
        with claim(setup.config) as folder:
            run_rounds(grid, setup, folder, identity=None)
        conclude(folder)
