"""The evidence that orbitals were optimized for a determinant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .determinants import Determinants

# A Fock element that Hartree-Fock makes 0 stays below this, also after density fitting.
STATIONARY = 1e-3
# The search for ROHF solutions watches this many Fock elements, and makes this many swaps.
N_PROBES, N_SWAPS = 128, 3


def _weighted(determinants: Determinants, fock: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Restricted orbitals can only turn both spins together."""
    product: np.ndarray = fock * weights
    return abs(product.mean(axis=0) if determinants.hamiltonian.restricted else product)


def _rotations(filled: np.ndarray) -> np.ndarray:
    """The weights that make the orbital gradient out of the Fock matrices."""
    return 1.0 * filled[:, :, None] - filled[:, None, :]


def is_stationary(determinants: Determinants, filled: np.ndarray) -> bool:
    """Brillouin's condition."""
    gradient = _weighted(determinants, determinants.fock(filled), _rotations(filled))
    return bool(gradient.max() < STATIONARY)


def chance_of_accident(determinants: Determinants, filled: np.ndarray, lowest: np.ndarray) -> float:
    """Roughly, how likely orbitals that were not made for `filled` are to fit it this well.

    Symmetry makes Fock elements vanish in any orbitals, but then h(p,q) vanishes too. So only
    those count in which the field cancels h(p,q), and better than that of `lowest` does.
    """
    fock, rival = determinants.fock(filled), determinants.fock(lowest)
    rotations, chance = _rotations(filled), 1.0
    mixes = _weighted(determinants, np.ones_like(fock), rotations) > 0
    # Canonical orbitals make the whole Fock matrix diagonal; localized ones, only the gradient 0.
    for weights in rotations, np.where(mixes, rotations, 1 - np.eye(filled.shape[1])):
        core, miss, rival_miss = (
            _weighted(determinants, each, weights)
            for each in (determinants.core.reshape(fock.shape), fock, rival)
        )
        telling = core > STATIONARY
        if telling.any() and miss.max() < STATIONARY and rival_miss[telling].max() > STATIONARY:
            # Elements are far from independent, so more than three add nothing.
            count = min(len(np.unique(core[telling].round(5))), 3)
            chance = min(chance, (miss[telling].max() / rival_miss[telling].max()) ** count)
    return chance


def rohf_solutions(determinants: Determinants, starts: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Occupations near `starts` that may be stationary, however high their energy.

    ROHF makes neither Fock matrix diagonal, so a fit to them can miss an excited state.
    """
    n = determinants.hamiltonian.n_orbitals
    sizes = np.triu(abs(determinants.hamiltonian.one_body[0]), 1).ravel()
    probes = np.argsort(-sizes, kind="stable")[: min(N_PROBES, (sizes > STATIONARY).sum())]
    rows, (p, q) = np.concatenate([probes, n * n + probes]), np.divmod(probes, n)
    core, fields = determinants.core[rows], determinants.fields[rows].toarray()

    def misses(many: np.ndarray) -> np.ndarray:
        fock = (core + many.reshape(len(many), -1) @ fields.T).reshape(len(many), 2, -1)
        weights = 1.0 * many[:, :, p] - many[:, :, q]
        largest = abs((fock * weights).mean(axis=1)).max(axis=1, initial=0)
        return np.where(weights.any(axis=(1, 2)), largest, np.inf)

    def best_swap(filled: np.ndarray, source: int) -> tuple[float, np.ndarray]:
        targets = np.flatnonzero(filled.sum(axis=0) < filled[:, source].sum())
        many = np.repeat(filled[None], len(targets) + 1, axis=0)  # the last stays as it is
        many[np.arange(len(targets)), :, targets] = filled[:, source]
        many[:-1, :, source] = filled[:, targets].T
        found = misses(many)
        return found.min(), many[found.argmin()].copy()

    for filled in starts:
        for _ in range(N_SWAPS):
            swaps = [best_swap(filled, int(each)) for each in np.flatnonzero(filled.any(axis=0))]
            miss, filled = min(swaps, key=lambda swap: swap[0])
            if miss < STATIONARY:
                yield from (each for found, each in swaps if found < STATIONARY)
                break
