"""Writes docs/reference/ from the code, so that it cannot drift: python scripts/reference.py"""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mecfl
from mecfl.client._home.receipts import RunReceipt
from mecfl.common._machines.link import LINKS, Link
from mecfl.common._machines.processor import PROCESSORS, RateProfile
from mecfl.common._settings.fields import flat
from mecfl.common._settings.keys import CONF, GROUPS
from mecfl.server._records.rows import DEVICE_COLUMNS, DEVICES_EXPLAINED, ROUND_COLUMNS, RoundRecord
from mecfl.testbed._help import COMMANDS

FOLDER = Path(__file__).parent.parent / "docs" / "reference"
PACKAGES = (
    "mecfl.client.local",
    "mecfl.server.policies",
    "mecfl.server.selection",
    "mecfl.server.aggregation",
)
FILES = {
    "mecfl": "run, plan, compare, server and reproduce",
    "device": "device",
    "invite": "invite",
    "calibrate": "calibrate",
    "hardware": "hardware",
}


def block(kind: str, text: str) -> str:
    return f"```{kind}\n{text.strip()}\n```"


def table(heads: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [heads, ["---"] * len(heads), *rows])


def documented(thing: Any, head: str = "Name") -> Iterator[str]:
    """A text, or a thing's docstring, with the section on attributes as a table."""
    whole = thing if isinstance(thing, str) else inspect.cleandoc(thing.__doc__ or "")
    text, _, attributes = whole.partition("Attributes:\n")
    yield text.strip()
    if entries := re.findall(r"^    ([\w, ]+): (.*(?:\n {8}.*)*)", attributes, re.MULTILINE):
        rows = [[f"`{names}`", " ".join(meaning.split())] for names, meaning in entries]
        yield table([head, "Meaning"], rows)


def signature(name: str, function: Any) -> str:
    """Without annotations, whose text differs between Python's versions."""
    given = inspect.signature(function).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
    return f"`{name}{inspect.Signature(plain)}`"


def commands() -> Iterator[str]:
    yield "# Commands"
    for name, help_ in COMMANDS.items():
        yield from (f"## {name}", block("text", help_.text(name)))


def settings() -> Iterator[str]:
    yield "# Settings"
    yield "These are the files in `conf/`. Write a nested key with dots, as in `train.lr=0.1`."
    for name, users in FILES.items():
        yield from (f"## For {users}", block("yaml", (CONF / f"{name}.yaml").read_text()))
    for group in GROUPS:
        yield f"## The group {group}"
        for file in sorted((CONF / group).glob("*.yaml")):
            text = file.read_text().removeprefix("# @package _global_\n")
            yield from (f"`{group}={file.stem}`", block("yaml", text))


def public_modules() -> Iterator[Any]:
    yield mecfl
    for package in map(importlib.import_module, PACKAGES):
        yield package
        for found in pkgutil.iter_modules(package.__path__):
            if not found.name.startswith("_"):
                yield importlib.import_module(f"{package.__name__}.{found.name}")


def python() -> Iterator[str]:
    yield "# Python names"
    yield "Flower's apps are `mecfl.server.app:app` and `mecfl.client.app:app`."
    seen = set()
    for module in public_modules():
        if module is mecfl or module.__name__ in PACKAGES:
            yield f"## {module.__name__}"
        for name in module.__all__:
            if (thing := getattr(module, name)) in seen:
                continue
            seen.add(thing)
            yield f"### {name}"
            if inspect.isfunction(thing):
                yield signature(f"{module.__name__}.{name}", thing)
            else:
                yield f"`{module.__name__}.{name}`"
            yield from documented(thing)
            yield from members(thing) if inspect.isclass(thing) else ()


def members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        is_callable = inspect.isfunction(member)
        is_property = type(member).__name__ in ("property", "cached_property")
        if (is_callable or is_property) and member.__doc__ and not name.startswith("_"):
            title = signature(name, member) if is_callable else f"`{name}`"
            yield f"- {title}: {' '.join(member.__doc__.split())}"


def records() -> Iterator[str]:
    yield "# Columns"
    files = {
        "rounds.csv": (RoundRecord, ROUND_COLUMNS),
        "devices.csv": (DEVICES_EXPLAINED, DEVICE_COLUMNS),
        "receipts.csv": (RunReceipt, RunReceipt.model_fields),
    }
    for file, (explanation, columns) in files.items():
        text = list(documented(explanation, "Columns"))
        named = set(re.findall(r"\w+", " ".join(re.findall(r"^\| `(.*?)`", text[1], re.MULTILINE))))
        if named != set(columns):
            raise SystemExit(f"the explanation of {file} is wrong about {named ^ set(columns)}")
        yield from (f"## {file}", *text)


def catalogue() -> Iterator[str]:
    yield "# The catalogue"
    for title, kind, entries in (("Processors", RateProfile, PROCESSORS), ("Links", Link, LINKS)):
        yield from (f"## {title}", *documented(kind, "Constant"))
        for file in sorted(entries.folder.glob("*.json")):
            entry = entries.read(file.stem, "")
            values = dict(flat(entry.model_dump()))
            rows = [[f"`{key}`", f"{values[key]:g}", text] for key, text in entry.sources.items()]
            yield from (f"### {entry.name}", entry.description)
            yield table(["Constant", "Value", "Source"], rows)


def pages() -> dict[Path, str]:
    note = "<!-- scripts/reference.py writes this page from the code. Run `make docs`. -->"
    return {
        FOLDER / f"{make.__name__}.md": "\n\n".join(filter(None, [*make(), note])) + "\n"
        for make in (commands, settings, python, records, catalogue)
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
