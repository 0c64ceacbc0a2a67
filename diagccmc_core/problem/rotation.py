"""Packed integrals in other orbitals of the same irreps, made with little memory besides."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .packed import Packed, Pairs, in_parts

# The half-rotated integrals of an irrep are held in this many parts. Each takes one more pass.
PASSES = 8


def rotated(old: Packed, turns: Sequence[np.ndarray]) -> Packed:
    """For each new set of orbitals, `turns` has them as columns."""
    new = Packed(Pairs([old.pairs.sets[spin % len(old.pairs.sets)] for spin in range(len(turns))]))
    for irrep, right in np.ndindex(8, len(turns)):
        for kets in filter(len, np.array_split(new.pairs.of_irrep(irrep, right), PASSES)):
            for left in range(right + 1):
                _rotate(old, new, kets, (left, right), turns)
    return new.drop_negligible()


def workspace_bytes(pairs: Pairs) -> float:
    return 8 * max(len(pairs.of_irrep(irrep, 0)) for irrep in range(8)) ** 2 / PASSES


def _rotate(
    old: Packed, new: Packed, kets: np.ndarray, spins: tuple[int, int], turns: Sequence[np.ndarray]
) -> None:
    (left, right), irrep, size = spins, new.pairs.irreps[kets[0]], turns[0].size
    old_bras, bras = old.pairs.of_irrep(irrep, left), new.pairs.of_irrep(irrep, left)
    if not len(bras := bras[bras <= kets[-1]]):
        return

    def turned(
        fetch: Callable[[np.ndarray], np.ndarray], spin: int, wanted: np.ndarray
    ) -> np.ndarray:
        """[anything, wanted pair], where `fetch` gives [anything, p, q] for old pairs [p, q]."""
        irreps, turn, parts = new.pairs.sets[spin], turns[spin], []
        p, q = new.pairs.first[wanted], new.pairs.second[wanted]
        for each in np.unique(irreps[p]):
            ps, qs = np.flatnonzero(irreps == each), np.flatnonzero(irreps == each ^ irrep)
            firsts, rows = np.unique(p[irreps[p] == each], return_inverse=True)
            block = turn[np.ix_(ps, firsts)].T @ fetch(old.pairs.numbers(spin)[np.ix_(ps, qs)])
            block = (block.reshape(-1, len(qs)) @ turn[np.ix_(qs, qs)]).reshape(block.shape)
            parts.append(block[:, rows, np.searchsorted(qs, q[irreps[p] == each])])
        return np.hstack(parts)[:, np.argsort(np.argsort(irreps[p], kind="stable"))]

    half = np.empty((len(kets), len(old_bras)))

    def of_half(some: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        rows: np.ndarray = half[some - kets[0]][:, pairs - old_bras[0]]
        return rows

    for some in in_parts(old_bras, size):
        half[:, some - old_bras[0]] = turned(partial(old.take, some), right, kets).T
    for some in in_parts(kets, size):
        new.put(some, bras, turned(partial(of_half, some), left, bras))
