"""The electronic Hamiltonian in an orthonormal basis, with its reference determinant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import InputError
from .origin import Origin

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


def pair_numbers(n: int) -> np.ndarray:
    """For each [p, q], the number of that unordered pair, in the order of np.tril_indices."""
    p, q = np.tril_indices(n)
    numbers = np.empty((n, n), dtype=np.int64)
    numbers[p, q] = numbers[q, p] = np.arange(len(p))
    return numbers


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian:
    """What `solve` takes. Make one with `read_fcidump` or `make_hamiltonian`.

    Only `n_orbitals`, `n_occupied` and `reference_energy` are public.

    It holds integrals over the active orbitals, of which the first `n_occupied[spin]` are filled.
    Pairs are (alpha, beta). `two_body` holds the alpha-alpha, alpha-beta and beta-beta blocks,
    each with (pq|rs) at row p*n + q and column r*n + s and with every permutation stored.
    Restricted orbitals repeat the same objects. The product of two `irreps` is their XOR.
    """

    constant: float
    one_body: tuple[np.ndarray, np.ndarray]
    two_body: tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]
    n_occupied: tuple[int, int]
    irreps: tuple[np.ndarray, np.ndarray]
    labels: tuple[tuple[str, ...], tuple[str, ...]]
    origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        check_size(self.n_orbitals)
        # A sparse array keeps any 64-bit indices that it was made from, and is a third larger.
        for block in self.two_body:
            if block.nnz < 2**31:
                block.indices = block.indices.astype(np.int32, copy=False)
                block.indptr = block.indptr.astype(np.int32, copy=False)

    def __repr__(self) -> str:
        alpha, beta = self.n_occupied
        return f"<Hamiltonian: {self.n_orbitals} orbitals, {alpha} alpha and {beta} beta electrons>"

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

    @property
    def filled(self) -> np.ndarray:
        """The reference's occupation, by spin and orbital."""
        return np.arange(self.n_orbitals) < np.array(self.n_occupied)[:, None]

    @cached_property
    def fock(self) -> tuple[np.ndarray, np.ndarray]:
        return self.fock_of(self.filled)

    @cached_property
    def reference_energy(self) -> float:
        return self.energy_of(self.filled, self.fock)

    def fock_of(self, filled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = self.n_orbitals
        alpha, beta = (np.diag(each).ravel() * 1.0 for each in filled)
        same_alpha, opposite, same_beta = self.two_body
        coulomb = (same_alpha @ alpha + opposite @ beta, same_beta @ beta + opposite.T @ alpha)
        return (
            self.one_body[0] + coulomb[0].reshape(n, n) - self._exchange(0, filled[0]),
            self.one_body[1] + coulomb[1].reshape(n, n) - self._exchange(1, filled[1]),
        )

    def energy_of(self, filled: np.ndarray, fock: tuple[np.ndarray, np.ndarray]) -> float:
        levels = np.einsum("spp->sp", np.add(self.one_body, fock))
        return float(self.constant + levels[filled].sum() / 2)

    def ovov(self, left: int, right: int) -> np.ndarray:
        """(ia|jb) as [i, a, j, b], for these two spins."""
        bras, kets = (np.flatnonzero(np.outer(each, ~each)) for each in self.filled[[left, right]])
        m, n, size = self.n_occupied[left], self.n_occupied[right], self.n_orbitals
        block: np.ndarray = self.two_body[left + right][bras][:, kets].toarray()
        return block.reshape(m, size - m, n, size - n)

    def transformed(
        self,
        one_body: Callable[[int], np.ndarray],
        two_body: Callable[[int, int], sparse.csr_array],
        restricted: bool,
    ) -> Hamiltonian:
        """With new integrals, by spin. If `restricted`, those of alpha serve for both."""

        def block(left: int, right: int) -> sparse.csr_array:
            # In SciPy 1.10, kron and hstack give sparse matrices, whatever they are given.
            integrals = sparse.csr_array(two_body(left, right))
            integrals.data[np.abs(integrals.data) < NEGLIGIBLE] = 0
            integrals.eliminate_zeros()
            return integrals

        if restricted:
            core, integrals = one_body(0), block(0, 0)
            return replace(self, one_body=(core, core), two_body=(integrals,) * 3)
        blocks = block(0, 0), block(0, 1), block(1, 1)
        return replace(self, one_body=(one_body(0), one_body(1)), two_body=blocks)

    def sorted(self) -> Hamiltonian:
        """SciPy sorts indices in place when it likes, which would change how later sums round."""
        for block in self.two_body:
            block.sum_duplicates()
        return replace(self)

    def _exchange(self, spin: int, filled: np.ndarray) -> np.ndarray:
        """The sum over occupied i of (pi|iq)."""
        n = self.n_orbitals
        total = np.zeros((n, n))
        for i in np.flatnonzero(filled):
            total += self.two_body[2 * spin][i::n][:, i * n : (i + 1) * n].toarray()
        return total
