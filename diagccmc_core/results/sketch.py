"""The large amplitudes of a state, by which it is recognised at a geometry nearby."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .cluster import Excitations


class Sketch(NamedTuple):
    """A unit vector. Spin orbitals are numbered as in `Excitations`."""

    orbitals: np.ndarray  # [spin, μ, p]
    n_occupied: tuple[int, int]
    by_rank: list[Excitations]

    def overlap(self, other: Sketch, of_bases: np.ndarray) -> float:
        """With that of the two references in it. `of_bases` is between the two sets of μ."""
        by_spin = self.orbitals.swapaxes(1, 2) @ of_bases @ other.orbitals
        lines = np.zeros((2 * by_spin.shape[1], 2 * by_spin.shape[2]))
        lines[::2, ::2], lines[1::2, 1::2] = by_spin
        total = 0.0
        for ours, theirs in zip(self.by_rank, other.by_rank, strict=False):
            if len(ours.values) and len(theirs.values):
                (*left, a), (*right, b) = _as_matrix(ours), _as_matrix(theirs)
                holes, particles = (_minors(lines, *x) for x in zip(left, right, strict=True))
                total += np.vdot(a.T @ holes, (b @ particles.T).T)
        occupied = (x[:n, :n] for x, n in zip(by_spin, self.n_occupied, strict=True))
        return float(total * np.linalg.det(linalg.block_diag(*occupied)))

    def leading_orbitals(self) -> list[tuple[int, np.ndarray]]:
        """The spin and the column of each line of the largest amplitude."""
        holes, particles, values = max(self.by_rank, key=lambda x: abs(x.values).max(initial=0))
        lines = np.hstack([holes, particles])[abs(values).argmax()].tolist()
        return [(k % 2, self.orbitals[k % 2, :, k // 2]) for k in lines]


def _as_matrix(amplitudes: Excitations) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The distinct strings of holes and of particles, and the values over those."""
    (holes, rows), (particles, columns) = map(_distinct, amplitudes[:2])
    return holes, particles, sparse.csr_array((amplitudes.values, (rows, columns)))


def _distinct(strings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not strings.shape[1]:
        return strings[:1], np.zeros(len(strings), int)
    found, places = np.unique(strings, axis=0, return_inverse=True)
    return found, places.ravel()


def _minors(lines: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The overlap of two strings is the determinant of those of their lines."""
    return np.asarray(np.linalg.det(lines[ours[:, None, :, None], theirs[None, :, None, :]]))
