"""Electron repulsion integrals, from atomic orbitals to the Hamiltonian's packed ones.

The skeleton's integrals are never stored: each slab goes at once into the frozen core's field and
the first half of the transformation. That half shrinks as the result grows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from psi4 import core

from diagccmc_core.integrals.packed import Packed
from diagccmc_core.integrals.pairs import Pairs
from diagccmc_core.kernel import einsum

from .orbitals import Orbitals
from .skeleton import Bra, Skeleton

# Columns in a slab of the second half: enough for quick products, and few enough for the cache.
_WIDTH = 32
# A slab and the products made from it.
_SLAB_COPIES = 4
# The half transform is given back this many rows at a time.
_STRIP = 256


def transformation_bytes(skeleton: Skeleton, pairs: Pairs) -> float:
    tallest = max(_WIDTH, *(bra.rows.stop - bra.rows.start for bra in skeleton.bras))
    shapes = [_shapes(skeleton, pairs, spin) for spin in range(len(pairs.sets))]
    halves = sum(height * width for each in shapes for height, width in each.values())
    mixed = sum(
        shapes[0][irrep][1] * width for each in shapes[1:] for irrep, (_, width) in each.items()
    )
    return 8.0 * (_SLAB_COPIES * tallest * skeleton.n_functions**2 + halves + mixed)


def _shapes(skeleton: Skeleton, pairs: Pairs, spin: int) -> dict[int, tuple[int, int]]:
    """By irrep, room for [row of a bra, pair of orbitals] and later for a square of pairs."""
    widths = {irrep: len(pairs.of_irrep(irrep, spin)) for irrep in np.unique(pairs.irreps).tolist()}
    # The last row is of zeros, and stands for the pairs that are not bras.
    return {irrep: (max(skeleton.n_rows + 1, width), width) for irrep, width in widths.items()}


class Transformation:
    """`spins` holds one set of orbitals if they are restricted, and two if not.

    Over orbitals, `coulomb` and `exchange` are right only between two of the same irrep.
    """

    def __init__(
        self, skeleton: Skeleton, spins: Sequence[Orbitals], pairs: Pairs, watch: Callable[[], None]
    ) -> None:
        self._spins, self._pairs, self._watch = spins, pairs, watch
        self._einsum = partial(einsum, threads=core.get_num_threads())
        self._leading, self._rows = skeleton.row_numbers()
        self._halves = [
            {irrep: np.zeros(shape) for irrep, shape in _shapes(skeleton, pairs, spin).items()}
            for spin in range(len(spins))
        ]
        # By spin and irrep, the places of the pairs (p, q) in a flat square.
        n, self._places = spins[0].active.shape[1], {}
        for spin, halves in enumerate(self._halves):
            for irrep in halves:
                p, q = (each[pairs.of_irrep(irrep, spin)] for each in (pairs.first, pairs.second))
                self._places[spin, irrep] = p * n + q
        # Of the frozen core, by spin.
        self.densities = [each.frozen_core @ each.frozen_core.T for each in spins]
        self.coulomb, self.exchange = np.zeros((2, len(spins), *self.densities[0].shape))
        for bra in skeleton.bras:
            watch()
            slab = skeleton.slab(bra)
            self._first_half(bra, slab)
            if spins[0].frozen_core.size:
                self._add_core_field(bra, slab)
        self.coulomb += self.coulomb.swapaxes(1, 2)
        self.exchange += self.exchange.swapaxes(1, 2)

    def into_packed(self) -> Packed:
        """This uses up the half transforms."""
        packed = Packed(self._pairs)
        for irrep in list(self._halves[0]):
            if len(self._spins) == 2:
                self._opposite_spins(packed, irrep)
            for spin, halves in enumerate(self._halves):
                self._same_spin(packed, halves.pop(irrep), spin, irrep)
        return packed.drop_negligible()

    def _first_half(self, bra: Bra, slab: np.ndarray) -> None:
        height, end, _ = slab.shape
        for spin, orbitals in enumerate(self._spins):
            columns = orbitals.active[:end]
            quarter = self._einsum("bls,sq->blq", slab, columns)
            square = self._einsum("blq,lp->bpq", quarter, columns).reshape(
                height, columns.shape[1] ** 2
            )
            for irrep, half in self._halves[spin].items():
                half[bra.rows] = square.take(self._places[spin, irrep], axis=1)

    def _add_core_field(self, bra: Bra, slab: np.ndarray) -> None:
        (m, n), end = bra.functions, slab.shape[1]
        flat = slab.reshape(len(slab), -1)
        slab = slab.reshape(m.stop - m.start, n.stop - n.start, end, end)
        for density, coulomb, exchange in zip(
            self.densities, self.coulomb, self.exchange, strict=True
        ):
            coulomb[m, n] += (flat @ density[:end, :end].ravel()).reshape(slab.shape[:2])
            coulomb[:end, :end] += (density[m, n].ravel() @ flat).reshape(end, end)
            exchange[m, :end] += (slab @ density[n, :end, None]).sum(axis=1)[..., 0]
            exchange[n, :end] += (slab @ density[m, None, :end, None]).sum(axis=0)[..., 0]

    def _second_half(self, half: np.ndarray, spin: int, irrep: int, kets: slice) -> np.ndarray:
        """From [row of a bra, ket] to [pair of this spin's orbitals, ket]."""
        self._watch()
        columns, irreps, pairs = self._spins[spin].active, self._pairs.sets[spin], self._pairs
        # [q, μ, ket], and of the square only the blocks of this irrep.
        quarter = self._einsum(
            "nq,nmk->qmk", columns, half[:, kets].copy().take(self._rows.T, axis=0)
        )
        square = np.empty((len(irreps), len(irreps), quarter.shape[2]))
        for each in np.unique(irreps):
            ps, qs = np.flatnonzero(irreps == each), np.flatnonzero(irreps == each ^ irrep)
            square[np.ix_(qs, ps)] = self._einsum(
                "mp,qmk->qpk", columns[self._leading][:, ps], quarter[qs]
            )
        p, q = (each[pairs.of_irrep(irrep, spin)] for each in (pairs.first, pairs.second))
        both_orders: np.ndarray = square[p, q] + square[q, p]
        return both_orders

    def _same_spin(self, packed: Packed, half: np.ndarray, spin: int, irrep: int) -> None:
        """The square overwrites the half transform. With its transpose, it is the result."""
        numbers = self._pairs.of_irrep(irrep, spin)
        size = len(numbers)
        for kets in _slabs(size):
            half[:size, kets] = self._second_half(half, spin, irrep, kets)
        for top in reversed(range(0, size, _STRIP)):
            self._watch()
            half.resize((end := min(top + _STRIP, size), size), refcheck=False)
            packed.put(numbers[top:end], numbers[:end], half[top:, :end] + half[:, top:end].T)

    def _opposite_spins(self, packed: Packed, irrep: int) -> None:
        for spin in 0, 1:
            bras, kets = (self._pairs.of_irrep(irrep, each) for each in (spin, 1 - spin))
            for some in _slabs(len(kets)):
                block = self._second_half(self._halves[1 - spin][irrep], spin, irrep, some)
                packed.put(bras, kets[some], block, adds=True)


def _slabs(length: int) -> list[slice]:
    return [slice(start, start + _WIDTH) for start in range(0, length, _WIDTH)]
