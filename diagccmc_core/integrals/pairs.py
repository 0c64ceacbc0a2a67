"""The pairs of orbitals by which the integrals are numbered."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# Integrals below this are rounding noise, and would spoil symmetry and sparsity.
NEGLIGIBLE = 1e-12
# The spins of the alpha-alpha, alpha-beta and beta-beta blocks.
SPINS = (0, 0), (0, 1), (1, 1)
# Temporary arrays have about this many elements.
ELEMENTS_AT_ONCE = 1 << 20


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

    @property
    def firsts(self) -> list[int]:
        """By irrep, its first pair; and then the number of all."""
        firsts: list[int] = np.searchsorted(self.irreps, range(9)).tolist()
        return firsts


def in_parts(
    items: np.ndarray, size_of_each: int, at_once: int = ELEMENTS_AT_ONCE
) -> list[np.ndarray]:
    step = max(at_once // max(size_of_each, 1), 1)
    return [items[first : first + step] for first in range(0, len(items), step)]
