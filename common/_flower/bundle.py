"""The Flower app that mecfl hands to Flower's own runtimes. It only names installed modules."""

import json

from ... import __version__


def pyproject(**run_config: str) -> str:
    settings = "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in run_config.items()
    )
    return f"""\
[project]
name = "mecfl"
version = "{__version__}"
description = "mecfl's installed apps"
license = "Apache-2.0"

[tool.flwr.app]
publisher = "mecfl"

[tool.flwr.app.components]
serverapp = "mecfl.server.app:app"
clientapp = "mecfl.client.app:app"

[tool.flwr.app.config]
{settings}"""
