"""Hamiltonians with no integrals, which have only the sizes that a forecast needs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..integrals.pairs import Pairs
from ..integrals.unmade import Unmade
from .hamiltonian import Hamiltonian

FACTORS_PER_ORBITAL = 3.5  # in a usual auxiliary basis


def outline_of(
    two_body: Unmade, n_occupied: tuple[int, int], fock: Sequence[np.ndarray]
) -> Hamiltonian:
    irreps, nothing = two_body.pairs.sets, np.zeros_like(fock[0])
    labels = tuple(map(str, range(1, len(nothing) + 1)))
    found = Hamiltonian(
        0.0, (nothing, nothing), two_body, n_occupied, (irreps[0], irreps[-1]), (labels, labels)
    )
    return found.with_fock(fock)


def usual_fock(n_orbitals: int, n_occupied: tuple[int, int], is_rohf: bool) -> list[np.ndarray]:
    """With a wide gap. That of ROHF is not semicanonical."""
    levels = (np.where(np.arange(n_orbitals) < n, -0.5, 0.5) for n in n_occupied)
    return [np.diag(each) + 1e-3 * is_rohf for each in levels]


def as_if_fitted(hamiltonian: Hamiltonian) -> Hamiltonian:
    counts = np.bincount(hamiltonian.irreps[0], minlength=8) * FACTORS_PER_ORBITAL
    return _like(hamiltonian, np.arange(hamiltonian.n_orbitals), tuple(counts.astype(int).tolist()))


def with_half_the_virtuals(hamiltonian: Hamiltonian) -> Hamiltonian:
    kept = (hamiltonian.n_orbitals + max(hamiltonian.n_occupied) + 1) // 2
    return _like(hamiltonian, np.arange(kept), hamiltonian.two_body.n_factors)


def _like(
    hamiltonian: Hamiltonian, kept: np.ndarray, n_factors: tuple[int, ...] | None
) -> Hamiltonian:
    pairs = Pairs([x[kept] for x in hamiltonian.irreps[: 2 - hamiltonian.restricted]])
    fock = [each[np.ix_(kept, kept)] for each in hamiltonian.fock]
    return outline_of(Unmade(pairs, 1.0, n_factors).at_most(), hamiltonian.n_occupied, fock)
