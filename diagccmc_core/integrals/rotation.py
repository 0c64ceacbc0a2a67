"""Integrals in other orbitals, each within one irrep, made by blocks with little memory besides."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .pairs import Pairs, in_parts
from .repulsion import Indexed

# The half-rotated integrals of an irrep are held in this many parts. Each takes one more pass.
PASSES = 8

Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # some pairs, some others, and their integrals


def rotate(old: Indexed, new: Pairs, turns: Sequence[np.ndarray]) -> Iterator[Block]:
    for irrep, right in np.ndindex(8, len(turns)):
        for kets in filter(len, np.array_split(new.of_irrep(irrep, right), PASSES)):
            for left in range(right + 1):
                yield from _rotate(old, new, kets, (left, right), turns)


def sets_after(old: Pairs, turns: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [irreps_of(turn, _set(old, spin)) for spin, turn in enumerate(turns)]


def irreps_of(turn: np.ndarray, irreps: np.ndarray) -> np.ndarray:
    """Of the new orbitals."""
    return np.asarray(irreps)[abs(turn).argmax(axis=0)] if turn.size else irreps[:0]


def _set(pairs: Pairs, spin: int) -> np.ndarray:
    return pairs.sets[spin % len(pairs.sets)]


def workspace_bytes(pairs: Pairs) -> float:
    return 8 * max(len(pairs.of_irrep(irrep, 0)) for irrep in range(8)) ** 2 / PASSES


def _rotate(
    old: Indexed, new: Pairs, kets: np.ndarray, spins: tuple[int, int], turns: Sequence[np.ndarray]
) -> Iterator[Block]:
    (left, right), irrep, size = spins, new.irreps[kets[0]], len(turns[0]) ** 2
    old_bras, bras = old.pairs.of_irrep(irrep, left), new.of_irrep(irrep, left)
    if not len(bras := bras[bras <= kets[-1]]) or not len(old_bras):
        return

    def turned(
        fetch: Callable[[np.ndarray], np.ndarray], spin: int, wanted: np.ndarray
    ) -> np.ndarray:
        """[anything, wanted pair], where `fetch` gives [anything, p, q] for old pairs [p, q]."""
        irreps, turn, parts = new.sets[spin], turns[spin], []
        p, q = new.first[wanted], new.second[wanted]
        for each in np.unique(irreps[p]):
            ps, qs = (np.flatnonzero(_set(old.pairs, spin) == h) for h in (each, each ^ irrep))
            seconds = np.flatnonzero(irreps == each ^ irrep)
            firsts, rows = np.unique(p[irreps[p] == each], return_inverse=True)
            block = turn[np.ix_(ps, firsts)].T @ fetch(old.pairs.numbers(spin)[np.ix_(ps, qs)])
            block = np.tensordot(block, turn[np.ix_(qs, seconds)], 1)
            parts.append(block[:, rows, np.searchsorted(seconds, q[irreps[p] == each])])
        return np.hstack(parts)[:, np.argsort(np.argsort(irreps[p], kind="stable"))]

    half = np.empty((len(kets), len(old_bras)))

    def of_half(some: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        rows: np.ndarray = half[some - kets[0]][:, pairs - old_bras[0]]
        return rows

    for some in in_parts(old_bras, size):
        half[:, some - old_bras[0]] = turned(partial(old.take, some), right, kets).T
    for some in in_parts(kets, size):
        yield some, bras, turned(partial(of_half, some), left, bras)
