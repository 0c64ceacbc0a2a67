"""Two-electron integrals with each stored once, in a dense triangle for each irrep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import kernel

# Integrals below this are rounding noise, and would spoil symmetry and sparsity.
NEGLIGIBLE = 1e-12
# The spins of the alpha-alpha, alpha-beta and beta-beta blocks.
SPINS = (0, 0), (0, 1), (1, 1)
# Temporary arrays have about this many elements.
ELEMENTS_AT_ONCE = 1 << 20

Blocks = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


class Pairs:
    """The pairs p ≥ q of one set of orbitals, or of two. Checkpoints depend on their order.

    They are numbered by irrep, then by set, then by p and then by q. If they are `ordered`, as a
    pair density needs them, (q, p) is a pair of its own.
    """

    def __init__(self, sets: Sequence[np.ndarray], ordered: bool = False) -> None:
        self.sets, self.ordered = [np.asarray(each) for each in sets], ordered
        n = len(self.sets[0])
        p, q = np.divmod(np.arange(n * n), n) if ordered else np.tril_indices(n)
        products = np.concatenate([each[p] ^ each[q] for each in self.sets])
        order = np.argsort(products, kind="stable")
        self.irreps = products[order].astype(np.int8)
        self.first, self.second = p[order % max(len(p), 1)], q[order % max(len(p), 1)]
        self._numbers = np.empty((len(sets), n, n), np.int64)
        by_set = np.argsort(order).reshape(len(sets), len(p))
        self._numbers[:, q, p] = self._numbers[:, p, q] = by_set
        self._kinds = 2 * self.irreps + order // max(len(p), 1)
        lowest = np.searchsorted(self.irreps, self.irreps)
        # Row P of the triangles ends at ends[P], and (P|Q) is at starts[P] + Q for P ≥ Q.
        self.ends = np.cumsum(np.arange(len(order)) - lowest + 1)
        self.starts = self.ends - 1 - np.arange(len(order))
        self.n_integrals = int(self.ends[-1]) if len(order) else 0

    def numbers(self, spin: int) -> np.ndarray:
        """By [p, q]."""
        numbers: np.ndarray = self._numbers[spin % len(self.sets)]
        return numbers

    @property
    def set_of(self) -> np.ndarray:
        """By pair."""
        sets: np.ndarray = self._kinds % 2
        return sets

    @property
    def orders(self) -> np.ndarray:
        """By pair, how many [p, q] it stands for."""
        return np.where(self.ordered | (self.first == self.second), 1, 2)

    def of_irrep(self, irrep: int, spin: int) -> np.ndarray:
        return np.flatnonzero(self._kinds == 2 * irrep + spin % len(self.sets))


class Packed:
    """`values` are zeros until they are given or added to. Unused zeros take no memory."""

    def __init__(self, pairs: Pairs, values: np.ndarray | None = None) -> None:
        self.pairs, self.restricted = pairs, len(pairs.sets) == 1
        self.values = np.zeros(pairs.n_integrals) if values is None else values
        if self.values.shape != (pairs.n_integrals,):
            raise ValueError("the integrals do not fit the orbitals")

    def take(self, bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
        """(P|Q) for these numbers of pairs, with the axes of both."""
        block = np.zeros(bras.size * kets.size)
        kernel.dense().take(self.values, *self.triangles, bras.ravel(), kets.ravel(), block)
        return block.reshape(*bras.shape, *kets.shape)

    def put(
        self, bras: np.ndarray, kets: np.ndarray, block: np.ndarray, adds: bool = False
    ) -> None:
        kernel.dense().put(self.values, *self.triangles, bras, kets, block.ravel(), adds)

    @property
    def triangles(self) -> tuple[np.ndarray, np.ndarray]:
        return self.pairs.starts, self.pairs.irreps

    def pieces(self) -> Iterator[np.ndarray]:
        """Views of the values."""
        starts = range(0, len(self.values), ELEMENTS_AT_ONCE)
        return (self.values[start : start + ELEMENTS_AT_ONCE] for start in starts)

    def rows(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each bra, its kets up to itself, and a view of their values."""
        starts, lowest = self.pairs.starts, np.searchsorted(self.pairs.irreps, self.pairs.irreps)
        for bra, (start, first) in enumerate(zip(starts.tolist(), lowest.tolist(), strict=True)):
            yield bra, slice(first, bra + 1), self.values[start + first : start + bra + 1]

    def field_of(self, densities: np.ndarray) -> np.ndarray:
        """By spin, Coulomb less exchange of these symmetric matrices."""
        pairs, n = self.pairs, densities.shape[1]
        orbitals = np.column_stack([pairs.set_of, pairs.first, pairs.second]).ravel()
        found = []
        for some in np.split(densities, 1 + self.restricted):
            fields = np.zeros((2, *some.shape))
            given = self.values, *self.triangles, orbitals, n, some.ravel()
            kernel.dense().add_fields(*given, fields.reshape(-1))
            found.append(fields + fields.swapaxes(2, 3))
        field: np.ndarray = sum(x[0] for x in found) - np.concatenate([x[1] for x in found])
        return field

    def drop_negligible(self) -> Packed:
        for piece in self.pieces():
            piece[abs(piece) < NEGLIGIBLE] = 0
        return self

    # What follows is the interface that all storage shares.

    @property
    def nbytes(self) -> float:
        return 8.0 * self.pairs.n_integrals

    @cached_property
    def n_nonzero(self) -> float:
        """In one block with every permutation, roughly."""
        return float(np.count_nonzero(self.values)) * (8 if self.restricted else 2)

    @cached_property
    def weight(self) -> float:
        """The sum of the magnitudes in such a block, roughly."""
        return sum(float(abs(x).sum()) for x in self.pieces()) * (8 if self.restricted else 2)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"packed": self.values}

    def packed(self, irreps: Sequence[np.ndarray]) -> Packed:
        return self

    @property
    def blocks(self) -> Blocks:
        """Every permutation of those that are not 0. It takes up to twelve times the memory."""
        places = np.flatnonzero(self.values)
        bras = np.searchsorted(self.pairs.ends, places, side="right")
        kets, size = places - self.pairs.starts[bras], len(self.pairs.ends)
        at = bras.astype(np.int32), kets.astype(np.int32)
        matrix = sparse.csr_array((self.values[places], at), (size, size))
        del places, bras, kets, at
        matrix = sparse.csr_array(matrix + sparse.tril(matrix, -1).T)

        def block(left: int, right: int) -> sparse.csr_array:
            rows, columns = (self.pairs.numbers(spin).ravel() for spin in (left, right))
            # Transposing between the two selections leaves the indices sorted.
            return sparse.csr_array(matrix[columns].T.tocsr()[rows])

        if self.restricted:
            return (block(0, 0),) * 3
        return block(0, 0), block(0, 1), block(1, 1)

    def mean_field(self, spin: int, filled: np.ndarray) -> np.ndarray:
        """Coulomb less exchange, of the determinant with this occupation."""
        own = self.pairs.numbers(spin)
        densities = np.concatenate([np.diag(self.pairs.numbers(s))[filled[s]] for s in (0, 1)])
        field: np.ndarray = self.take(own, densities).sum(axis=2)
        for pairs in own[filled[spin]]:
            field -= self.take(pairs, pairs)
        return field

    def ovov(self, left: int, right: int, n_occupied: Sequence[int]) -> np.ndarray:
        """(ia|jb) as [i, a, j, b], for these two spins."""
        m, n = n_occupied[left], n_occupied[right]
        return self.take(self.pairs.numbers(left)[:m, m:], self.pairs.numbers(right)[:n, n:])

    def count_ovov(self, n_occupied: Sequence[int], least: float) -> float:
        """Those of opposite spins that are larger than this."""
        (m, n), (alpha, beta) = n_occupied, map(self.pairs.numbers, (0, 1))
        rows = (self.take(pairs, beta[:n, n:]) for pairs in alpha[:m, m:])
        return sum(float(np.count_nonzero(abs(each) > least)) for each in rows)

    def squares(self, left: int, right: int, kinds: Sequence[np.ndarray]) -> np.ndarray:
        """Σ (pq|rs)² kinds[left][pq, k] kinds[right][rs, l], as [k, l]."""
        folded = np.zeros((2, len(self.pairs.ends), kinds[0].shape[1]))
        for each, spin in zip(folded, (left, right), strict=True):
            np.add.at(each, self.pairs.numbers(spin).ravel(), kinds[spin])
        total = np.zeros((folded.shape[2],) * 2)
        for irrep in range(8):
            bras, kets = (self.pairs.of_irrep(irrep, spin) for spin in (left, right))
            for some in in_parts(bras, len(kets)):
                total += folded[0, some].T @ self.take(some, kets) ** 2 @ folded[1, kets]
        return total


def in_parts(items: np.ndarray, size_of_each: int) -> list[np.ndarray]:
    step = max(ELEMENTS_AT_ONCE // max(size_of_each, 1), 1)
    return [items[first : first + step] for first in range(0, len(items), step)]
