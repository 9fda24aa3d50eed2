"""Which encoding a user's text file has."""

import codecs
import itertools
import logging
import re
from pathlib import Path

from .._errors import InputError

# A whole word above ASCII, a byte that Windows-1252 lacks, or an accented letter in UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]")

_log = logging.getLogger(__name__)


def text_encoding(path: Path) -> str:
    """The encoding that a file marks or shows. For a legacy code page, says what it assumes."""
    try:
        with path.open("rb") as file:
            start = file.read(4096)
            if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
                return "utf-32"
            if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                return "utf-16"
            if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
                raise InputError(f"{path} is a workbook or an archive; save it as CSV")
            if start.count(0) > len(start) // 4:
                return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
            blocks = itertools.chain([start], iter(lambda: file.read(2**20), b""))
            for _ in codecs.iterdecode(blocks, "utf-8"):
                pass
    except UnicodeDecodeError:
        return _code_page(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return "utf-8-sig"


def _code_page(path: Path) -> str:
    """Windows-1252, unless the bytes speak against it: then any reading would be a guess."""
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if _NOT_WESTERN.search(line):
                raise InputError(
                    f"{path}, line {number}: the text is neither all UTF-8 nor Western European. "
                    "Save it as UTF-8 or, for a data table, set data.encoding"
                )
    _log.warning("%s is not UTF-8, so it is read as Windows-1252", path)
    return "cp1252"
