"""Electron repulsion integrals, from atomic orbitals to the Hamiltonian's packed ones.

The first half of the transformation is held. It shrinks as the result grows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from psi4 import core

from diagccmc_core import kernel
from diagccmc_core.integrals.packed import Packed
from diagccmc_core.integrals.pairs import NEGLIGIBLE, Pairs

from .halves import Halves
from .orbitals import Orbitals
from .skeleton import Skeleton

# For each thread, the columns of the second half between two looks at the watch.
_WIDTH = 96
# The half transform is given back this many rows at a time.
_STRIP = 256


class Transformation:
    """`spins` holds one set of orbitals if they are restricted, and two if not.

    `blocks` has each irrep's symmetry orbitals, as columns over the atomic ones.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        blocks: Sequence[np.ndarray],
        spins: Sequence[Orbitals],
        pairs: Pairs,
    ) -> None:
        self._skeleton, self._pairs, self._bras = skeleton, pairs, skeleton.bras()
        # Of the frozen core, by spin.
        self.densities = np.array([each.frozen_core @ each.frozen_core.T for each in spins])
        blocks = [each[skeleton.shells.functions] for each in blocks]
        left, right = np.array([each.any(axis=1) for each in blocks]).T[skeleton.functions.T]
        irreps = np.arange(len(blocks))
        wanted = np.array([(left & right[:, irreps ^ each]).any(axis=1) for each in irreps])
        wanted &= skeleton.is_of_bra
        self._halves = Halves(skeleton, blocks, spins, pairs, skeleton.compiled, wanted, True)

    @property
    def peak_bytes(self) -> float:
        mixed = 0 if len(self.densities) == 1 else self._n_mixed()
        return self._halves.peak_bytes(len(self._bras), bool(self.densities.any())) + 8.0 * mixed

    def first_half(self, watch: Callable[[], None]) -> np.ndarray:
        """By spin, the frozen core's field. It is right only between orbitals of one irrep."""
        order, fields = self._skeleton.shells.functions, np.zeros_like(self.densities)
        if not self.densities.any():
            self._halves.fill(self._bras, watch)
            return fields
        densities = np.ascontiguousarray(self.densities[:, order[:, None], order])
        half = self._halves.fill(self._bras, watch, densities).reshape(fields.shape)
        fields[:, order[:, None], order] = half + half.swapaxes(1, 2)
        return fields

    def second_half(self, watch: Callable[[], None]) -> Packed:
        """This uses up the first."""
        packed, halves = Packed(self._pairs), self._halves
        for irrep, targets in enumerate(halves.targets):
            rows = targets[self._skeleton.rows].ravel()
            if len(halves.turns) == 2:
                self._opposite_spins(packed, irrep, rows, watch)
            for spin, each in enumerate(halves.values):
                self._same_spin(packed, each.pop(0), spin, irrep, rows, watch)
        return packed if packed.restricted else packed.drop_negligible()

    def _same_spin(
        self,
        packed: Packed,
        half: np.ndarray,
        spin: int,
        irrep: int,
        rows: np.ndarray,
        watch: Callable[[], None],
    ) -> None:
        """The square overwrites the half transform. With its transpose, it is the result."""
        numbers, dense = self._pairs.of_irrep(irrep, spin), kernel.dense()
        scratch = self._halves.scratch()
        for columns in _slabs(len(numbers), watch):
            self._halves.turns[spin].in_place(irrep, half, rows, columns, scratch)
        for top in reversed(range(0, len(numbers), _STRIP)):
            watch()
            half.resize((min(top + _STRIP, len(numbers)), half.shape[1]), refcheck=False)
            place = packed.values, self._pairs.starts, numbers[0]
            strip = dense.Range(top, len(half) - top)
            dense.atomic.put_with_transpose(*place, half, strip, NEGLIGIBLE, len(scratch))

    def _opposite_spins(
        self, packed: Packed, irrep: int, rows: np.ndarray, watch: Callable[[], None]
    ) -> None:
        scratch = self._halves.scratch()
        for spin, turn in enumerate(self._halves.turns):
            bras, kets = (self._pairs.of_irrep(irrep, each) for each in (spin, 1 - spin))
            half = self._halves.values[1 - spin][0]
            for columns in _slabs(len(kets) if len(bras) else 0, watch):
                place = packed.values, *packed.triangles, bras[0], kets[0]
                turn.add_to(irrep, half, rows, columns, scratch, *place)

    def _n_mixed(self) -> int:
        """The integrals between opposite spins are written while both halves are whole."""
        count = self._pairs.of_irrep
        return sum(len(count(irrep, 0)) * len(count(irrep, 1)) for irrep in range(8))


def _slabs(length: int, watch: Callable[[], None]) -> Iterator[Any]:
    step = _WIDTH * core.get_num_threads()
    for first in range(0, length, step):
        watch()
        yield kernel.dense().Range(first, min(step, length - first))
