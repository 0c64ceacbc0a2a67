"""From the bytes of a file to the numbers on its lines."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TextIO

import numpy as np

from ...errors import InputError

CHARACTERS_PER_CHUNK = 1 << 21
LONGEST_LINE = 1 << 16
# Fortran's exponents and separators, and DOS's end of file.
_PLAIN = str.maketrans("dD,\x1a\0", "ee  ?")


class Entries(NamedTuple):
    values: np.ndarray
    indices: np.ndarray  # [entry, 4]
    lines: np.ndarray  # where each stands in the file, from 1

    def select(self, chosen: np.ndarray) -> Entries:
        return Entries(self.values[chosen], self.indices[chosen], self.lines[chosen])

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            raise InputError(f"line {self.lines[np.argmax(wrong)]}: {cause}")


@contextmanager
def open_text(path: str) -> Iterator[TextIO]:
    """The file's text, whatever its compression, encoding and line ends."""
    try:
        with open(path, "rb") as file:
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            with io.TextIOWrapper(stream, _encoding(stream.peek(4)[:4]), "replace") as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip file is cut off or damaged ({error}).") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_entries(text: TextIO, first_line: int) -> Entries:
    """The rest of the file: a value and four indices on each line that is not blank."""
    chunks, tail = [], ""
    while True:
        chunk = text.read(CHARACTERS_PER_CHUNK)
        lines = (tail + chunk.translate(_PLAIN)).split("\n")
        tail = lines.pop() if chunk else ""
        chunks.append(_parse(lines, first_line, not chunk))
        first_line += len(lines)
        if len(tail) > LONGEST_LINE:
            raise InputError(f"line {first_line} is far too long to be an integral.")
        if not chunk:
            return Entries(*map(np.concatenate, zip(*chunks, strict=True)))


def _parse(lines: list[str], first_line: int, at_end: bool) -> Entries:
    filled = [k for k, line in enumerate(lines) if line and not line.isspace()]
    numbers = first_line + np.array(filled, dtype=np.int64)
    lines = [lines[k] for k in filled]
    try:
        table = np.loadtxt(lines, comments=None, ndmin=2) if lines else np.zeros((0, 5))
    except ValueError:
        table = np.zeros((0, 0))
    if table.shape != (len(lines), 5):  # the slow way names the line
        table = np.array([_parse_line(*each, at_end) for each in zip(lines, numbers, strict=True)])
    entries = Entries(table[:, 0].copy(), table[:, 1:], numbers)
    entries.refuse(~np.isfinite(table).all(axis=1), "a number is NaN or infinite.")
    indices = entries.indices.clip(-1, np.iinfo(np.int16).max).astype(np.int16)
    entries.refuse((indices != entries.indices).any(axis=1), "an index is no orbital's number.")
    return entries._replace(indices=indices)


def _parse_line(line: str, number: int, at_end: bool) -> list[float]:
    words = line.split()
    if "(" in line or (len(words) == 6 and "." in words[1] and "." in words[0]):
        raise InputError(f"line {number}: the integrals are complex; only real ones are supported.")
    try:
        if len(words) == 5:
            return [_fortran_float(words[0]), *map(float, words[1:])]
    except ValueError:
        pass
    cause = "the file is cut off" if at_end else "expected a value and four indices"
    raise InputError(f"line {number}: {cause}, at {line.strip()[:60]!r}.")


def _fortran_float(word: str) -> float:
    """Fortran leaves the letter out of an exponent of three digits."""
    if word[-4:-3] == "-" and word[-5:-4].isdigit():
        word = f"{word[:-4]}e{word[-4:]}"
    return float(word)
