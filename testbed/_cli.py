"""The `mecfl` command. Each subcommand imports only what it needs, so that `plan` starts fast."""

import argparse
import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .. import __version__
from ..common._errors import InputError, RunError

_COMMANDS = {
    "run": "train an emulated cell and write a run folder",
    "plan": "the same resource decisions, with no data and no training",
    "server": "run the edge server, and wait for cell.devices devices",
    "invite": "write NAME.join, which lets one device in: mecfl invite NAME host=HOST",
    "device": "run one device: mecfl device join=NAME.join",
    "calibrate": "measure this machine's speed, clock control and energy meters",
    "report": "one page for a run, or for several side by side: mecfl report RUN...",
    "reproduce": "the paper's figures, and a verdict on each of its claims",
}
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
    if unknown:
        parser.error(f"there is no option {unknown[0]}; settings are written as in rounds=5")
    notes = logging.StreamHandler()
    notes.setLevel(logging.WARNING)
    notes.setFormatter(logging.Formatter("mecfl: note: %(message)s"))
    logging.getLogger("mecfl").handlers = [notes]
    # Each unwinds like Ctrl-C, also in a shell's background job. Only nohup's wish is kept.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, signal.default_int_handler)
    try:
        _execute(args)
    except (InputError, RunError) as error:
        print(f"mecfl: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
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
    if args.multirun and args.command not in ("run", "plan"):
        raise InputError("-m sweeps go with `mecfl run` and `mecfl plan`")
    if args.command == "report":  # it takes folders, not settings
        from ._report.page import report

        print(f"Report: {report(args.overrides)}")
    else:
        from ._commands import execute

        execute(args)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mecfl",
        usage="mecfl COMMAND [key=value ...] [options]",
        description="Federated learning for devices that are short of energy.\n\ncommands:\n"
        + "\n".join(f"  {name:11}{text}" for name, text in _COMMANDS.items()),
        epilog="examples:\n  mecfl run policy=optimal partition=shards rounds=5\n"
        "  mecfl run --cfg job    # every setting; docs/settings.md explains them",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help=argparse.SUPPRESS)
    parser.add_argument("overrides", nargs="*", default=[], help=argparse.SUPPRESS)
    add = parser.add_argument
    add("-m", "--multirun", action="store_true", help="sweep over values given as key=a,b,c")
    add("-c", "--cfg", choices=["job"], help="print every setting instead of running")
    add("-cd", "--config-dir", type=Path, metavar="DIR", help="a folder of your own config files")
    add("-cn", "--config-name", metavar="NAME", help="start from DIR/NAME.yaml, such as a run's")
    add("--version", action="version", version=f"mecfl {__version__}")
    return parser
