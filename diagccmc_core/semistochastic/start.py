"""Converged CCSD: the answer at that level, and the starting point of every higher one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernel
from ..diagonal import SMALLEST_DENOMINATOR, orbital_energies
from ..hamiltonian import Hamiltonian
from ..lines import Lines
from ..team import Team
from .ccsd import CCSDDiagrams
from .dense import Layout

MAX_STEPS = 2000
DIIS_VECTORS = 10
# DIIS finds whichever root is nearest, so imaginary time leads until the updates are this small.
DIIS_FROM = 2e-3
LARGEST_UPDATE = 0.1
_ALONE = Team()


class Solution(NamedTuple):
    amplitudes: np.ndarray
    energies: list[float]  # by step
    converged: bool


class SinglesAndDoubles:
    """The CCSD equations as a function of one vector."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.layout = Layout(hamiltonian)
        self._diagrams = CCSDDiagrams(hamiltonian)
        lines = Lines(hamiltonian)
        fock = kernel.build.Diagonal(
            orbital_energies(hamiltonian, lines), np.zeros(0), SMALLEST_DENOMINATOR
        )
        self.denominators = kernel.of_width(lines.width).evaluate(fock, self.layout.keys)

    def __call__(self, amplitudes: np.ndarray, team: Team = _ALONE) -> tuple[float, np.ndarray]:
        """The correlation energy, which only a team's leader gets, and the residual."""
        dense, energy, residual = self.layout.to_dense(amplitudes), 0.0, np.zeros(self.layout.size)
        if team.leads:  # the first and the last member share the work
            energy, rest = self._diagrams.rest(dense)
            residual += self.layout.from_dense(rest)
        if team.index == team.size - 1:
            residual += self.layout.from_dense(self._diagrams.ladders(dense))
        return energy, team.sum(residual)

    def solve(self, level: int, tolerance: float) -> Solution:
        """Step from zero until the update's norm is below `tolerance`. Level 1 has no doubles."""
        amplitudes, energies = np.zeros(self.layout.size), []
        trials: list[np.ndarray] = []
        updates: list[np.ndarray] = []
        time_step, previous = 1.0, np.zeros(self.layout.size)
        for _ in range(MAX_STEPS):
            energy, residual = self(amplitudes)
            energies.append(energy)
            update = -residual / self.denominators
            if level == 1:
                update[self.layout.n_singles :] = 0
            largest = np.abs(update).max(initial=0)
            if np.linalg.norm(update) < tolerance:
                return Solution(amplitudes, energies, True)
            if largest < DIIS_FROM or (trials and largest < 10 * DIIS_FROM):
                trials = [*trials[1 - DIIS_VECTORS :], amplitudes + update]
                updates = [*updates[1 - DIIS_VECTORS :], update]
                amplitudes = _extrapolate(trials, updates)
                continue
            if update @ previous < -0.5 * previous @ previous:  # the last step overshot
                time_step *= 0.7
            trials, updates, previous = [], [], update
            amplitudes = amplitudes + min(time_step, LARGEST_UPDATE / largest) * update
        return Solution(amplitudes, energies, False)


def _extrapolate(trials: list[np.ndarray], updates: list[np.ndarray]) -> np.ndarray:
    """DIIS: the mix of the trials whose updates cancel best."""
    differences = np.array(updates) - updates[-1]
    norms = np.maximum(np.linalg.norm(differences, axis=1), 1e-300)
    differences /= norms[:, None]
    overlaps = differences @ differences.T
    shares = np.linalg.lstsq(overlaps, -differences @ updates[-1], rcond=1e-12)[0] / norms
    mix: np.ndarray = trials[-1] + shares[:-1] @ (np.array(trials) - trials[-1])[:-1]
    return mix
