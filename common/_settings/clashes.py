"""Which file is used when a user's config file has the name of a built-in one.

A name that a later release adds must not replace a file that a user already has, so the user's
file wins. The first release's files have always won, and commands that rely on that keep working.
"""

import logging
from pathlib import Path

from .keys import CONF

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


def is_built_in_copy(own: Path, name: str) -> bool:
    return (CONF / name).is_file() and own.read_bytes() == (CONF / name).read_bytes()


def user_file_wins(own: Path, name: str) -> bool:
    """`name` is the file's path inside a config folder, such as cell/lab.yaml."""
    built_in = CONF / name
    if not built_in.is_file() or is_built_in_copy(own, name):
        return True
    if built_in.stem in _FIRST_RELEASE.get(Path(name).parent.as_posix(), "").split():
        _log.warning("%s is not used, because the built-in %s comes first; rename it", own, name)
        return False
    _log.warning("%s is used in place of the built-in %s", own, name)
    return True
