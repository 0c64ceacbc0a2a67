"""Two-electron integrals of which nearly all are 0."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .packed import Packed
from .pairs import SPINS, Pairs, in_parts
from .repulsion import Blocks, Repulsion

BYTES_PER_NONZERO = 12


class Sparse(Repulsion):
    """The three blocks, with (pq|rs) at row p*n + q and column r*n + s, in every permutation.

    Restricted orbitals repeat one block.
    """

    n_factors = None

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self.restricted = blocks, all(block is blocks[0] for block in blocks)
        # A sparse array keeps any 64-bit indices that it was made from, and is a third larger.
        for block in blocks:
            if block.nnz < 2**31:
                block.indices = block.indices.astype(np.int32, copy=False)
                block.indptr = block.indptr.astype(np.int32, copy=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled `blocks` by that name."""
        self._blocks, self.restricted = state.get("blocks") or state["_blocks"], state["restricted"]

    @property
    def blocks(self) -> Blocks:
        return self._blocks

    @classmethod
    def nothing(cls) -> Sparse:
        """For a Hamiltonian that only describes its orbitals."""
        return cls((sparse.csr_array((1, 1)),) * 3)

    @property
    def nbytes(self) -> float:
        return float(sum(each.data.nbytes + each.indices.nbytes for each in self._distinct))

    @property
    def n_nonzero(self) -> float:
        return float(self.blocks[1].nnz)

    @property
    def weight(self) -> float:
        return float(np.abs(self.blocks[1].data).sum())

    def arrays(self) -> dict[str, np.ndarray]:
        names = "data", "indices", "indptr"
        return {
            f"{k}/{x}": getattr(each, x) for k, each in enumerate(self._distinct) for x in names
        }

    def indexed(self, irreps: Sequence[np.ndarray]) -> Packed:
        packed = Packed(pairs := Pairs(irreps))
        lower = np.flatnonzero(np.tri(len(irreps[0])))
        for (left, right), block in zip(SPINS[: 2 * len(irreps) - 1], self.blocks, strict=False):
            for rows in in_parts(lower, block.nnz // max(len(lower), 1)):
                some = block[rows].tocoo()
                bras, kets = (
                    pairs.numbers(left).flat[rows[some.row]],
                    pairs.numbers(right).flat[some.col],
                )
                kept = pairs.irreps[bras] == pairs.irreps[kets]
                places = pairs.starts[np.maximum(bras, kets)] + np.minimum(bras, kets)
                packed.values[places[kept]] = some.data[kept]
        return packed

    def mean_field(self, spin: int, filled: np.ndarray) -> np.ndarray:
        n, same = filled.shape[1], self.blocks[2 * spin]
        own, other = (np.diag(filled[s]).ravel() * 1.0 for s in (spin, 1 - spin))
        field = (same @ own + (self.blocks[1].T if spin else self.blocks[1]) @ other).reshape(n, n)
        for i in np.flatnonzero(filled[spin]):
            field -= same[i::n][:, i * n : (i + 1) * n].toarray()
        return np.asarray(field)

    def ovov(
        self, left: int, right: int, n_occupied: Sequence[int], threads: int = 1
    ) -> np.ndarray:
        m, n, size = n_occupied[left], n_occupied[right], self._n_orbitals
        block: np.ndarray = self._ovov(left, right, n_occupied).toarray()
        return block.reshape(m, size - m, n, size - n)

    def count_ovov(self, n_occupied: Sequence[int], least: float) -> float:
        return float(np.count_nonzero(abs(self._ovov(0, 1, n_occupied).data) > least))

    def squares(self, left: int, right: int, kinds: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(kinds[left].T @ (self.blocks[left + right].power(2) @ kinds[right]))

    @property
    def _distinct(self) -> Sequence[sparse.csr_array]:
        return self.blocks[: 1 if self.restricted else 3]

    @property
    def _n_orbitals(self) -> int:
        return round(self.blocks[0].shape[0] ** 0.5)

    def _ovov(self, left: int, right: int, n_occupied: Sequence[int]) -> sparse.csr_array:
        filled = (np.arange(self._n_orbitals) < n_occupied[spin] for spin in (left, right))
        bras, kets = (np.flatnonzero(np.outer(each, ~each)) for each in filled)
        return self.blocks[left + right][bras][:, kets]


def in_less_memory(repulsion: Repulsion, irreps: Sequence[np.ndarray]) -> Repulsion:
    """In whichever storage is the smaller."""
    sets = irreps[: 1 if repulsion.restricted else 2]
    as_sparse = BYTES_PER_NONZERO * repulsion.n_nonzero * (2 * len(sets) - 1)
    if 8 * Pairs(sets).n_integrals <= as_sparse:
        return repulsion.indexed(sets)
    return repulsion if isinstance(repulsion, Sparse) else Sparse(repulsion.blocks)
