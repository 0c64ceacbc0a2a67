"""The namelist at the top of the file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from ...errors import InputError
from .text import LONGEST_LINE

MAX_ORBITALS = 512  # the lines of a larger file would fill 300 GB

_START = re.compile(r"\s*[&$]\s*FCI\b")
_END = re.compile(r"([&$]\s*END|/|\$)[\s,]*$")
_KEY = re.compile(r"\b([A-Z]\w*)\s*=")


@dataclass(frozen=True)
class Header:
    n_indices: int  # NORB
    n_occupied: tuple[int, int]
    layout: str  # 'restricted', 'spin orbitals' (UHF) or 'blocks' (IUHF)
    symmetry_labels: np.ndarray  # ORBSYM, by spin and orbital
    lz: np.ndarray  # SYMLZ, by spin and orbital; 0 without it
    state_label: int  # ISYM
    n_lines: int

    @property
    def n_orbitals(self) -> int:
        return len(self.symmetry_labels[0])


class _Namelist:
    def __init__(self, text: str) -> None:
        self._words: dict[str, list[str]] = {}
        self._lines: dict[str, int] = {}
        keys, line, counted = list(_KEY.finditer(text)), 1, 0
        for key, end in zip(keys, [*(each.start() for each in keys[1:]), None], strict=False):
            words = text[key.end() : end].replace(",", " ").split()
            line, counted = line + text.count("\n", counted, key.start()), key.start()
            self._lines[key[1]] = line
            if self._words.setdefault(key[1], words) != words:
                raise self.error(key[1], f"{key[1]} is given twice, with different values.")

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"line {self._lines.get(key, 1)}: {cause}")

    def integers(self, key: str) -> list[int]:
        values: list[int] = []
        for word in self._words.get(key, []):
            match = re.fullmatch(r"(?:([0-9]{1,4})\*)?([-+]?[0-9]{1,18})", word)  # 3*1 is 1,1,1
            if not match:
                raise self.error(key, f"{key} must hold whole numbers, not {word[:20]!r}.")
            if len(values) > 2 * MAX_ORBITALS:
                raise self.error(key, f"{key} has more than {2 * MAX_ORBITALS} values.")
            values += [int(match[2])] * int(match[1] or 1)
        return values

    def integer(self, key: str, default: int | None = None) -> int:
        values = self.integers(key)
        if len(values) == 1:
            return values[0]
        if key in self._words or default is None:
            raise self.error(key, f"the header must give one number for {key}.")
        return default

    def flag(self, key: str) -> bool:
        word = "".join(self._words.get(key, "F")).strip(".")
        if word not in ("T", "TRUE", "1", "F", "FALSE", "0"):
            raise self.error(key, f"{key} must be true or false, not {word[:20]!r}.")
        return word in ("T", "TRUE", "1")


def read_header(text: TextIO) -> Header:
    """Everything is checked here, before any array of the header's size exists."""
    lines = _header_lines(text)
    names = _Namelist("".join(lines))
    for key in "TREL", "COMPLEX":
        if names.flag(key):
            raise names.error(key, f"{key} marks complex integrals; only real ones are supported.")
    if names.flag("ST"):
        raise names.error(
            "ST",
            "ST marks a transcorrelated (similarity-transformed) Hamiltonian, which is not "
            "Hermitian; only Hermitian ones are supported.",
        )
    layout = (
        "blocks" if names.flag("IUHF") else "spin orbitals" if names.flag("UHF") else "restricted"
    )
    n_indices = names.integer("NORB")
    n, odd = divmod(n_indices, 2 if layout == "spin orbitals" else 1)
    if odd:
        raise names.error("NORB", f"with UHF, NORB counts spin orbitals and cannot be {n_indices}.")
    if not 1 <= n <= MAX_ORBITALS:
        limit = f"from 1 to {MAX_ORBITALS} orbitals"
        raise names.error("NORB", f"NORB={n_indices} is outside the limit: {limit}.")
    n_electrons = names.integer("NELEC")
    excess = names.integer("MS2", n_electrons % 2)
    alpha, odd = divmod(n_electrons + excess, 2)
    if odd or not (0 <= alpha <= n and 0 <= alpha - excess <= n):
        cause = f"NELEC={n_electrons} and MS2={excess} do not fit together in {n} orbitals."
        raise names.error("NELEC", cause)
    labels, lz = names.integers("ORBSYM") or [1] * n_indices, names.integers("SYMLZ")
    lz = lz if any(lz) else [0] * n_indices

    def by_spin(key: str, values: list[int]) -> np.ndarray:
        if len(values) != n_indices:
            raise names.error(key, f"{key} has {len(values)} labels, but NORB={n_indices}.")
        return np.broadcast_to(np.reshape(values, (n, -1)).T, (2, n))

    return Header(
        n_indices=n_indices,
        n_occupied=(alpha, alpha - excess),
        layout=layout,
        symmetry_labels=by_spin("ORBSYM", labels),
        lz=by_spin("SYMLZ", lz),
        state_label=names.integer("ISYM", 1),
        n_lines=len(lines),
    )


def _header_lines(text: TextIO) -> list[str]:
    """In upper case, with comments and the marks at either end taken out."""
    lines: list[str] = []
    size, started = 0, False
    while size < LONGEST_LINE and (line := text.readline(LONGEST_LINE)):
        size += len(line)
        line = " ".join(re.split("[!#]", line)[0].upper().split())
        if line and not started:
            if not (start := _START.match(line)):
                raise InputError(
                    f"line {len(lines) + 1}: this is no FCIDUMP, which starts with &FCI."
                )
            line, started = line[start.end() :], True
        end = _END.search(line)
        lines.append(line[: end.start() if end else None] + "\n")
        if end:
            return lines
    if not started:
        raise InputError("the file is empty.")
    raise InputError(f"line {len(lines)}: the header is cut off: it has no &END or / to close it.")
