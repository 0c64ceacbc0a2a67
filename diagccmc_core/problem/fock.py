"""Which blocks of the reference's Fock matrix vanish."""

from __future__ import annotations

import numpy as np

from .hamiltonian import Hamiltonian

# Smaller couplings move a perturbative correction by less than a millionth of itself.
LARGEST_COUPLING = 1e-6
# Density fitting leaves an occupied-virtual Fock block of about 5e-5. Lithium's ROHF has 9e-4.
BRILLOUIN_TOLERANCE = 5e-4


def is_hartree_fock(hamiltonian: Hamiltonian) -> bool:
    """Whether Brillouin's theorem holds, in a norm that rotations and far fragments leave alone."""
    blocks = (f[:n, n:] for f, n in zip(hamiltonian.fock, hamiltonian.n_occupied, strict=True))
    return all(np.linalg.norm(each, 2) < BRILLOUIN_TOLERANCE for each in blocks if each.size)


def is_semicanonical(hamiltonian: Hamiltonian) -> bool:
    by_spin = zip(hamiltonian.fock, kinds_of(hamiltonian), strict=True)
    couplings = [(f - np.diag(np.diag(f)))[k[:, None] == k] for f, k in by_spin]
    return all(abs(each).max(initial=0) < LARGEST_COUPLING for each in couplings)


def kinds_of(hamiltonian: Hamiltonian) -> np.ndarray:
    """By spin, a label that orbitals share if they may mix."""
    return np.asarray(2 * np.array(hamiltonian.irreps) + hamiltonian.filled)
