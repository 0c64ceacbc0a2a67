"""Equivalent forms of the Hamiltonian, with fewer or lighter diagrams to sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..problem.hamiltonian import Hamiltonian


def dressed(hamiltonian: Hamiltonian, singles: Sequence[np.ndarray]) -> Hamiltonian:
    """exp(-T1) H exp(T1), for singles[spin][i, a]: every diagram with these singles, factorised."""
    n = hamiltonian.n_orbitals
    rotations = []
    for t1 in singles:
        excitation = np.zeros((n, n))
        excitation[len(t1) :, : len(t1)] = t1.T
        rotations.append(
            sparse.kron(sparse.csr_array(np.eye(n) - excitation), np.eye(n) + excitation.T, "csr")
        )
        rotations[-1].eliminate_zeros()
    return hamiltonian.transformed(
        lambda spin: (rotations[spin] @ hamiltonian.one_body[spin].ravel()).reshape(n, n),
        lambda left, right: (
            rotations[left] @ hamiltonian.two_body.blocks[left + right] @ rotations[right].T
        ),
        hamiltonian.closed_shell,
    )


def without_monopoles(hamiltonian: Hamiltonian) -> Hamiltonian:
    """The same operator on states of this many electrons, less what cancels between lines.

    An element (pq|kk) meets every hole and particle k of an excitor with opposite signs, so the
    part that does not depend on k sums to nothing, but only after many samples. Subtracting
    u_pq δ_rs from (pq|rs) changes H by a multiple of the number operator, which the one-body
    part makes good. The median over k minimises the weight left.
    """
    n = hamiltonian.n_orbitals
    identity = sparse.csr_array(np.eye(n).reshape(1, -1))
    densities = np.arange(n) * (n + 1)
    opposite = hamiltonian.two_body.blocks[1]
    shifts = []
    for spin, coulomb in enumerate((opposite[:, densities], opposite[densities].T.tocsr())):
        # Holes are as many as particles in any excitor, however few orbitals they have.
        filled = hamiltonian.n_occupied[1 - spin]
        weights = np.where(np.arange(n) < filled, n - filled, filled)
        shift = np.zeros((n, n))
        pairs = np.flatnonzero(np.diff(coulomb.indptr))
        shift.flat[pairs] = _weighted_median(coulomb[pairs].toarray(), weights)
        # A diagonal element gets the shift twice, once from each side.
        shifts.append(shift - np.eye(n) * np.median(np.diag(shift)) / 2)
    rows = [sparse.csr_array(shift.reshape(1, -1)) for shift in shifts]
    n_others = sum(hamiltonian.n_occupied) - 1
    return hamiltonian.transformed(
        lambda spin: hamiltonian.one_body[spin] + n_others * shifts[spin],
        lambda left, right: (
            hamiltonian.two_body.blocks[left + right]
            - (rows[left].T @ identity + identity.T @ rows[right]).tocsr()
        ),
        hamiltonian.closed_shell,
    )


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    order = np.argsort(values, axis=1)
    middle = np.argmax(np.cumsum(weights[order], axis=1) >= weights.sum() / 2, axis=1)
    rows = np.arange(len(values))
    medians: np.ndarray = values[rows, order[rows, middle]]
    return medians
