"""Spin adaptation: which rows of a spin-free tensor follow from the others, and how.

A row with n open lines is one of 2ⁿ spin determinants. Such a tensor commutes with S₊ and S₋, so
turning the spins of the particles in a known sum of rows gives the sum with S₊ or S₋ applied.
A few rows of the lowest spin projection thus give all the others.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    """Vectors below 2ⁿ are the rows, numbered by the bits of the lines that are up."""

    vector: int
    turn: int  # +1 or -1 for one source; 0 for a sum
    sources: list[tuple[int, float]]


def recipe(n: int, stored: list[int]) -> list[Step]:
    """`stored` are the rows of the lowest projection that are no twins."""
    return _recipe(n, tuple(stored))


@cache
def _recipe(n: int, stored: tuple[int, ...]) -> list[Step]:
    independent = list(stored)
    for row in reversed(stored) if n % 2 else ():
        fewer = [each for each in independent if each != row]
        if _Multiplet(n).derive(fewer, stored):
            independent = fewer
    multiplet = _Multiplet(n)
    if not multiplet.derive(independent, stored):
        raise AssertionError("the stored rows must span their multiplet")
    return multiplet.steps


class _Multiplet:
    def __init__(self, n: int) -> None:
        self._n, self._vectors, self.steps = n, list(np.eye(1 << n)), list[Step]()
        self._raising = np.zeros((1 << n, 1 << n))
        for row, line in np.ndindex(1 << n, n):
            self._raising[row | 1 << line, row] += not row >> line & 1

    def derive(self, independent: list[int], stored: tuple[int, ...]) -> bool:
        """Up from the lowest projection for some sums of rows, and down again for the rows."""
        n, lowest = self._n, (self._n + 1) // 2
        known = {lowest: independent}
        for ups in range(lowest + 1, n + 1):
            known[ups] = self._extended([], known[ups - 1], +1)
        above: list[int] = []
        for ups in range(n, lowest - 1, -1):
            rows = [row for row in range(1 << n) if row.bit_count() == ups]
            wanted = rows if ups > lowest else [row for row in stored if row not in independent]
            if not wanted:
                break
            if len(sums := self._extended(known[ups], above, -1)) < len(rows):
                return False
            shares = np.linalg.inv([self._vectors[each][rows] for each in sums])
            for row in wanted:
                pairs = zip(sums, shares[rows.index(row)].tolist(), strict=True)
                self.steps.append(Step(row, 0, [pair for pair in pairs if abs(pair[1]) > 1e-12]))
            above = rows
        return True

    def _extended(self, basis: list[int], sources: list[int], turn: int) -> list[int]:
        """With each turned source that adds to its span."""
        basis, operator = list(basis), self._raising if turn > 0 else self._raising.T
        for source in sources:
            turned = operator @ self._vectors[source]
            if np.linalg.matrix_rank([turned, *(self._vectors[k] for k in basis)]) > len(basis):
                basis.append(len(self._vectors))
                self._vectors.append(turned)
                self.steps.append(Step(basis[-1], turn, [(source, 1.0)]))
        return basis
