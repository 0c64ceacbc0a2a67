"""Two-electron integrals with each stored once, in a dense triangle for each irrep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .. import kernel
from .pairs import ELEMENTS_AT_ONCE, NEGLIGIBLE, Pairs, in_parts
from .repulsion import Blocks, Indexed, Part, bytes_of, folded_kinds
from .rotation import rotate, sets_after


class Packed(Indexed):
    """`values` are zeros until they are given or added to. Unused zeros take no memory."""

    n_factors = None

    def __init__(self, pairs: Pairs, values: np.ndarray | None = None) -> None:
        super().__init__(pairs)
        self.values = np.zeros(pairs.n_integrals) if values is None else values
        if self.values.shape != (pairs.n_integrals,):
            raise ValueError("the integrals do not fit the orbitals")

    def elements(self, bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
        places = self.pairs.starts[np.maximum(bras, kets)] + np.minimum(bras, kets)
        return np.asarray(self.values[places])

    def part(
        self, bras: np.ndarray | None = None, kets: np.ndarray | None = None, threads: int = 1
    ) -> Part:
        return Part(self.values, *self.triangles, np.arange(len(self.pairs.irreps)))

    def compiled(self, dense_kernel: Any) -> Any:
        return dense_kernel.PackedStore(self.values, *self.triangles)

    def rotated(self, turns: Sequence[np.ndarray], irreps: np.ndarray | None = None) -> Packed:
        """The new orbitals may also be more, if their `irreps` are given."""
        sets = sets_after(self.pairs, turns) if irreps is None else [irreps] * len(turns)
        new = Packed(Pairs(sets, self.pairs.ordered))
        for kets, bras, block in rotate(self, new.pairs, turns):
            new.put(kets, bras, block)
        return new.drop_negligible()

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

    @property
    def nbytes(self) -> float:
        return bytes_of(self.pairs, None)

    @cached_property
    def n_nonzero(self) -> float:
        return float(np.count_nonzero(self.values)) * (8 if self.restricted else 2)

    @cached_property
    def weight(self) -> float:
        return sum(float(abs(x).sum()) for x in self.pieces()) * (8 if self.restricted else 2)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"packed": self.values}

    @property
    def blocks(self) -> Blocks:
        """It takes up to twelve times the memory."""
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

    def squares(self, left: int, right: int, kinds: Sequence[np.ndarray]) -> np.ndarray:
        folded = folded_kinds(self.pairs, (left, right), kinds)
        total = np.zeros((folded.shape[2],) * 2)
        for irrep in range(8):
            bras, kets = (self.pairs.of_irrep(irrep, spin) for spin in (left, right))
            for some in in_parts(bras, len(kets)):
                total += folded[0, some].T @ self.take(some, kets) ** 2 @ folded[1, kets]
        return total
