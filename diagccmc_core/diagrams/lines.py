"""Lines: the spin orbitals as holes and particles, and the numbering of small sets of them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..problem.hamiltonian import Hamiltonian


def n_subsets(n_lines: int) -> int:
    """The number of sets of at most two lines."""
    return 1 + n_lines + n_lines * (n_lines - 1) // 2


class Lines:
    """Holes first, then particles, each ordered by orbital and then by spin."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        n = hamiltonian.n_orbitals
        orbitals, spins = np.divmod(np.arange(2 * n), 2)
        order = np.argsort(orbitals >= np.array(hamiltonian.n_occupied)[spins], kind="stable")
        self.orbitals, self.spins = orbitals[order], spins[order]
        # Spin and irrep in one label, which XORs to 0 over the lines of any excitor.
        self.symmetries = 2 * np.array(hamiltonian.irreps)[self.spins, self.orbitals] + self.spins
        self.by_spin = np.argsort(order).reshape(n, 2).T  # [spin, orbital] -> line
        self.count = 2 * n
        self.n_holes = sum(hamiltonian.n_occupied)
        self.n_particles = self.count - self.n_holes
        self.n_codes = n_subsets(self.n_holes) * n_subsets(self.n_particles)
        self.width = 1 << max(math.ceil(self.count / 64) - 1, 0).bit_length()  # of a key, in words

    @property
    def charges(self) -> np.ndarray:
        """The change in the number of electrons: -1 for a hole and +1 for a particle."""
        return np.where(np.arange(self.count) < self.n_holes, -1, 1)

    @property
    def spin_projections(self) -> np.ndarray:
        """Twice the change in the spin projection."""
        return self.charges * (1 - 2 * self.spins)

    def code(self, holes: Sequence[np.ndarray], particles: Sequence[np.ndarray]) -> np.ndarray:
        """The codes of line sets, given at most two ascending columns of each kind of line."""
        hole_set = _subset_number(holes, 0, self.n_holes)
        particle_set = _subset_number(particles, self.n_holes, self.n_particles)
        return hole_set * n_subsets(self.n_particles) + particle_set

    def decode(self, codes: np.ndarray, n_holes: int, n_particles: int) -> np.ndarray:
        """The lines, one set a row, of codes that all have this shape."""
        hole_set, particle_set = np.divmod(codes, n_subsets(self.n_particles))
        return np.column_stack(
            _subset_lines(hole_set, n_holes, 0, self.n_holes)
            + _subset_lines(particle_set, n_particles, self.n_holes, self.n_particles)
        )

    def keys(self, lines: np.ndarray) -> np.ndarray:
        """The bit masks of excitors, given their lines one excitor a row."""
        keys = np.zeros((len(lines), self.width), dtype=np.uint64)
        rows = np.arange(len(lines))
        for column in lines.T:
            keys[rows, column // 64] |= np.uint64(1) << (column % 64).astype(np.uint64)
        return keys


def _subset_number(columns: Sequence[np.ndarray], first: int, count: int) -> np.ndarray:
    lines = [column.astype(np.int64) - first for column in columns]
    if len(lines) == 2:
        return 1 + count + lines[1] * (lines[1] - 1) // 2 + lines[0]
    return 1 + lines[0] if lines else np.zeros((), dtype=np.int64)


def _subset_lines(numbers: np.ndarray, size: int, first: int, count: int) -> list[np.ndarray]:
    if size == 2:
        high, low = np.tril_indices(count, -1)
        return [first + low[numbers - 1 - count], first + high[numbers - 1 - count]]
    return [first + numbers - 1] * size
