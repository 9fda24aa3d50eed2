"""exposed.csv: a row for each of the owner's rows or images that may ever have left."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ...common._array import Array
from ...common._data.dataset import Dataset
from ...common._errors import InputError
from ...common._files import write_atomically
from ...common._text.values import as_text
from .folder import writing

NAME = "exposed.csv"
_HEADS = b"file,row"
_LISTED = ".mecfl-exposed"  # their fingerprints, since a row's number changes as its file is edited
_LISTED_EARLIER = ".exposed"
_HEADER = b"mecfl listed 1\n"


class ExposedList:
    def __init__(self, folder: Path, source: str, data: Dataset, hashes: Array) -> None:
        """`source` names the file, unless the data is a folder. `hashes` are those of its rows."""
        self._folder = folder
        self._source = source
        self._data = data
        self._hashes = hashes

    def add(self, exposed: Array, *, is_catching_up: bool = False) -> None:
        """List those of the marked rows that are not listed yet."""
        with writing(self._folder):
            text = _read_list(self._folder / NAME)
            listed = self._listed() if text else np.zeros(0, "<u8")
            rows = np.flatnonzero(exposed)
            new = rows[~np.isin(self._hashes[rows], listed)]
            is_cut = text.count(b"\n") <= len(listed)
            if not (is_cut or len(new)):
                return
            lines = self._lines(rows if is_cut else new)
            whole, end, rest = text.rpartition(b"\n")
            if any(line.startswith(rest) for line in lines):
                text = whole + end
            if is_cut or is_catching_up:  # a kill may have come between the two files
                there = set(text.splitlines())
                lines = [line for line in lines if line.rstrip(b"\n") not in there]
            text = (text.rstrip() or _HEADS) + b"\n" + b"".join(lines)
            write_atomically(self._folder / NAME, text)
            content = _HEADER + listed.tobytes() + self._hashes[new].tobytes()
            write_atomically(self._folder / _LISTED, content, private=True)

    def _listed(self) -> Array:
        for path in (self._folder / _LISTED, self._folder / _LISTED_EARLIER):
            if path.is_file() and (content := path.read_bytes()).startswith(_HEADER):
                entries = content.removeprefix(_HEADER)
                return np.frombuffer(entries, "<u8", len(entries) // 8)
        return np.zeros(0, "<u8")

    def _lines(self, positions: Array) -> list[bytes]:
        rows, images = self._data.rows[positions], self._data.about.files
        if images:
            places = [(images[row], "") for row in rows.tolist()]
        else:
            files, numbers = self._data.origins(rows)
            places = [(f or self._source, str(n)) for f, n in zip(files, numbers, strict=True)]
        lines = []
        for file, row in places:
            csv.writer(line := io.StringIO(), lineterminator="\n").writerow([as_text(file), row])
            lines.append(line.getvalue().encode(errors="backslashreplace"))
        return lines


def _read_list(path: Path) -> bytes:
    """Empty if there is none yet, or if it was cut within its headings."""
    text = path.read_bytes() if path.exists() else b""
    if _HEADS.startswith(text):
        return b""
    if not re.match(rb'(\xef\xbb\xbf)?"?file"?[,;\t]"?row\b', text):
        raise InputError(f"{path} is not a list that mecfl wrote; move it, or name another out=")
    return text
