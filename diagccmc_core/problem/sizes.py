"""How large a problem is: its amplitudes and its integrals."""

from __future__ import annotations

import numpy as np

from .hamiltonian import Hamiltonian


def count_excitors(hamiltonian: Hamiltonian, level: int) -> np.ndarray:
    """By rank from 0, the excitors that spin and point-group symmetry allow."""
    n_irreps = 1 << int(np.max(hamiltonian.irreps, initial=0)).bit_length()
    product = np.bitwise_xor.outer(np.arange(n_irreps), np.arange(n_irreps))

    def strings(irreps: np.ndarray) -> np.ndarray:
        counts = np.zeros((level + 1, n_irreps))  # by number of orbitals chosen, and their irrep
        counts[0, 0] = 1
        for irrep in irreps:
            counts[1:] = counts[1:] + counts[:-1, product[irrep]]
        return counts

    alpha, beta = (
        np.einsum("rg,rgh->rh", strings(irreps[:filled]), strings(irreps[filled:])[:, product])
        for irreps, filled in zip(hamiltonian.irreps, hamiltonian.n_occupied, strict=True)
    )
    return np.array([np.vdot(alpha[: r + 1], beta[r::-1]) for r in range(level + 1)])


def expected_excitors(hamiltonian: Hamiltonian, level: int) -> np.ndarray:
    """By rank from 0, a guess at those that a run can reach: fewer, if the orbitals are local.

    Among k distant fragments, a share k^-3 of the integrals (ia|jb) is not negligible, and a
    share k^(1 - 2r) of the excitors of rank r.
    """
    irreps = [
        np.bincount(np.bitwise_xor.outer(labels[:n], labels[n:]).ravel(), minlength=8)
        for n, labels in zip(hamiltonian.n_occupied, hamiltonian.irreps, strict=True)
    ]
    large = hamiltonian.two_body.count_ovov(hamiltonian.n_occupied, 1e-5)
    share = (large + 1) / (irreps[0] @ irreps[1] + 1)
    return count_excitors(hamiltonian, level) * share ** ((2 * np.arange(level + 1) - 1) / 3)


def n_irreps(hamiltonian: Hamiltonian) -> int:
    return max(len(np.unique(np.array(hamiltonian.irreps))), 1)


def allowed_share(hamiltonian: Hamiltonian) -> float:
    """The chance that two virtual orbitals have one irrep."""
    counts = np.bincount(hamiltonian.irreps[0][hamiltonian.n_occupied[0] :])
    return float(counts @ counts / max(int(counts.sum()), 1) ** 2)
