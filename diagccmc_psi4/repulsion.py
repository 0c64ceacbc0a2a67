"""Electron repulsion integrals, from atomic orbitals to the Hamiltonian's sparse blocks.

Until the last step they are packed: a matrix over unordered pairs of orbitals, a quarter of N^4
in size, which is transformed in place.
"""

from __future__ import annotations

import numpy as np
from psi4 import core
from scipy import sparse

from diagccmc_core.hamiltonian import NEGLIGIBLE

from .orbitals import Orbitals

# Slabs of this many numbers stay in the cache.
_SLAB = 1 << 16


class Repulsion:
    """(μν|λσ) over the atomic orbitals, at `packed[pair[μ, ν], pair[λ, σ]]`."""

    def __init__(self, basis: core.BasisSet) -> None:
        shells = [(m, n) for m in range(basis.nshell()) for n in range(m + 1)]
        self.pair, bounds = _number_pairs(basis, shells)
        self.packed = np.empty((bounds[-1], bounds[-1]))
        # MintsHelper.ao_eri ignores the eightfold symmetry, and takes six times as long.
        quartet = core.MintsHelper(basis).ao_eri_shell
        for index, bra in enumerate(shells):
            start, end = bounds[index : index + 2]
            blocks = [quartet(*bra, *ket) for ket in shells[: index + 1]]
            rows = np.hstack([block.np.reshape(end - start, -1) for block in blocks])
            self.packed[start:end, :end] = rows
            self.packed[:start, start:end] = rows[:, :start].T

    def coulomb(self, density: np.ndarray) -> np.ndarray:
        by_pair = self.packed @ np.bincount(self.pair.ravel(), density.ravel(), len(self.packed))
        coulomb: np.ndarray = by_pair[self.pair]
        return coulomb

    def exchange(self, density: np.ndarray) -> np.ndarray:
        exchange = np.empty_like(density)
        for row, pairs in zip(exchange, self.pair, strict=True):
            row[:] = (density @ self.packed[pairs])[np.arange(len(row)), self.pair].sum(axis=1)
        return exchange

    def into_blocks(
        self, alpha: Orbitals, beta: Orbitals
    ) -> tuple[sparse.csr_matrix, sparse.csr_matrix, sparse.csr_matrix]:
        """The alpha-alpha, alpha-beta and beta-beta blocks. This uses up the packed integrals."""
        if alpha is beta:
            block = self._finish(self._half(self.packed, alpha, in_place=True), alpha, alpha)
            return block, block, block
        same_alpha = self._finish(self._half(self.packed, alpha, in_place=False), alpha, alpha)
        half = self._half(self.packed, beta, in_place=True)
        return same_alpha, self._finish(half.copy(), alpha, beta), self._finish(half, beta, beta)

    def _half(self, matrix: np.ndarray, orbitals: Orbitals, in_place: bool) -> np.ndarray:
        """Transform each row, from pairs of atomic orbitals to pairs of active ones."""
        columns = orbitals.active
        p, q = np.tril_indices(columns.shape[1])
        result = matrix[:, : len(p)] if in_place else np.empty((len(matrix), len(p)))
        height = max(8, _SLAB // self.pair.size)
        for start in range(0, len(matrix), height):
            slab = matrix[start : start + height].take(self.pair, axis=1)
            result[start : start + height] = (columns.T @ slab @ columns)[:, p, q]
        return result

    def _finish(self, half: np.ndarray, left: Orbitals, right: Orbitals) -> sparse.csr_matrix:
        packed = self._half(half.T, left, in_place=True).T
        if left is right:
            # Otherwise rounding could keep (pq|rs) and drop (rs|pq).
            for index in range(len(packed)):
                packed[index, :index] = packed[:index, index]
        return _unpack(packed, left.irreps, right.irreps)


def _number_pairs(
    basis: core.BasisSet, shells: list[tuple[int, int]]
) -> tuple[np.ndarray, list[int]]:
    """Number the pairs of functions shell pair by shell pair, and say where each one starts."""
    pair = np.empty((basis.nbf(), basis.nbf()), dtype=np.intp)
    edges = [*map(basis.shell_to_basis_function, range(basis.nshell())), basis.nbf()]
    bounds = [0]
    for m, n in shells:
        rows, columns = slice(*edges[m : m + 2]), slice(*edges[n : n + 2])
        block = pair[rows, columns]
        numbers = bounds[-1] + np.arange(block.size).reshape(block.shape)
        pair[columns, rows] = numbers.T
        pair[rows, columns] = numbers
        bounds.append(bounds[-1] + block.size)
    return pair, bounds


def _unpack(packed: np.ndarray, left: np.ndarray, right: np.ndarray) -> sparse.csr_matrix:
    """Every permutation of the integrals that these irreps allow and that are not negligible."""
    n = len(left)
    p, q = np.tril_indices(n)
    pair = np.empty((n, n), dtype=np.intp)
    pair[p, q] = pair[q, p] = np.arange(len(p))
    pair = pair.ravel()
    # Counting first lets the sparse arrays be allocated once, at their final size.
    counts = np.empty(len(p), dtype=np.int64)
    column_irreps, permutations = right[p] ^ right[q], np.bincount(pair)
    for index, (row, irrep) in enumerate(zip(packed, left[p] ^ left[q], strict=True)):
        kept = (column_irreps == irrep) & (np.abs(row) >= NEGLIGIBLE)
        row *= kept
        counts[index] = permutations @ kept
    starts = np.concatenate([[0], np.cumsum(counts[pair])])
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    values, columns = np.empty(starts[-1]), np.empty(starts[-1], dtype=starts.dtype)
    for index, rows in enumerate(zip(p * n + q, q * n + p, strict=True)):
        full = packed[index].take(pair)
        nonzero = np.flatnonzero(full != 0)
        for row in rows:
            span = slice(starts[row], starts[row + 1])
            values[span], columns[span] = full[nonzero], nonzero
    return sparse.csr_matrix((values, columns, starts), shape=(n * n, n * n))
