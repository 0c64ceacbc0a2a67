"""A basis of Psi4's as the kernel reads it, with its functions in the kernel's order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import ceil, comb, factorial, sqrt
from typing import Any

import numpy as np
from psi4 import core

from diagccmc_core import kernel


class Shells:
    """Psi4's shells of one atom and l are joined, up to `most` functions, to share primitives.

    `images` has each of Psi4's shells' image under each operation, and so has the attribute for
    these. Shells that are images of each other are neighbours.
    """

    def __init__(self, basis: core.BasisSet, images: np.ndarray, most: int) -> None:
        given = [basis.shell(k) for k in range(basis.nshell())]
        kinds: dict[tuple[int, int], list[int]] = {}
        for k, shell in enumerate(given):
            kinds.setdefault((shell.ncenter, shell.am), []).append(k)
        joined = []
        for each in kinds.values():
            together = max(most // given[each[0]].nfunction, 1)
            joined += np.array_split(each, ceil(len(each) / together))
        joined.sort(key=lambda some: images[:, some[0]].max())
        owners = np.empty(len(given), int)
        for k, some in enumerate(joined):
            owners[some] = k
        self.images = owners[images[:, [some[0] for some in joined]]]
        self.sizes = np.array([len(some) * given[some[0]].nfunction for some in joined])
        self.starts = np.cumsum(self.sizes) - self.sizes
        # Psi4's number of each function.
        self.functions = np.concatenate(
            [given[k].function_index + np.arange(given[k].nfunction) for x in joined for k in x]
        )
        self._compiled = [_compiled([given[k] for k in x], basis) for x in joined]

    def pairs(self, firsts: np.ndarray, seconds: np.ndarray) -> Any:
        return kernel.dense().atomic.ShellPairs(
            self._compiled, firsts, seconds, core.get_num_threads()
        )

    def alone(self) -> Any:
        """Each as a pair, with the constant 1."""
        atomic, count = kernel.dense().atomic, len(self._compiled)
        one = atomic.Shell(0, (0, 0, 0), [0], [[1]], [[1]])
        return atomic.ShellPairs(
            [*self._compiled, one], np.arange(count), np.full(count, count), core.get_num_threads()
        )


def _centre(shell: core.GaussianShell, basis: core.BasisSet) -> list[float]:
    """The molecule may have been moved since, but Psi4 1.3 tells no more."""
    if hasattr(shell, "coord"):
        return [shell.coord(axis) for axis in range(3)]
    return [basis.molecule().xyz(shell.ncenter)[axis] for axis in range(3)]


def _compiled(shells: Sequence[core.GaussianShell], basis: core.BasisSet) -> Any:
    exponents = list(dict.fromkeys(x.exp(k) for x in shells for k in range(x.nprimitive)))
    contractions = np.zeros((len(shells), len(exponents)))
    for row, shell in zip(contractions, shells, strict=True):
        for k in range(shell.nprimitive):
            row[exponents.index(shell.exp(k))] += shell.coef(k)
    first = shells[0]
    harmonics = _solid_harmonics(first.am) if first.is_pure() else np.eye(first.nfunction)
    return kernel.dense().atomic.Shell(
        first.am, _centre(first, basis), exponents, contractions.tolist(), harmonics.tolist()
    )


@cache
def _solid_harmonics(degree: int) -> np.ndarray:
    """For m = 0, 1, -1, ..., over the powers xx, xy, xz, yy, yz, zz and their like.

    Helgaker, Jørgensen and Olsen, Molecular Electronic-Structure Theory, eq. 6.4.47, with w = 2v.
    """
    found = np.zeros((2 * degree + 1, comb(degree + 2, 2)))
    for k, row in enumerate(found):
        m, is_sine = (k + 1) // 2, k > 0 and k % 2 == 0
        for t, w in product(range((degree - m) // 2 + 1), range(is_sine, m + 1, 2)):
            for u in range(t + 1):
                y, z = 2 * u + w, degree - 2 * t - m
                ways = comb(degree, t) * comb(degree - t, m + t) * comb(t, u) * comb(m, w)
                row[comb(y + z + 1, 2) + z] += (-1) ** (t + w // 2) * ways / 4**t
        squared = (2 if m else 1) * factorial(degree + m) * factorial(degree - m)
        row *= sqrt(squared) / (2**m * factorial(degree))
    return found
