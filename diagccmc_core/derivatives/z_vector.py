"""How the Hartree-Fock orbitals' response enters the derivative of a correlated energy.

Some elements of the Fock matrices vanish at every geometry. With a multiplier Z for each,
E + Σ Z F is stationary under all rotations of the orbitals (Handy and Schaefer, J. Chem. Phys. 81,
5031 (1984)).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import NoAnalyticGradient
from ..integrals.packed import Packed
from ..problem.hamiltonian import Hamiltonian
from .pair_density import generalised_fock

# For the norm of the residual. Where a rotation changes nothing, as about the axis of a radical,
# the noise of the densities is left in it.
AIM, ENOUGH = 1e-8, 1e-6
MOST_RESTARTS, MOST_ITERATIONS = 4, 100
SMALLEST_DIAGONAL = 0.05  # of the preconditioner, in hartree


class Relaxed(NamedTuple):
    """By spin, over all the orbitals."""

    density: np.ndarray
    energy_weighted: np.ndarray  # it meets minus the derivative of the overlap


def conditions(filled: np.ndarray, frozen: np.ndarray, restricted: bool) -> np.ndarray:
    """As [spin, p, q], the elements of the Fock matrices that the SCF makes vanish.

    For restricted orbitals only their sum over the spins does. Frozen orbitals are canonical ones.
    """
    differ = filled[:, :, None] != filled[:, None, :]
    alike = ~differ.any(axis=0) if restricted else ~differ
    found: np.ndarray = differ | (alike & (frozen[:, None] != frozen))
    return found


def violation(fock: np.ndarray, filled: np.ndarray, frozen: np.ndarray, restricted: bool) -> float:
    elements = conditions(filled, frozen, restricted) * fock
    return float(abs(elements.mean(axis=0) if restricted else elements).max(initial=0))


def relaxed(whole: Hamiltonian, active: slice, density: np.ndarray, pair_part: Packed) -> Relaxed:
    """`whole` has the frozen orbitals too, and the densities only the `active` ones."""
    integrals, fock, filled = whole.indexed(), np.array(whole.fock), whole.filled
    assert isinstance(integrals, Packed)  # no gradient is fitted
    reference = whole.reference_density
    frozen = np.ones(whole.n_orbitals, bool)
    frozen[active] = False
    weights = conditions(filled, frozen, whole.restricted)
    irreps = np.array(whole.irreps)
    is_unknown = np.tril(weights & (irreps[:, :, None] == irreps[:, None, :]))

    def by_set(by_spin: np.ndarray) -> np.ndarray:
        return by_spin.sum(axis=0, keepdims=True) if whole.restricted else by_spin

    def fock_of(change: np.ndarray) -> np.ndarray:
        """The generalised Fock matrices of Σ change F."""
        found: np.ndarray = fock @ change + integrals.field_of(change) * filled[:, None, :]
        return found

    def multipliers(unknowns: np.ndarray) -> np.ndarray:
        lower = np.zeros(is_unknown.shape)
        lower[is_unknown] = unknowns
        spread: np.ndarray = weights * (lower + lower.swapaxes(1, 2))
        return spread

    def asymmetry(by_spin: np.ndarray) -> np.ndarray:
        elements: np.ndarray = by_set(by_spin - by_spin.swapaxes(1, 2))[is_unknown]
        return elements

    is_unknown = by_set(is_unknown) > 0
    change = np.zeros_like(reference)
    change[:, active, active] = density - reference[:, active, active]
    # Where the two spins share their orbitals, only the sum counts.
    of_pairs = generalised_fock(integrals, pair_part, active.start) * len(pair_part.pairs.sets) / 2
    fixed = fock @ reference + fock_of(change) + of_pairs
    levels = np.einsum("spp->sp", fock)
    gaps = by_set(weights * (levels[:, :, None] - levels[:, None, :]))[is_unknown]
    found = multipliers(
        _solved(lambda z: asymmetry(fock_of(multipliers(z))), -asymmetry(fixed), gaps)
    )
    total = fixed + fock_of(found)
    return Relaxed(reference + change + found, (total + total.swapaxes(1, 2)) / 2)


def _solved(
    product: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """By GMRES, as the matrix is not symmetric, and for an unstable SCF not definite."""
    from scipy.sparse.linalg import LinearOperator, gmres

    scale = np.copysign(np.maximum(abs(diagonal), SMALLEST_DIAGONAL), diagonal)
    solution, residual = np.zeros_like(wanted), wanted
    for _ in range(MOST_RESTARTS):
        if np.linalg.norm(residual) < AIM:
            break
        operator = LinearOperator((len(wanted),) * 2, lambda x: product(x / scale), dtype=float)
        step = gmres(operator, residual, atol=AIM / 2, restart=MOST_ITERATIONS, maxiter=1)[0]
        solution += step / scale
        residual = wanted - product(solution)
    if not np.linalg.norm(residual) < ENOUGH:
        raise NoAnalyticGradient(
            "the orbitals' response did not converge, as when a frozen orbital is degenerate with "
            "an active one"
        )
    return solution
