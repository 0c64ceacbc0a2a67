"""The diagonal of the Hamiltonian: death, and the preconditioners made from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import kernel
from ..problem.hamiltonian import Hamiltonian
from .lines import Lines
from .vertex_tables import VertexTables

_NONE = np.zeros(0)
# Any positive preconditioner has the same solution. A floor keeps small gaps from amplifying.
SMALLEST_DENOMINATOR = 0.5


def orbital_energies(hamiltonian: Hamiltonian, lines: Lines) -> np.ndarray:
    """The diagonal of the Fock operator by line: what it costs to make that hole or particle."""
    diagonals = np.array([np.diag(fock) for fock in hamiltonian.fock])
    energies: np.ndarray = lines.charges * diagonals[lines.spins, lines.orbitals]
    return energies


def stiffness(hamiltonian: Hamiltonian) -> float:
    """By how much the Fock operator can exceed its diagonal: 1 for canonical orbitals."""
    largest = 1.0
    for fock, n in zip(hamiltonian.fock, hamiltonian.n_occupied, strict=True):
        if 0 < n < len(fock):
            levels = np.diag(fock)
            costs = abs(levels - (levels[:n].max() + levels[n:].min()) / 2)
            scale = np.maximum(costs, SMALLEST_DENOMINATOR / 2) ** -0.5
            couplings = scale[:, None] * (fock - np.diag(levels)) * scale
            for block in -couplings[:n, :n], couplings[n:, n:]:
                largest = max(largest, 1 + np.linalg.eigvalsh(block)[-1])
    return float(largest)


class Diagonal:
    """The diagonal elements of vertices 1, 2, 4, 5 and 6, by line and by pair of lines."""

    def __init__(self, tables: VertexTables, hamiltonian: Hamiltonian) -> None:
        lines = tables.lines
        self.fock = fock = orbital_energies(hamiltonian, lines)
        self.stiffness = stiffness(hamiltonian)
        self.one_body = np.zeros(lines.count)
        self.two_body = np.zeros((lines.count, lines.count))
        for vertex, elements in tables.elements.items():
            if vertex.diagonal:
                indices = tuple(lines.decode(elements.internal, *vertex.internal).T)
                (self.one_body if len(indices) == 1 else self.two_body)[indices] += elements.values
        self.two_body += self.two_body.T
        self._n_holes = lines.n_holes
        self.death = kernel.build.Diagonal(self.one_body, self.two_body.ravel(), -np.inf)
        self.zero = kernel.build.Diagonal(_NONE, _NONE, 0.0)
        self.preconditioners: dict[str, Any] = {
            "identity": kernel.build.Diagonal(_NONE, _NONE, 1.0),
            "fock": kernel.build.Diagonal(fock, _NONE, SMALLEST_DENOMINATOR),
            "full": kernel.build.Diagonal(
                self.one_body, self.two_body.ravel(), SMALLEST_DENOMINATOR
            ),
        }

    def largest_excitation_energy(self, level: int) -> float:
        """The top of the Fock spectrum, which limits a step that is not preconditioned."""
        holes, particles = np.split(self.fock, [self._n_holes])
        return float(np.sort(holes)[-level:].sum() + np.sort(particles)[-level:].sum())
