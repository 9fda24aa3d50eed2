"""Lets Hydra read and merge the built-in settings once, where it would do so for each command.

That is most of a short command's time. Overrides of values are still applied each time, and nothing
is kept of a command that has a folder of its own, or that runs in another process.
"""

import pickle

from harness import ROOT
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository

BUILT_IN = {"hydra.conf", str((ROOT / "conf").resolve()), ""}


def keep_built_in_settings(patch):
    load, merge = ConfigRepository.load_config, ConfigLoaderImpl._compose_config_from_defaults_list
    kept = {}

    def once(repo, key, make):
        paths = tuple(source.path for source in repo.get_sources())
        if not BUILT_IN.issuperset(paths):
            return make()
        if (paths, key) not in kept:
            kept[paths, key] = pickle.dumps(make())
        return pickle.loads(kept[paths, key])  # a copy, since Hydra changes what it gets

    def load_once(repo, config_path):
        return once(repo, config_path, lambda: load(repo, config_path))

    def merge_once(loader, defaults, repo):
        files = tuple((one.config_path, one.package) for one in defaults)
        return once(repo, files, lambda: merge(loader, defaults, repo))

    patch.setattr(ConfigRepository, "load_config", load_once)
    patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", merge_once)
