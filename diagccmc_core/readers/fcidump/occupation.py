"""Which orbitals the reference fills. A file does not say, and may list them in any order."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from ...errors import InputError
from ...problem.hamiltonian import Hamiltonian
from .determinants import DEGENERATE, Determinants
from .stationarity import STATIONARY, chance_of_accident, is_stationary, rohf_solutions

# An excited determinant is believed if its Fock elements are this unlikely to vanish by accident.
ACCIDENT = 1e-3
_ADVICE = "Name the occupied orbitals with --occupied, or occupied=[...] in Python."
_HARTREE_FOCK = "for which these are Hartree-Fock orbitals"


def find_occupation(
    hamiltonian: Hamiltonian, orbital_energies: np.ndarray | None, state: int | None
) -> tuple[np.ndarray, str]:
    """The lowest determinant, unless the orbitals were made for another; and the reason."""
    determinants = Determinants(hamiltonian)
    candidates = _candidates(determinants, orbital_energies, state)
    least = min(map(determinants.energy, candidates))

    def height(filled: np.ndarray) -> int:
        """Rounded, so that the earliest guess wins among equals."""
        return int((determinants.energy(filled) - least) / DEGENERATE)

    candidates.sort(key=height)
    lowest = candidates[0]
    stationary = [each for each in candidates if is_stationary(determinants, each)]
    if orbital_energies is not None:
        for each in stationary:
            if (
                abs(np.einsum("spp->sp", determinants.fock(each)) - orbital_energies).max()
                <= STATIONARY
            ):
                return each, _HARTREE_FOCK
    if stationary and height(stationary[0]) <= 1:
        return stationary[0], _HARTREE_FOCK
    chances = [chance_of_accident(determinants, each, lowest) for each in stationary]
    for each, chance in zip(stationary, chances, strict=True):
        if chance < ACCIDENT:
            above = determinants.energy(each) - least
            return each, f"{_HARTREE_FOCK}, though another determinant is {above:.3g} hartree lower"
    if min(chances, default=1) < 1:
        raise InputError(
            "the occupation is ambiguous: these are nearly Hartree-Fock orbitals for a "
            f"determinant that is not the lowest. {_ADVICE}"
        )
    if any(height(each) <= 1 for each in candidates[1:]):
        raise InputError(
            "the occupation is ambiguous: these are not Hartree-Fock orbitals, and several "
            f"determinants share the lowest energy. {_ADVICE}"
        )
    return lowest, "the lowest determinant found; these are not Hartree-Fock orbitals"


def _candidates(
    determinants: Determinants, orbital_energies: np.ndarray | None, state: int | None
) -> list[np.ndarray]:
    """Distinct occupations of the right symmetry: the likely ones, and the lowest."""
    n = determinants.hamiltonian.n_orbitals
    cores = determinants.core[determinants.diagonal].reshape(2, n)
    rankings = [np.tile(np.arange(n), (2, 1)), -determinants.canonical(), cores]
    if orbital_energies is not None:
        rankings.insert(0, orbital_energies)
    counts = np.array(determinants.hamiltonian.n_occupied)[:, None]
    guesses = [np.argsort(np.argsort(each, kind="stable")) < counts for each in rankings]
    guesses = _distinct(guesses)
    minima = [determinants.descend(each) for each in guesses]
    found = [*guesses, *minima, *(n for each in minima for n in determinants.neighbours(each))]
    if determinants.hamiltonian.restricted and counts[0] != counts[1]:
        found += rohf_solutions(determinants, _distinct([*guesses, *minima]))
    found = [each for each in found if state in (None, determinants.irrep(each))]
    least = min(map(determinants.energy, found), default=np.inf)
    start = min(found or minima, key=determinants.energy)
    for each in determinants.restarts(start, state):
        if determinants.energy(each) < least - DEGENERATE:
            found += [each, *determinants.neighbours(each, state)]
    if state is not None and not found:
        raise InputError(f"no low determinant has the symmetry ISYM={state + 1}. {_ADVICE}")
    return _distinct(found)


def _distinct(occupations: list[np.ndarray]) -> list[np.ndarray]:
    return list({each.tobytes(): each for each in occupations}.values())


def given_occupation(
    hamiltonian: Hamiltonian, alpha: Sequence[int] | None, beta: Sequence[int] | None
) -> np.ndarray:
    n = hamiltonian.n_orbitals
    filled = np.zeros((2, n), dtype=bool)
    for spin, given in enumerate((alpha, alpha if beta is None else beta)):
        count = hamiltonian.n_occupied[spin]
        numbers = list(given) if isinstance(given, Sequence | np.ndarray) else []
        valid = {p for p in numbers if isinstance(p, Integral) and 1 <= int(p) <= n}
        if not len(numbers) == len(valid) == count:
            raise InputError(
                f"{('occupied', 'occupied_beta')[spin]} must name {count} different orbitals "
                f"from 1 to {n}, for the {('alpha', 'beta')[spin]} electrons; it names {numbers}."
            )
        filled[spin, np.array(numbers, dtype=int) - 1] = True
    return filled
