"""The determinants that a set of orbitals allows, and the search for the lowest.

An occupation is a boolean array, by spin and orbital.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse

from ...problem.hamiltonian import Hamiltonian

DEGENERATE = 1e-6
N_RESTARTS = 60
# A restart shuffles up to this many occupied orbitals with as many empty ones.
WIDEST_SHUFFLE = 8


class Determinants:
    """The Fock matrices and the energy of any occupation."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian, n = hamiltonian, hamiltonian.n_orbitals
        self.core = np.concatenate([core.ravel() for core in hamiltonian.one_body])
        densities = np.arange(n) * (n + 1)
        opposite = hamiltonian.two_body.blocks[1]

        def same(spin: int) -> sparse.csr_array:
            block = hamiltonian.two_body.blocks[2 * spin]
            exchange = [block[k::n][:, k * n : (k + 1) * n].reshape(1, n * n) for k in range(n)]
            return (block[densities] - sparse.csr_array(sparse.vstack(exchange))).T

        alpha = same(0)
        beta = alpha if hamiltonian.restricted else same(1)
        # What one electron in each spin orbital adds to both Fock matrices.
        blocks = [[alpha, opposite[:, densities]], [opposite[densities].T, beta]]
        self.fields = sparse.csr_array(sparse.bmat(blocks))
        self.diagonal = np.concatenate([densities, n * n + densities])
        self.repulsion = self.fields[self.diagonal].toarray()

    def fock(self, filled: np.ndarray) -> np.ndarray:
        fock: np.ndarray = self.core + self.fields @ filled.ravel().astype(float)
        return fock.reshape(2, filled.shape[1], -1)

    def energy(self, filled: np.ndarray) -> float:
        x = filled.ravel().astype(float)
        return float(x @ (self.core[self.diagonal] + self.repulsion @ x / 2))

    def irrep(self, filled: np.ndarray) -> int:
        return int(np.bitwise_xor.reduce(np.array(self.hamiltonian.irreps)[filled]))

    def canonical(self) -> np.ndarray:
        """The fractional occupations that come nearest to making the Fock matrices diagonal."""
        n = self.hamiltonian.n_orbitals
        off_diagonal = np.delete(np.arange(2 * n * n), self.diagonal)
        fields, core = self.fields[off_diagonal], self.core[off_diagonal]
        if self.hamiltonian.restricted:
            fields = fields[:, :n] + fields[:, n:]
        solution = np.linalg.lstsq((fields.T @ fields).toarray(), -fields.T @ core, rcond=1e-12)[0]
        return np.broadcast_to(solution.reshape(-1, n), (2, n))

    def neighbours(self, filled: np.ndarray, state: int | None = None) -> Iterator[np.ndarray]:
        """For each kind of exchange of two orbitals' occupations, the one lowest in energy.

        With `state`, only those that lead to this irrep.
        """
        n, x = filled.shape[1], filled.ravel().astype(float)
        levels = (self.core[self.diagonal] + self.repulsion @ x).reshape(2, n)
        repulsion = self.repulsion.reshape(2, n, 2, n).swapaxes(1, 2)
        for spins in ([0], [1], [0, 1])[: 2 + self.hamiltonian.restricted]:
            gain = levels[spins].sum(axis=0)
            between = sum(repulsion[s, t] for s, t in product(spins, spins))
            own = np.diag(between) / 2
            change = (gain + own)[None, :] - (gain - own)[:, None] - between
            allowed = filled[spins].all(axis=0)[:, None] & ~filled[spins].any(axis=0)
            if self.hamiltonian.restricted and len(spins) == 1:
                other = filled[1 - spins[0]]
                allowed &= other[:, None] == other
            if state is not None:
                irreps = np.bitwise_xor.reduce(np.array(self.hamiltonian.irreps)[spins])
                allowed &= (irreps[:, None] ^ irreps) == (self.irrep(filled) ^ state)
            if allowed.any():
                source, target = divmod(int(np.argmin(np.where(allowed, change, np.inf))), n)
                moved = filled.copy()
                moved[spins, source], moved[spins, target] = False, True
                yield moved

    def descend(self, filled: np.ndarray, state: int | None = None) -> np.ndarray:
        if state is not None and self.irrep(filled) != state:
            filled = min(self.neighbours(filled, state), key=self.energy, default=filled)
        while True:
            best = min(self.neighbours(filled, state), key=self.energy, default=filled)
            if self.energy(best) > self.energy(filled) - DEGENERATE:
                return filled
            filled = best

    def restarts(self, filled: np.ndarray, state: int | None) -> Iterator[np.ndarray]:
        """Other local minima, since a descent stops where only several moves at once would gain."""
        random = np.random.default_rng(0)  # a file must always be read the same way
        tried = set()
        for _ in range(N_RESTARTS):
            start, width = filled.copy(), random.integers(2, WIDEST_SHUFFLE + 1)
            levels = (self.core[self.diagonal] + self.repulsion @ start.ravel()).reshape(2, -1)
            for spins in [[0, 1]] if self.hamiltonian.restricted else [[0], [1]]:
                order = np.lexsort((levels[spins].sum(axis=0), -start[spins].sum(axis=0)))
                full, used = start[spins].all(axis=0).sum(), start[spins].any(axis=0).sum()
                window = order[max(full - width, 0) : used + width]
                rows = np.array(spins)[:, None]
                start[rows, window] = start[rows, random.permutation(window)]
            if start.tobytes() in tried:
                continue
            tried.add(start.tobytes())
            found = self.descend(start, state)
            if state in (None, self.irrep(found)):
                yield found
                if state not in (None, self.irrep(filled)) or self.energy(found) < self.energy(
                    filled
                ):
                    filled = found
