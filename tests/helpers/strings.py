"""Wavefunctions as matrices over α and β strings: FCI, and exp(T)|0>, for up to 10 orbitals.

It shares nothing with the product but a Hamiltonian's integrals and `Result.amplitudes`.
"""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from models import dense_integrals


def hop(strings, p, q):
    """The matrix of p†q."""
    index, matrix = {s: k for k, s in enumerate(strings)}, np.zeros((len(strings),) * 2)
    for k, string in enumerate(strings):
        rest = [x for x in string if x != q]
        if q in string and p not in rest:
            new = tuple(sorted([*rest, p]))
            matrix[index[new], k] = (-1) ** (string.index(q) + new.index(p))
    return matrix


class Strings:
    """For restricted orbitals. The reference is element [0, 0]."""

    def __init__(self, hamiltonian):
        self.hamiltonian, n = hamiltonian, hamiltonian.n_orbitals
        strings = [list(combinations(range(n), count)) for count in hamiltonian.n_occupied]
        self.hops = [
            np.array([[hop(each, p, q) for q in range(n)] for p in range(n)]) for each in strings
        ]
        self.shape = tuple(map(len, strings))
        self.reference = np.eye(np.prod(self.shape), 1).ravel()
        alpha, beta = (sparse.identity(size) for size in self.shape)
        self._sums = sparse.vstack(
            [
                sparse.kron(a, beta) + sparse.kron(alpha, b)
                for a, b in zip(
                    *(each.reshape(n * n, *each.shape[2:]) for each in self.hops), strict=True
                )
            ]
        ).tocsr()
        self._two_body = dense_integrals(hamiltonian)[0]
        self._core = hamiltonian.one_body[0] - np.einsum("prrq->pq", self._two_body) / 2

    def apply_hamiltonian(self, state):
        n = self.hamiltonian.n_orbitals
        hopped = (self._sums @ state).reshape(n * n, -1)
        fields = self._two_body.reshape(n * n, -1) @ hopped / 2 + np.outer(self._core, state)
        return self._sums.T @ fields.ravel() + self.hamiltonian.constant * state

    def ground_state(self):
        """The lowest of those that the reference has a share in: (energy, state)."""
        size = len(self.reference)
        operator = LinearOperator((size, size), self.apply_hamiltonian, dtype=float)
        energies, states = eigsh(operator, 4, which="SA", v0=self.reference, tol=1e-10)
        lowest = np.flatnonzero(abs(states[0]) > 1e-3)[0]
        return energies[lowest], states[:, lowest]

    def exponential(self, amplitudes):
        """exp(T)|0>, normalised. `amplitudes` are the results of `Result.amplitudes`."""
        columns, entries = ({}, {}), []
        for holes, particles, values in amplitudes:
            for i, a, value in zip(holes, particles, values, strict=True):
                sign, at = 1, []
                for lines in i, a:  # α first, so that holes and particles pair up by spin
                    sign *= (-1) ** sum(x % 2 > y % 2 for x, y in combinations(lines, 2))
                for spin, known in enumerate(columns):
                    pairs = tuple(zip(a[a % 2 == spin] // 2, i[i % 2 == spin] // 2, strict=True))
                    at.append(known.setdefault(pairs, len(known)))
                entries.append((*at, sign * value))
        t = np.zeros(tuple(map(len, columns)))
        for alpha, beta, value in entries:
            t[alpha, beta] = value
        alpha, beta = (
            np.array([self._excitor(spin, pairs) for pairs in known])
            for spin, known in enumerate(columns)
        )
        beta = np.tensordot(t, beta, 1)
        total = term = self.reference.reshape(self.shape)
        for order in range(1, sum(self.hamiltonian.n_occupied) + 1):
            term = (alpha @ term @ beta.swapaxes(1, 2)).sum(axis=0) / order
            total = total + term
        return total.ravel() / np.linalg.norm(total)

    def _excitor(self, spin, pairs):
        matrix = np.eye(self.shape[spin])
        for pair in pairs:
            matrix = self.hops[spin][pair] @ matrix
        return matrix
