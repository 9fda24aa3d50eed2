"""Files that mecfl does not read. A refusal names the format, and one that works."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..._errors import InputError
from ..._text.encoding import open_bytes
from ..._text.names import column_keys

_SENSORS = (
    "entity_id",
    "field",
    "metric",
    "variable",
    "parameter",
    "topic",
    "tag",
    "sensor",
    "name",
)
_READINGS = ("value", "state", "reading", "payload")
_AS_ARRAYS = "save the samples and their labels with numpy.savez(FILE, x=x, y=y)"
_AUDIO = (
    "audio",
    f"Cut it into clips of one length and {_AS_ARRAYS}, or save it as CSV and set data.window",
)
_BY_FIRST_BYTES = {
    rb"MATLAB \d": ("a MATLAB .mat file", f"Read it with scipy.io.loadmat, and {_AS_ARRAYS}"),
    rb"\x89HDF": ("an HDF5 file", f"Read it with h5py, and {_AS_ARRAYS}"),
    rb"(RIFF|RF64).{4}WAVE": ("WAV audio", _AUDIO[1]),
    rb"fLaC\0|OggS\0|ID3[\x02-\x04]": _AUDIO,
    rb"SQLite format 3": ("an SQLite database", "Export its table as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle, which can run code", f"Use CSV, or {_AS_ARRAYS}"),
}
_JSON = (
    "JSON",
    "Save it as CSV, as pandas.read_json(FILE).to_csv(index=False) does",
)
_BY_FIRST_LINE = {
    r'\[\s*$|\[?\s*\{\s*("|$)|\[\s*\[': _JSON,
    r"<[!?a-z]": ("XML or a web page", "Save it as CSV"),
}
_BY_SUFFIX = {
    ".mat": _BY_FIRST_BYTES[rb"MATLAB \d"],
    ".wav": ("WAV audio", _AUDIO[1]),
    ".flac": _AUDIO,
    ".mp3": _AUDIO,
    ".ogg": _AUDIO,
    ".json": _JSON,
}


def refuse_by_first_bytes(path: Path) -> None:
    with open_bytes(path) as file:
        start = file.read(16)
    for mark, known in _BY_FIRST_BYTES.items():
        if re.match(mark, start, re.DOTALL):
            raise _refusal(f"{path} is", *known)
    if b"\0" in start and path.suffix.lower() in _BY_SUFFIX:
        raise _refusal(f"{path} is", *_BY_SUFFIX[path.suffix.lower()])


def refuse_by_first_line(path: Path, line: str) -> None:
    for mark, known in _BY_FIRST_LINE.items():
        if re.match(mark, line):
            raise _refusal(f"{path} is", *known)
    if line.startswith(("[", "{")) and path.suffix.lower() in (".json", ".jsonl"):
        raise _refusal(f"{path} is", *_JSON)


def long_form(titles: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the sensors' names and of their readings, if a table has those titles."""
    keys = column_keys(titles)
    found = [[keys.index(key) for key in names if key in keys] for names in (_SENSORS, _READINGS)]
    return (found[0][0], found[1][0]) if all(found) else None


def long_form_refusal(path: Path, titles: Sequence[str]) -> InputError:
    sensor, reading = (titles[at] for at in long_form(titles) or ())
    time = next((one for one in titles if re.search("time|date|changed", one)), "TIME")
    return InputError(
        f"{path} is a log in long form, with a row for each sensor and time. mecfl needs a column "
        "for each sensor, and only you can choose the step. To make it wide:\n"
        f"    log = pandas.read_csv({str(path)!r}, comment='#', parse_dates=[{time!r}])\n"
        f"    log[{reading!r}] = pandas.to_numeric(log[{reading!r}], errors='coerce')\n"
        f"    wide = log.pivot_table({reading!r}, {time!r}, {sensor!r})\n"
        "    wide.resample('15min').mean().ffill().to_csv('wide.csv')\n"
        f"If its sensors all measure the same thing, set data.group={sensor} instead"
    )


def refuse_by_suffix(folder: Path, files: Iterable[Path]) -> None:
    """For a folder in which nothing can be read."""
    for file in files:
        if known := _BY_SUFFIX.get(file.suffix.lower()):
            raise _refusal(f"{folder} holds files such as {file.name}, which is", *known)


def _refusal(subject: str, kind: str, advice: str) -> InputError:
    return InputError(f"{subject} {kind}; mecfl does not read that. {advice}")
