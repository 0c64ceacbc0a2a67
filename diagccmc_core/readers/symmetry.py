"""Point-group labels, checked against the integrals before they are believed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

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
