"""The integrals (μν|λσ) that are distinct under permutation and under the point group.

Each is weighted by the number that it stands for. A totally symmetric sum over these, such as an
allowed integral over orbitals, equals that over all; any other sum is meaningless. Only kets up to
the bra are visited, so every sum is one of two halves, and the other is its transpose.
"""

from __future__ import annotations

from itertools import repeat
from typing import NamedTuple

import numpy as np
from psi4 import core

from diagccmc_core.problem.hamiltonian import pair_numbers

# Quartets of shells that the Schwarz inequality puts below this are skipped.
_SCREENING = 1e-15


class Bra(NamedTuple):
    """A pair of shells. It stands for both of its orders, even if they are the same."""

    pair: int
    functions: tuple[slice, slice]
    rows: slice  # among the pairs of functions of all bras


class Skeleton:
    """`images` holds each shell's image under each operation."""

    def __init__(self, mints: core.MintsHelper, images: np.ndarray) -> None:
        basis = mints.basisset()
        # MintsHelper.ao_eri ignores all symmetry, and Psi4's other batches go to its scratch files.
        self._quartet = mints.ao_eri_shell
        self.n_functions = basis.nbf()
        edges = [*map(basis.shell_to_basis_function, range(basis.nshell())), basis.nbf()]
        self._shells = m, n = np.tril_indices(basis.nshell())
        self._images = pair_numbers(basis.nshell())[images[:, m], images[:, n]]
        # The last pair of each orbit represents it.
        self._orbits = self._images.max(axis=0)
        self._bounds = self._schwarz_bounds()
        self._sizes = np.diff(edges)[m] * np.diff(edges)[n]
        self._columns = np.empty((basis.nbf(),) * 2, dtype=np.intp)
        self.bras: list[Bra] = []
        self.n_rows = column = 0
        significant = self._bounds * self._bounds.max() >= _SCREENING
        for pair, size in enumerate(self._sizes.tolist()):
            left, right = (slice(*edges[shell : shell + 2]) for shell in (m[pair], n[pair]))
            block = np.arange(column, column := column + size).reshape(left.stop - left.start, -1)
            self._columns[right, left], self._columns[left, right] = block.T, block
            if self._orbits[pair] == pair and significant[pair]:
                self.bras.append(Bra(pair, (left, right), slice(self.n_rows, self.n_rows + size)))
                self.n_rows += size

    def row_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The functions μ that begin a bra, and for those the row of [μ, ν]: -1 if it has none."""
        numbers = np.full((self.n_functions,) * 2, -1)
        for bra in self.bras:
            numbers[bra.functions].flat[:] = np.arange(bra.rows.start, bra.rows.stop)
        leading = np.flatnonzero(numbers.max(axis=1) >= 0)
        return leading, numbers[leading]

    def slab(self, bra: Bra) -> np.ndarray:
        """As [μν, λ, σ]. No ket goes beyond the bra's first shell, so λ and σ end with it."""
        weights, height = self._ket_weights(bra.pair), bra.rows.stop - bra.rows.start
        rows = np.zeros((height, self._sizes.sum()))
        if (kets := np.flatnonzero(weights)).size:
            ket_shells = (each[kets].tolist() for each in self._shells)
            bra_shells = (repeat(int(each[bra.pair])) for each in self._shells)
            # With the ket first, the blocks join into one matrix. Their owners must outlive them.
            owners = list(map(self._quartet, *ket_shells, *bra_shells))
            blocks = np.concatenate([each.array_interface()[0] for each in owners], axis=None)
            weights = np.repeat(weights, self._sizes[: len(weights)])
            filled = np.flatnonzero(weights)
            rows[:, filled] = blocks.reshape(-1, height).T * weights[filled]
        end = bra.functions[0].stop
        return rows.take(self._columns[:end, :end], axis=1)

    def _schwarz_bounds(self) -> np.ndarray:
        bounds = np.zeros(len(self._orbits))
        for pair in np.unique(self._orbits):
            shells = [int(each[pair]) for each in self._shells]
            block = self._quartet(*shells, *shells)
            bounds[pair] = abs(block.np).max() ** 0.5
        return bounds[self._orbits]

    def _ket_weights(self, bra: int) -> np.ndarray:
        """For each pair up to the bra, how many quartets it stands for: none if it is skipped."""
        kets = slice(bra + 1)
        # Operations that fix the bra make some of its kets equivalent.
        fixing = self._images[self._images[:, bra] == bra, kets]
        weights = np.bincount(fixing.max(axis=0))[kets] * (len(self._images) / len(fixing))
        weights[self._orbits[kets] == bra] /= 2
        weights[self._orbits[kets] > bra] = 0
        weights[self._bounds[kets] * self._bounds[bra] < _SCREENING] = 0
        m, n = self._shells
        return weights / 2 if m[bra] == n[bra] else weights
