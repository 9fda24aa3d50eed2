"""Opening a user's text file, whatever its encoding and compression."""

import bz2
import codecs
import gzip
import io
import itertools
import logging
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from .._errors import InputError

# A whole word above ASCII, a byte that Windows-1252 lacks, or an accented letter in UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]")
_ERASED = re.compile(rb"\0{8,}")  # what a power cut leaves in a file
LONGEST_LINE = 2**25  # characters
_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}

_log = logging.getLogger(__name__)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if need be. Its first bytes decide that, and not its name."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
            file.seek(0)
            packed = [kind for mark, kind in _COMPRESSIONS.items() if re.match(mark, start)]
            if packed:
                yield cast(IO[bytes], packed[0].open(file))
            elif start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                yield _only_member(path, file)
            else:
                yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        problem = getattr(error, "strerror", None) or "it is damaged or cut short; copy it again"
        raise InputError(f"cannot read {path}: {problem}") from None


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    try:
        with open_bytes(path) as file, io.TextIOWrapper(file, encoding) as text:
            yield text
    except UnicodeError:
        raise InputError(f"{path} is not text in {encoding}; save it as CSV in UTF-8") from None


def text_encoding(path: Path) -> str:
    """The encoding that a file marks or shows. For a legacy code page, says what it assumes."""
    try:
        with open_bytes(path) as file:
            start = file.read(4096)
            if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
                return "utf-32"
            if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                return "utf-16"
            text = _ERASED.sub(b"", start)
            even, odd = text[::2].count(0), text[1::2].count(0)
            if max(even, odd) > max(len(text) // 4, 10 * min(even, odd)):
                return "utf-16-le" if odd > even else "utf-16-be"
            if even or odd or (start and not text):
                raise InputError(
                    f"{path} is not a text file, and so no table; save it as CSV in UTF-8"
                )
            blocks = itertools.chain([start], iter(lambda: file.read(2**20), b""))
            unbroken = 0
            for block in codecs.iterdecode(blocks, "utf-8"):
                unbroken = 0 if "\n" in block or "\r" in block else unbroken + len(block)
                if unbroken > LONGEST_LINE:
                    raise line_too_long(path)
    except UnicodeDecodeError:
        return _code_page(path)
    return "utf-8-sig"


def lines_of(path: Path, file: IO[str]) -> Iterator[str]:
    """A packed file of a few megabytes can hold one line of gigabytes."""
    while line := file.readline(LONGEST_LINE + 1):
        if len(line) > LONGEST_LINE:
            raise line_too_long(path)
        yield line


def line_too_long(path: Path) -> InputError:
    return InputError(f"{path} has a line of over {LONGEST_LINE:,} characters, so it is no table")


def _only_member(path: Path, file: IO[bytes]) -> IO[bytes]:
    if zipfile.is_zipfile(file):
        archive = zipfile.ZipFile(file)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) == 1 and not archive.getinfo(names[0]).flag_bits & 1:  # 1 is a password
            return archive.open(names[0])
    raise InputError(f"{path} is a workbook or an archive; unpack it, or save it as CSV")


def _code_page(path: Path) -> str:
    """Windows-1252, unless the bytes look like another script. Any reading is then a guess."""
    with open_bytes(path) as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), b""), 1):
            if len(line) == LONGEST_LINE and b"\r" not in line:
                raise line_too_long(path)
            if _NOT_WESTERN.search(line):
                raise InputError(
                    f"{path}, line {number}: the text is neither all UTF-8 nor Western European. "
                    "Save it as UTF-8 or, for a data table, set data.encoding"
                )
    _log.warning("%s is not UTF-8, so it is read as Windows-1252", path)
    return "cp1252"
