"""Any store's integrals as products of factors: (P|R) = Σ vectors[P, Q] signs[Q] vectors[R, Q]."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .fitted import Fitted
from .repulsion import Indexed

# The most that Cholesky's decomposition leaves of an integral. They serve only between amplitudes
# above the doubles or products of doubles, so an energy moves by under a hundredth of that.
TOLERANCE = 1e-5
CHECKED_ROWS = 64


class Factors(NamedTuple):
    vectors: np.ndarray
    signs: np.ndarray


def factors_of(store: Indexed) -> list[Factors]:
    """By irrep, over its pairs."""
    if isinstance(store, Fitted):
        return [Factors(each, np.ones(each.shape[1])) for each in store.by_irrep]
    return [_decomposed(store, np.flatnonzero(store.pairs.irreps == irrep)) for irrep in range(8)]


def _decomposed(store: Indexed, pairs: np.ndarray) -> Factors:
    if not len(pairs):
        return Factors(np.zeros((0, 0)), np.ones(0))
    square = store.take(pairs, pairs, np.empty((len(pairs),) * 2, np.float32))
    triangle, order, rank, _ = lapack.spstrf(square.T, TOLERANCE, lower=True, overwrite_a=True)
    vectors = np.tril(triangle[:, :rank])[np.argsort(order)]
    some = slice(None, None, len(pairs) // CHECKED_ROWS + 1)
    misses = (
        store.take(pairs[some], pairs) - vectors[some] @ vectors.T,
        store.elements(pairs, pairs) - np.square(vectors).sum(axis=1),
    )
    if max(abs(each).max() for each in misses) < 2 * TOLERANCE:
        return Factors(vectors, np.ones(rank))
    # A model's interaction may attract, and then has no such decomposition.
    values, vectors = np.linalg.eigh(store.take(pairs, pairs))
    kept = abs(values) > TOLERANCE
    return Factors(vectors[:, kept] * np.sqrt(abs(values[kept])), np.sign(values[kept]))
