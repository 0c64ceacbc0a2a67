"""Whether amplitudes still describe the state that belongs to the reference."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from .hamiltonian import Hamiltonian

# Above this magnitude the reference no longer dominates. Two equal determinants give 1.
LARGEST_AMPLITUDE = 2.0
# Above this magnitude, the equations may have other roots nearby.
DOUBTFUL_AMPLITUDE = 0.35
# An excitation this far below the reference is no accident of a small gap.
CLEARLY_NEGATIVE = -0.05
# Occupied-virtual Fock elements above this, as between the sites of a lattice, are no mean field's.
LARGEST_COUPLING = 0.3
EXCITED = (
    "The reference is excited: an allowed single or double lies below it. Imaginary time cannot "
    "hold such a state. Check the occupation (docc, socc or --occupied); for an excited state, "
    "set route exact."
)


def stands_for_a_state(hamiltonian: Hamiltonian) -> bool:
    """A determinant far from any mean field is only a starting point for the lowest state."""
    blocks = zip(hamiltonian.fock, hamiltonian.n_occupied, strict=True)
    return all(abs(fock[:n, n:]).max(initial=0) < LARGEST_COUPLING for fock, n in blocks)


def amplitude_limit(hamiltonian: Hamiltonian) -> float:
    return LARGEST_AMPLITUDE if stands_for_a_state(hamiltonian) else np.inf


def state_was_left(largest: float) -> str:
    return (
        f"the amplitudes diverged from the reference's state (one reached {largest:.3g}, so the "
        "reference no longer dominates)"
    )


def is_excited(hamiltonian: Hamiltonian) -> bool:
    return lowest_denominator(hamiltonian) < CLEARLY_NEGATIVE and stands_for_a_state(hamiltonian)


def lowest_denominator(hamiltonian: Hamiltonian) -> float:
    """The lowest Fock energy of the singles and doubles that spin and symmetry allow."""
    levels, irreps = [np.diag(fock) for fock in hamiltonian.fock], hamiltonian.irreps
    n_irreps = 1 << int(np.max(irreps, initial=0)).bit_length()

    def cheapest(spins: tuple[int, ...], among: np.ndarray, sign: int) -> np.ndarray:
        """By irrep, of the strings with one orbital for each of these spins."""
        costs, labels = np.zeros(()), np.zeros((), dtype=int)
        for spin in spins:
            costs = np.add.outer(costs, sign * levels[spin][among[spin]])
            labels = np.bitwise_xor.outer(labels, irreps[spin][among[spin]])
        if spins in ((0, 0), (1, 1)):
            np.fill_diagonal(costs, np.inf)
        lowest = np.full(n_irreps, np.inf)
        np.minimum.at(lowest, labels.ravel(), costs.ravel())
        return lowest

    filled, kinds = hamiltonian.filled, [(0,), (1,), *combinations_with_replacement((0, 1), 2)]
    return float(min((cheapest(s, filled, -1) + cheapest(s, ~filled, 1)).min() for s in kinds))
