"""Point-group labels, checked against the integrals before they are believed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..integrals.fitted import compressed
from ..integrals.pairs import Pairs
from ..problem.hamiltonian import Hamiltonian

# A forbidden integral below this is noise, and is dropped.
LARGEST_FORBIDDEN = 1e-7


def symmetrized(hamiltonian: Hamiltonian, irreps: np.ndarray) -> Hamiltonian | None:
    """The Hamiltonian with irreps[spin, orbital], or None if its integrals break them."""
    if hamiltonian.restricted and (irreps[0] != irreps[1]).any():
        return None
    pairs = [np.bitwise_xor.outer(each, each).astype(np.int8) for each in irreps]
    largest = 0.0

    def allowed(values: np.ndarray, forbidden: np.ndarray) -> np.ndarray:
        nonlocal largest
        largest = max(largest, abs(values[forbidden]).max(initial=0))
        return np.where(forbidden, 0, values)

    def two_body(left: int, right: int) -> sparse.csr_array:
        block = hamiltonian.two_body.blocks[left + right].copy()
        rows = np.repeat(pairs[left].ravel(), np.diff(block.indptr))
        block.data = allowed(block.data, rows != pairs[right].ravel()[block.indices])
        return block

    symmetric = hamiltonian.transformed(
        lambda spin: allowed(hamiltonian.one_body[spin], pairs[spin] != 0),
        two_body,
        hamiltonian.restricted,
    )
    if largest > LARGEST_FORBIDDEN:
        return None
    return replace(symmetric, irreps=(irreps[0].copy(), irreps[1].copy()))


def with_factors(
    hamiltonian: Hamiltonian, factors: np.ndarray, irreps: np.ndarray
) -> Hamiltonian | None:
    """The same, with two-electron integrals from factors[set, Q, p, q] in place of its own."""
    if len(factors) == 1 and (irreps[0] != irreps[1]).any():
        return None
    sets, cores = irreps[: len(factors)], np.array(hamiltonian.one_body[: len(factors)])
    is_forbidden = sets[:, :, None] != sets[:, None, :]
    two_body = compressed(factors, Pairs(list(sets.copy())), LARGEST_FORBIDDEN)
    if two_body is None or abs(cores[is_forbidden]).max(initial=0) > LARGEST_FORBIDDEN:
        return None
    alpha, *beta = np.where(is_forbidden, 0, cores)
    return replace(
        hamiltonian,
        one_body=(alpha, beta[0] if beta else alpha),
        two_body=two_body,
        irreps=(two_body.pairs.sets[0], two_body.pairs.sets[-1]),
    )
