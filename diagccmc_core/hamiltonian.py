"""The electronic Hamiltonian in an orthonormal basis, with its reference determinant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .errors import InputError

MAX_SPIN_ORBITALS = 1024
# Integrals below this are rounding noise, and would spoil symmetry and sparsity.
NEGLIGIBLE = 1e-12


def check_size(n_orbitals: int) -> None:
    """Refuse a basis too large for the kernel, before any integral is made."""
    if 2 * n_orbitals > MAX_SPIN_ORBITALS:
        raise InputError(
            f"too many orbitals: {2 * n_orbitals} active spin orbitals, and the limit is "
            f"{MAX_SPIN_ORBITALS}. Freeze some, or use a smaller basis."
        )


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """Integrals over the active orbitals, of which the first `n_occupied[spin]` are filled.

    Pairs are (alpha, beta). `two_body` holds the alpha-alpha, alpha-beta and beta-beta blocks,
    each with (pq|rs) at row p*n + q and column r*n + s and with every permutation stored.
    Restricted orbitals repeat the same objects. The product of two `irreps` is their XOR.
    """

    constant: float
    one_body: tuple[np.ndarray, np.ndarray]
    two_body: tuple[sparse.csr_matrix, sparse.csr_matrix, sparse.csr_matrix]
    n_occupied: tuple[int, int]
    irreps: tuple[np.ndarray, np.ndarray]
    labels: tuple[tuple[str, ...], tuple[str, ...]]

    def __post_init__(self) -> None:
        check_size(self.n_orbitals)

    @property
    def n_orbitals(self) -> int:
        return len(self.one_body[0])

    @property
    def restricted(self) -> bool:
        """Whether both spins have the same integrals."""
        same_two_body = all(block is self.two_body[0] for block in self.two_body)
        return same_two_body and self.one_body[0] is self.one_body[1]

    @property
    def closed_shell(self) -> bool:
        return self.restricted and self.n_occupied[0] == self.n_occupied[1]

    @property
    def max_rank(self) -> int:
        """The highest excitation that exists: truncating here gives FCI."""
        return sum(min(count, self.n_orbitals - count) for count in self.n_occupied)

    @cached_property
    def fock(self) -> tuple[np.ndarray, np.ndarray]:
        n = self.n_orbitals
        alpha, beta = (np.diag(np.arange(n) < count).ravel() * 1.0 for count in self.n_occupied)
        same_alpha, opposite, same_beta = self.two_body
        coulomb = (same_alpha @ alpha + opposite @ beta, same_beta @ beta + opposite.T @ alpha)
        return (
            self.one_body[0] + coulomb[0].reshape(n, n) - self._exchange(0),
            self.one_body[1] + coulomb[1].reshape(n, n) - self._exchange(1),
        )

    @cached_property
    def reference_energy(self) -> float:
        return self.constant + 0.5 * sum(
            float(np.trace((core + fock)[:count, :count]))
            for core, fock, count in zip(self.one_body, self.fock, self.n_occupied, strict=True)
        )

    def _exchange(self, spin: int) -> np.ndarray:
        """The sum over occupied i of (pi|iq)."""
        n = self.n_orbitals
        total = np.zeros((n, n))
        for i in range(self.n_occupied[spin]):
            total += self.two_body[2 * spin][i::n][:, i * n : (i + 1) * n].toarray()
        return total
