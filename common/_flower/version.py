"""The check that the installed Flower is the release whose internals this folder uses."""

from contextlib import suppress
from importlib import metadata

from .._errors import InputError

SUPPORTED = "1.42"


def installed() -> dict[str, str]:
    """The versions by package name. The nightly build overwrites the files of the release."""
    versions = {}
    for name in ("flwr", "flwr-nightly"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def require_supported(command: str) -> None:
    """With another release, a server and its devices may wait for each other for ever."""
    for name, version in installed().items():
        if name != "flwr" or not version.startswith(f"{SUPPORTED}."):
            raise InputError(
                f"`mecfl {command}` needs Flower {SUPPORTED}, but {name} {version} is installed. "
                f"Run: pip uninstall flwr flwr-nightly && pip install 'flwr=={SUPPORTED}.*'"
            )
