"""The cluster operator in a chemist's terms: orbitals, spins and the usual sign."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .amplitudes import Amplitudes, ClusterOperator, conventional_sign
from .hamiltonian import Hamiltonian
from .lines import Lines


class Excitations(NamedTuple):
    """t_{ij...}^{ab...}, one a row. Spin orbital 2p is active orbital p with α spin, 2p + 1 with β."""

    holes: np.ndarray
    particles: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Cluster:
    amplitudes: ClusterOperator
    spin_flip: bool
    spin_orbitals: np.ndarray  # by line
    n_electrons: int
    labels: Sequence[str]  # by spin orbital

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, amplitudes: ClusterOperator, spin_flip: bool) -> Cluster:
        lines = Lines(hamiltonian)
        labels = [
            f"{label}({spin})"
            for pair in zip(*hamiltonian.labels, strict=True)
            for label, spin in zip(pair, "ab", strict=True)
        ]
        return cls(amplitudes, spin_flip, 2 * lines.orbitals + lines.spins, lines.n_holes, labels)

    def excitations(self, rank: int) -> Excitations:
        if rank >= len(self.amplitudes):
            return self._convert(Amplitudes.empty(self.amplitudes[0].keys.shape[1]), rank)
        stored = self.amplitudes[rank]
        return self._convert(stored.with_twins() if self.spin_flip else stored, rank)

    def t1_diagnostic(self) -> float:
        """Lee and Taylor's norm of the singles per correlated electron."""
        singles = self.excitations(1).values
        return float(np.sqrt(singles @ singles / max(2 * self.n_electrons, 1)))

    def largest(self, rank: int, count: int) -> list[tuple[str, float]]:
        """The largest amplitudes of a rank, with their orbitals; one of each spin-flipped pair."""
        stored = self.amplitudes[rank]
        sizes = -np.abs(stored.values)
        chosen = np.argpartition(sizes, count)[:count] if stored.size > count else np.arange(stored.size)
        rows = self._convert(stored.select(chosen[np.argsort(sizes[chosen])]), rank)
        return [
            (f"{self._names(holes)} -> {self._names(particles)}", float(value))
            for holes, particles, value in zip(*rows, strict=True)
            if value
        ]

    def _convert(self, amplitudes: Amplitudes, rank: int) -> Excitations:
        holes, particles = np.hsplit(self.spin_orbitals[amplitudes.lines(rank)], 2)
        return Excitations(holes, particles, conventional_sign(rank) * amplitudes.values)

    def _names(self, spin_orbitals: np.ndarray) -> str:
        return " ".join(self.labels[index] for index in spin_orbitals)
