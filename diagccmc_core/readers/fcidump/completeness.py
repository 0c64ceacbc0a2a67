"""Whether integrals are missing. A file leaves out those that are 0, so a gap alone is no sign."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...problem.hamiltonian import Hamiltonian

# Relative to the largest integral; files hold as few as six decimals.
ROUNDING = 1e-5


def check_complete(hamiltonian: Hamiltonian, has_level: np.ndarray, last_line: int) -> None:
    """`has_level` tells, by spin and orbital, whether h(p,p) has a line."""
    n = hamiltonian.n_orbitals
    for spin, core in enumerate(hamiltonian.one_body):
        block = hamiltonian.two_body.blocks[2 * spin]
        # (pp|pp) is positive for any orbital of a molecule, so a gap shows a wrong header.
        unused = ~core.any(axis=1) & (np.diff(block.indptr)[:: n + 1] == 0)
        if unused.any():
            raise InputError(
                f"line {last_line}: orbital {np.argmax(unused) + 1} has had no integral. "
                "Is NORB right?"
            )
        if not has_level[spin].all() and _is_molecule(core, block, hamiltonian.constant):
            p = np.argmin(has_level[spin]) + 1
            raise InputError(
                f"line {last_line}: the one-electron integrals are cut short: only "
                f"{has_level[spin].sum()} of the {n} orbitals have an h(p,p), and orbital {p} has "
                "none. Some versions of Psi4 write such files with a frozen core: write all "
                "orbitals, and use --frozen-core. If h(p,p) is really 0, give it a line."
            )


def missing_repulsion(orbitals: np.ndarray, spins: np.ndarray, n_spins: int, n: int) -> str | None:
    """The name of a (pp|qq) that has no line. In a molecule all are positive.

    A model in its sites has no other two-electron integrals, and needs only the (pp|pp).
    """
    coulomb = (orbitals[:, ::2] == orbitals[:, 1::2]).all(axis=1)
    (p, q), (left, right) = orbitals[coulomb, ::2].T, spins[coulomb].T
    listed = np.zeros((n_spins, n_spins, n, n), dtype=bool)
    listed[left, right, p, q] = listed[right, left, q, p] = True
    needed = np.eye(n, dtype=bool) | (not coulomb.all())
    gaps = np.argwhere(needed & ~listed)
    if not len(gaps):
        return None
    first, second = gaps[-1, 2:] * n_spins + gaps[-1, :2] + 1
    return f"({first},{first}|{second},{second})"


def missing_level(orbitals: np.ndarray, spins: np.ndarray, n_spins: int, n: int) -> str | None:
    """The name of an h(p,p) that has no line."""
    diagonal = orbitals[:, 0] == orbitals[:, 1]
    gaps = np.setdiff1d(range(n_spins * n), orbitals[diagonal, 0] * n_spins + spins[diagonal, 0])
    return f"h({gaps[-1] + 1},{gaps[-1] + 1})" if len(gaps) else None


def _is_molecule(core: np.ndarray, two_body: sparse.csr_array, constant: float) -> bool:
    """Nuclei act on every orbital of a molecule, whereas a model may well have h(p,p) = 0."""
    n, levels = len(core), np.diag(core)
    densities, noise = np.arange(n) * (n + 1), ROUNDING * abs(two_body.data).max(initial=0)
    coulomb = two_body[densities][:, densities].toarray()
    exchange = two_body.diagonal().reshape(n, n)
    attracts = levels.min() < 0 and abs(levels.sum()) > ROUNDING * abs(levels).sum()
    long_ranged = coulomb.min() > 0 and (coulomb - exchange).max() > noise
    if not (attracts and long_ranged):
        return False
    # An interaction between the densities of n sites has rank n at most, in any orbitals.
    strongest = np.argsort(-np.triu(exchange, 1), axis=None)[: 3 * n]
    pairs = np.union1d(densities, strongest)
    if np.linalg.matrix_rank(two_body[pairs][:, pairs].toarray(), n * noise) <= n:
        return False
    # One shell with Hund's coupling is a model, unless a core has left its energy behind.
    n_two_index = np.count_nonzero(coulomb) + 4 * np.count_nonzero(np.triu(exchange, 1))
    return bool(constant != 0 or two_body.nnz > n_two_index)
