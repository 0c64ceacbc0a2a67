"""The integrals (μν|λσ) that are distinct under permutation and under the point group.

Each is weighted by the number that it stands for. A totally symmetric sum over these, such as an
allowed integral over orbitals, equals that over all; any other sum is meaningless. Only kets up to
the bra are visited, so every sum is one of two halves, and the other is its transpose.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from psi4 import core

from diagccmc_core import kernel
from diagccmc_core.problem.hamiltonian import pair_numbers

from .shells import Shells

# A thread holds the integrals of one pair of shells, so this many functions squared times N² / 2.
_LARGEST_SHELL = 9


class Skeleton:
    """The pairs of shells, by orbit. Each has a row for each two of its functions."""

    def __init__(self, basis: core.BasisSet, images: np.ndarray) -> None:
        self.shells = shells = Shells(basis, images, _LARGEST_SHELL)
        m, n = np.tril_indices(len(shells.sizes))
        # The last pair of each orbit represents it.
        orbits = pair_numbers(len(shells.sizes))[shells.images[:, m], shells.images[:, n]].max(0)
        order = np.argsort(orbits, kind="stable")
        m, n, self._orbits = m[order], n[order], orbits[order]
        self.compiled = shells.pairs(m, n)
        self._sizes, self._ends = (
            shells.sizes[m] * shells.sizes[n],
            (shells.starts + shells.sizes)[m],
        )
        self._is_bra = (self._orbits == order) & (np.array(self.compiled.n_primitives) > 0)
        pair = np.repeat(np.arange(len(m)), self._sizes)
        within = np.arange(len(pair)) - (np.cumsum(self._sizes) - self._sizes)[pair]
        left, right = np.divmod(within, shells.sizes[n[pair]])
        # μ and ν by row, and the row of each [μ, ν].
        self.functions = np.c_[shells.starts[m[pair]] + left, shells.starts[n[pair]] + right]
        distinct = np.flatnonzero(self.functions[:, 0] >= self.functions[:, 1])
        self.rows = np.empty((basis.nbf(),) * 2, np.int64)
        mu, nu = self.functions[distinct].T
        self.rows[mu, nu] = self.rows[nu, mu] = distinct
        self.is_of_bra = np.zeros(len(pair), bool)
        self.is_of_bra[distinct] = self._is_bra[pair[distinct]]

    def bras(self) -> list[Any]:
        """The dearest first, so that threads end together."""
        pairs = np.flatnonzero(self._is_bra)
        pairs = pairs[np.argsort(-(self._sizes * self._ends**2)[pairs], kind="stable")]
        firsts = np.searchsorted(self._orbits, self._orbits[pairs])
        given = pairs, firsts, pairs + 1, pairs + 1.0 - firsts, self._ends[pairs]
        return list(map(kernel.dense().atomic.Bra, *(each.tolist() for each in given)))

    def with_all_kets(self, count: int) -> list[Any]:
        """So many bras of another basis."""
        n_kets, bra = len(self._orbits), kernel.dense().atomic.Bra
        return [bra(k, n_kets, n_kets, 1.0, len(self.rows)) for k in range(count)]
