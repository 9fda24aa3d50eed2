"""The `mecfl` command. Each subcommand imports only what it needs, so that `plan` starts fast."""

import argparse
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from .. import __version__
from ..common._errors import DownloadError, InputError, RunError
from ._help import COMMANDS, SWEEPS, overview
from ._notes import showing_notes

_OWN_SETTINGS = ("invite", "device", "calibrate")  # the others have those of a run
_OWN_CONFIG = (*_OWN_SETTINGS, "hardware")  # the others start from conf/mecfl.yaml
_TAKE_PATHS = ("report", "predict", "export")  # in place of settings
_INTERRUPTED = 130


def script() -> None:
    """The installed command."""
    gc.set_threshold(100_000)  # the default spends a fifth of torch's import on collecting
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    status = main()
    with suppress(OSError):
        sys.stdout.flush()
    # All is saved. Unloading torch takes long, and paced threads would sleep to their round's end.
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args, unknown = parser.parse_known_intermixed_args(argv)
    if args.help:
        print(COMMANDS[args.command].text(args.command) if args.command else overview())
        parser.exit()
    if args.command is None:
        parser.error(f"name a command: {', '.join(COMMANDS)}. `mecfl --help` explains them")
    if unknown:
        parser.error(f"there is no option {unknown[0]}; settings are written as in rounds=5")
    # Each unwinds like Ctrl-C, also in a shell's background job. Only nohup's wish is kept.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, signal.default_int_handler)
    try:
        with showing_notes():
            _execute(args)
    except (InputError, RunError) as error:
        print(f"mecfl: {error}", file=sys.stderr)
        return 1 if isinstance(error, RunError | DownloadError) else 2
    except KeyboardInterrupt:
        print("mecfl: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as in `mecfl plan --cfg job | head`
        return 1
    except OSError as error:
        print(f"mecfl: {error}", file=sys.stderr)
        return 1
    return 0


def _execute(args: argparse.Namespace) -> None:
    """Each command is the function `main` in its own file of `_commands/`."""
    command, overrides = args.command, list(args.overrides)
    if args.multirun and command not in SWEEPS:
        raise InputError("-m sweeps go with `mecfl run`, `plan`, `compare` and `server`")
    if command in _TAKE_PATHS:
        _load(command).main(overrides, args.config_dir)
        return
    from ._commands import arguments

    if command == "invite" and overrides and "=" not in overrides[0]:
        overrides[0] = f"name='{overrides[0]}'"
    if command in _OWN_SETTINGS:  # a server's and a device's command can then name data alike
        overrides = ["data=auto" if line == "experiment=own" else line for line in overrides]
    name = args.config_name or (command if command in _OWN_CONFIG else "mecfl")
    requests = arguments.requests(overrides, name, args.config_dir, args.multirun)
    if args.cfg:
        arguments.show(requests)
    elif args.multirun:
        _load(command).multirun(requests)
    else:
        _load(command).main(requests[0])


def _load(command: str) -> ModuleType:
    return importlib.import_module(f"._commands.{command}", __package__)


def _parser() -> argparse.ArgumentParser:
    usage = "mecfl COMMAND [key=value ...] [options]"
    parser = argparse.ArgumentParser(prog="mecfl", usage=usage, add_help=False)
    add = parser.add_argument
    add("command", nargs="?", choices=COMMANDS, metavar="COMMAND")
    add("overrides", nargs="*", default=[])
    add("-h", "--help", action="store_true")
    add("-m", "--multirun", action="store_true")
    add("-c", "--cfg", choices=["job"])
    add("-cd", "--config-dir", type=Path)
    add("-cn", "--config-name")
    add("--version", action="version", version=f"mecfl {__version__}")
    return parser
