"""The two-electron integrals of a Hamiltonian: packed, or sparse where nearly all of them are 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .packed import SPINS, Blocks, Packed, Pairs, in_parts

BYTES_PER_NONZERO = 12


class Sparse:
    """The three blocks, with (pq|rs) at row p*n + q and column r*n + s, in every permutation.

    Restricted orbitals repeat one block. Its methods are those of `Packed`.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.restricted = blocks, all(block is blocks[0] for block in blocks)
        # A sparse array keeps any 64-bit indices that it was made from, and is a third larger.
        for block in blocks:
            if block.nnz < 2**31:
                block.indices = block.indices.astype(np.int32, copy=False)
                block.indptr = block.indptr.astype(np.int32, copy=False)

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

    def packed(self, irreps: Sequence[np.ndarray]) -> Packed:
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

    def ovov(self, left: int, right: int, n_occupied: Sequence[int]) -> np.ndarray:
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


class Unmade(Packed):
    """Integrals that are yet to be made, for a forecast. It never overrates what they will cost."""

    def __init__(self, pairs: Pairs, overlapping_share: float) -> None:
        """That share of the pairs of atoms is close enough for their orbitals to overlap."""
        self.pairs, self.restricted, self._share = pairs, len(pairs.sets) == 1, overlapping_share
        self.weight = 0.0
        # Symmetry beyond the irreps, as of an atom, makes up to three in four of them 0.
        self.n_nonzero = pairs.n_integrals * overlapping_share**2 * (2 if self.restricted else 0.5)

    def count_ovov(self, n_occupied: Sequence[int], least: float) -> float:
        n, n_irreps = len(self.pairs.sets[0]), len(np.unique(self.pairs.irreps))
        return float(np.prod([k * (n - k) for k in n_occupied]) / n_irreps * self._share**3 / 4)


Repulsion = Packed | Sparse


def in_less_memory(repulsion: Repulsion, irreps: Sequence[np.ndarray]) -> Repulsion:
    """In whichever storage is the smaller."""
    sets = irreps[: 1 if repulsion.restricted else 2]
    as_sparse = BYTES_PER_NONZERO * repulsion.n_nonzero * (2 * len(sets) - 1)
    if 8 * Pairs(sets).n_integrals <= as_sparse:
        return repulsion.packed(sets)
    return repulsion if isinstance(repulsion, Sparse) else Sparse(repulsion.blocks)
