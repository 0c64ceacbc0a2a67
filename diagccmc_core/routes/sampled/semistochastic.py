"""The part of each step that semistochastic evaluation sums exactly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...diagrams.amplitudes import ClusterOperator
from ...diagrams.space import DiagramSpace
from .ccsd import SinglesAndDoubles


def is_exact(ranks: Sequence[int], target_rank: int) -> bool:
    """The CCSD diagrams, and those that take one higher excitor to the singles and doubles."""
    return target_rank <= 2 and (max(ranks, default=0) <= 2 or len(ranks) == 1)


class ExactDiagrams:
    """The space's vertices are dressed with the singles of `start`, so rank 1 stores the change."""

    def __init__(
        self, space: DiagramSpace, equations: SinglesAndDoubles, start: np.ndarray
    ) -> None:
        self._space, self._equations, self.ccsd = space, equations, start
        self._dressing = np.where(np.arange(equations.size) < equations.n_singles, start, 0)
        self._converted: ClusterOperator = []
        self._as_vector: np.ndarray = start
        lowering = {v: index for v, index in space.tables.index.items() if v.excitation_level < 0}
        self._contraction = space.kernel.ExactContraction(
            space.tables.kernel,
            [index for vertex, index in lowering.items() if not any(vertex.external)],
            [index for vertex, index in lowering.items() if any(vertex.external)],
            space.lines.symmetries.tolist(),
            space.residual,
        )

    def start(self) -> ClusterOperator:
        amplitudes = self._space.no_amplitudes()
        undressed = self._equations.to_amplitudes(self.ccsd - self._dressing)
        amplitudes[1:3] = (each.owned(self._space.team) for each in undressed)
        return amplitudes

    def evaluate(self, amplitudes: ClusterOperator) -> None:
        """The CCSD diagrams, which also give the correlation energy."""
        self._before = self._vector(amplitudes)
        self.energy, self._ccsd_residual = self._equations(self._before)

    def add_to_residual(self, amplitudes: ClusterOperator) -> None:
        """For the amplitudes that were last evaluated."""
        for terms in self._equations.to_amplitudes(self._ccsd_residual):
            self._space.residual.add(terms)
        self._contraction.apply(amplitudes)
        self._space.collect()

    def lag(self, after: ClusterOperator, preconditioner: str, time_step: float) -> float:
        """Λ·ω over the singles and doubles in this step, with CCSD amplitudes standing in for Λ.

        It is the energy that these ranks have yet to gain from the higher ones. Its mean is 0
        whatever Λ is, and adding it to the energy shortens equilibration and autocorrelation.
        """
        space, equations = self._space, self._equations
        denominators = space.kernel.evaluate(
            space.diagonal.preconditioners[preconditioner], equations.keys
        )
        residual = (self._before - self._vector(after)) * denominators / time_step
        return float((equations.weights * self.ccsd) @ residual)

    def largest(self, amplitudes: ClusterOperator) -> float:
        """Of the doubles and the whole singles."""
        return float(abs(self._vector(amplitudes)).max(initial=0))

    def _vector(self, amplitudes: ClusterOperator) -> np.ndarray:
        if amplitudes is not self._converted:  # each step's end is the next one's start
            whole = (each.gathered(self._space.team) for each in amplitudes[1:3])
            self._as_vector = self._equations.from_amplitudes(*whole) + self._dressing
            self._converted = amplitudes
        return self._as_vector
