"""The Hamiltonian between the lines of a few determinants, and how their orbitals would relax."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..diagrams.diagonal import orbital_energies
from ..equations.equations import Equations


class LineIntegrals:
    def __init__(self, equations: Equations) -> None:
        self._integrals, self._lines = equations.interaction.integrals, equations.tensors.lines
        lines, hamiltonian = self._lines, equations.hamiltonian
        self._same = lines.spins[:, None] == lines.spins
        among = lines.spins[:, None], lines.orbitals[:, None], lines.orbitals
        self._pairs = np.array([self._integrals.pairs.numbers(spin) for spin in (0, 1)])[among]
        # These three have the signs of the lines' charges.
        self.fock = np.array(hamiltonian.fock)[among] * self._same * lines.charges
        self.energies, own = orbital_energies(hamiltonian, lines), self._pairs.diagonal()
        self.coulomb = self._integrals.take(own, own) * np.outer(lines.charges, lines.charges)

    def repulsion(self, p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
        """(pq|rs), for irreps that fit."""
        allowed = self._same[p, q] & self._same[r, s]
        bras, kets = self._pairs[p, q] * allowed, self._pairs[r, s] * allowed
        return np.asarray(self._integrals.elements(bras, kets) * allowed)

    def relaxations(self, strings: np.ndarray) -> np.ndarray:
        """What each determinant gains as the orbitals respond to its lines p.

        Each single j → a is a two-level system, with the gap Δ and the coupling V = Σ ±⟨pj||pa⟩.
        It gives √(Δ²/4 + V²) - Δ/2, which is V²/Δ unless the gap closes.
        """
        j, a = self._singles
        half_gaps = np.maximum(self.energies[j] + self.energies[a], 0) / 2
        couplings = {p: self._coupling(p) for p in np.unique(strings)}
        gains = (np.hypot(half_gaps, sum(couplings[p] for p in x)) - half_gaps for x in strings)
        return np.array([each.sum() for each in gains])

    def _coupling(self, p: int) -> np.ndarray:
        (j, a), lines, take = self._singles, self._lines, self._integrals.take
        holes, particles = np.split(self._pairs[p], [lines.n_holes])
        exchange = take(holes, particles)[j, a - lines.n_holes] * self._same[p, j]
        direct = take(self._pairs[p, p : p + 1], self._pairs[j, a])[0]
        return np.asarray(lines.charges[p] * (direct - exchange))

    @cached_property
    def _singles(self) -> tuple[np.ndarray, ...]:
        """The holes and particles of those that are totally symmetric."""
        is_hole, labels = self._lines.charges < 0, self._lines.symmetries
        return np.nonzero(is_hole[:, None] & ~is_hole & (labels[:, None] == labels))
