"""Filling in the pages' templates."""

import base64
import hashlib
import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2

from ...common._files import refuse_to_replace, write_atomically
from .._output import counted, figure
from .runs import MOST_DEVICES

REPORT = "report.html"
_MARK = "· mecfl</title>".encode()
_HERE = Path(__file__).parent


class PageLink(NamedTuple):
    text: str
    href: str


def link(text: str, target: Path, page: Path) -> PageLink:
    try:
        return PageLink(
            text, quote(os.fsencode(Path(os.path.relpath(target, page.parent)).as_posix()))
        )
    except ValueError:  # on Windows, it is on another drive
        return PageLink(text, target.absolute().as_uri())


def filled(template: str, **content: Any) -> str:
    """Only the page's own script may run, which the browser knows by its hash."""
    names = ["page.js", "live.js"] if template == "live.html" else ["page.js"]
    script = "".join((_HERE / name).read_text(encoding="utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return _templates().get_template(template).render(content, script=script, digest=digest)


def check_replaceable(page: Path) -> None:
    refuse_to_replace(page, _MARK, "a report")


def write_page(page: Path, template: str, **content: Any) -> None:
    write_atomically(page, filled(template, **content).encode(errors="replace"))


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(_HERE)
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    templates.globals |= {"most_rows": MOST_DEVICES, "counted": counted, "figure": figure}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates
