"""Frozen natural orbitals: the virtual orbitals that MP2 occupies most, and only those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..integrals.rotation import irreps_of
from ..problem.hamiltonian import Hamiltonian
from .mp2 import virtual_densities
from .semicanonical import eigenvectors, turned

# Occupations within this share of each other are one degenerate set. It allows for a rounded
# geometry and a loose SCF.
DEGENERATE_WITHIN = 1e-3


class NaturalOrbitals:
    """Restricted orbitals stay so, and keep their open shell."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, densities = hamiltonian, virtual_densities(hamiltonian)
        if not all(np.isfinite(each).all() for each in densities):
            raise InputError(
                "MP2 is infinite, so there are no natural orbitals: unset occ_tolerance."
            )
        self._n_occupied: Sequence[int] = hamiltonian.n_occupied
        if hamiltonian.restricted:
            self._n_occupied = [top := max(hamiltonian.n_occupied)]
            empty = (
                x[top - n :, top - n :]
                for x, n in zip(densities, hamiltonian.n_occupied, strict=True)
            )
            densities = [np.mean(list(empty), axis=0)]
        # For each set of orbitals, in descending order. Both spins count, as if they were alike.
        self.occupations, self._columns = list[np.ndarray](), list[np.ndarray]()
        for density, irreps, n in zip(
            densities, hamiltonian.irreps, self._n_occupied, strict=False
        ):
            columns = eigenvectors(density, irreps[n:])
            occupations = 2 * np.einsum("ap,ap->p", columns, density @ columns)
            order = np.argsort(-occupations, kind="stable")
            self.occupations.append(occupations[order])
            self._columns.append(columns[:, order])

    def n_kept(self, tolerance: float) -> int:
        """Orbitals of each spin, occupied ones included. Both spins must keep equally many."""
        sets = list(zip(self._n_occupied, self.occupations, strict=True))
        count = max(n + int(np.count_nonzero(values >= tolerance)) for n, values in sets)
        while any(_splits_a_set(values, count - n) for n, values in sets):
            count += 1
        return count

    def hamiltonian(self, n_kept: int) -> Hamiltonian:
        """With the kept orbitals rotated to diagonalise their Fock matrix."""
        whole, turns = self._hamiltonian, []
        focks = [np.mean(whole.fock, axis=0)] if whole.restricted else whole.fock
        for n, columns, fock, irreps in zip(
            self._n_occupied, self._columns, focks, whole.irreps, strict=False
        ):
            kept, among = columns[:, : n_kept - n], fock[n:, n:]
            kept = kept @ eigenvectors(kept.T @ among @ kept, irreps_of(kept, irreps[n:]))
            turns.append(np.eye(whole.n_orbitals, n_kept))
            turns[-1][n:, n:] = kept[:, np.argsort(np.diag(kept.T @ among @ kept), kind="stable")]
        found = turned(whole, turns)
        alpha, beta = map(_in_order, whole.labels, whole.irreps, found.irreps)
        return replace(found, labels=(alpha, beta))


def _splits_a_set(occupations: np.ndarray, count: int) -> bool:
    if not 0 < count < len(occupations):
        return False
    return bool(occupations[count] > (1 - DEGENERATE_WITHIN) * occupations[count - 1] > 0)


def _in_order(labels: Sequence[str], irreps: np.ndarray, kept: np.ndarray) -> tuple[str, ...]:
    """The kept orbitals of an irrep take its first labels."""
    names = {
        h: iter([x for x, own in zip(labels, irreps, strict=True) if own == h]) for h in set(kept)
    }
    return tuple(next(names[h]) for h in kept)
