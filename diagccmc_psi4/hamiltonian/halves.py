"""The first half of a transformation: some bras with the pairs of orbitals, irrep by irrep."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from psi4 import core

from diagccmc_core import kernel
from diagccmc_core.integrals.pairs import Pairs

from .orbitals import Orbitals
from .skeleton import Skeleton

# Bras add to so many copies of the frozen core's field in turn, whatever the number of threads.
_COPIES = 128


class Halves:
    """`blocks` has each irrep's symmetry orbitals, as columns over the skeleton's functions.

    Of the rows of `bras`, a half holds those that are `wanted[irrep]`. With `as_square`, it also
    has room for a square of its pairs.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        blocks: Sequence[np.ndarray],
        spins: Sequence[Orbitals],
        pairs: Pairs,
        bras: Any,
        wanted: np.ndarray,
        as_square: bool,
    ) -> None:
        self._skeleton, self._bras = skeleton, bras
        order, atomic = skeleton.shells.functions, kernel.dense().atomic
        self.turns = [_turn(blocks, x.active[order], pairs, s) for s, x in enumerate(spins)]
        widths = np.array(
            [[len(pairs.of_irrep(h, s)) for h in range(len(blocks))] for s in range(len(spins))]
        )
        wanted = wanted & widths.any(axis=0)[:, None]
        self.targets = np.where(wanted, np.cumsum(wanted, axis=1) - 1, -1)
        heights = np.maximum(wanted.sum(axis=1), widths * as_square)
        self._shapes = np.stack([heights, (widths // atomic.LANES + 1) * atomic.LANES], axis=2)
        room = atomic.FirstHalf.scratch_size(bras, skeleton.compiled, self.turns[0])
        self._scratch_shape = core.get_num_threads(), room + atomic.LANES
        self.values: list[list[np.ndarray]] = []  # by spin and irrep

    def peak_bytes(self, n_bras: int, with_fields: bool) -> float:
        fields = with_fields * min(n_bras, _COPIES) * len(self.turns) * self._skeleton.rows.size
        scratch = min(self._scratch_shape[0], n_bras) * self._scratch_shape[1]
        return 8.0 * (self._shapes.prod(axis=2).sum() + scratch + fields) + float(
            self._skeleton.compiled.nbytes
        )

    def scratch(self) -> np.ndarray:
        return np.empty(self._scratch_shape)

    def fill(
        self, bras: list[Any], watch: Callable[[], None], densities: np.ndarray | None = None
    ) -> np.ndarray:
        """For `densities` by spin, it returns one half of their fields."""
        skeleton, atomic = self._skeleton, kernel.dense().atomic
        self.values = [[np.zeros(shape) for shape in each] for each in self._shapes]
        flat = [None] * len(self.turns) if densities is None else list(map(np.ravel, densities))
        functions = np.resize(skeleton.functions, 2 * self.targets.shape[1])
        tables = skeleton.rows.ravel(), functions, self.targets.ravel()
        spins = list(zip(self.turns, self.values, flat, strict=True))
        first_half = atomic.FirstHalf(self._bras, skeleton.compiled, *tables, spins)
        fields = np.zeros((min(len(bras), _COPIES), 0 if densities is None else densities.size))
        scratch = self.scratch()
        step = min(4 << len(scratch).bit_length(), _COPIES)
        for first in range(0, len(bras), step):
            watch()
            first_half.add(bras[first : first + step], fields[first % _COPIES :], scratch)
        return np.asarray(fields.sum(axis=0))


def _turn(blocks: Sequence[np.ndarray], columns: np.ndarray, pairs: Pairs, spin: int) -> Any:
    atomic, irreps = kernel.dense().atomic, []
    for irrep, block in enumerate(blocks):
        block = block[:, np.argsort((block != 0).argmax(axis=0), kind="stable")]
        functions = [[(k, each[k]) for k in np.flatnonzero(each).tolist()] for each in block.T]
        own = np.flatnonzero(pairs.sets[spin] == irrep)
        irreps.append(atomic.Irrep(functions, own.tolist(), (columns[:, own].T @ block).ravel()))
    places = np.empty(len(pairs.irreps), int)
    for own in (pairs.of_irrep(irrep, spin) for irrep in range(8)):
        places[own] = np.arange(len(own))
    return atomic.Turn(irreps, places[pairs.numbers(spin)].ravel().tolist())
