"""The correlation energy of sparse amplitudes, evaluated exactly."""

from __future__ import annotations

import numpy as np

from ..terms.vertices import VERTICES
from .amplitudes import Amplitudes
from .vertex_tables import Elements, VertexTables

_EMPTY = Elements(*(np.zeros(0, dtype=np.int64),) * 3, np.zeros(0))


class ProjectedEnergy:
    """Vertex 3 closed by a single, and vertex 11 by a double or by two singles."""

    def __init__(self, tables: VertexTables) -> None:
        self._lines = lines = tables.lines
        fock, self._pairs = (tables.elements.get(VERTICES[n - 1], _EMPTY) for n in (3, 11))
        self._fock = np.zeros((lines.n_holes, lines.count))
        self._fock[tuple(lines.decode(fock.internal, 1, 1).T)] = fock.values
        i, j, a, b = lines.decode(self._pairs.internal, 2, 2).T
        self._singles_in_pairs = np.array([i, j, i, j]) * lines.count + np.array([a, b, b, a])

    def __call__(self, singles: Amplitudes, doubles: Amplitudes) -> float:
        t1 = np.zeros_like(self._fock)
        t1[tuple(singles.lines(1).T)] = singles.values
        energy = np.vdot(self._fock, t1)
        if len(self._pairs.values):
            ia, jb, ib, ja = t1.ravel()[self._singles_in_pairs]
            energy += self._pairs.values @ (ib * ja - ia * jb)
            i, j, a, b = doubles.lines(2).T
            codes = self._lines.code((i, j), (a, b))
            rows = np.searchsorted(self._pairs.internal[:-1], codes)
            energy += (
                self._pairs.values[rows] * (self._pairs.internal[rows] == codes)
            ) @ doubles.values
        return float(energy)
