"""The part of each step that semistochastic evaluation sums exactly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..amplitudes import ClusterOperator
from ..space import Space
from .start import SinglesAndDoubles


def is_exact(ranks: Sequence[int], target_rank: int) -> bool:
    """The CCSD diagrams, and those that take one higher excitor to the singles and doubles."""
    return target_rank <= 2 and (max(ranks, default=0) <= 2 or len(ranks) == 1)


class ExactDiagrams:
    """The space's vertices are dressed with the singles of `start`, so rank 1 stores the change."""

    def __init__(self, space: Space, equations: SinglesAndDoubles, start: np.ndarray) -> None:
        self._space, self._equations, self.ccsd = space, equations, start
        self._layout = layout = equations.layout
        self._dressing = np.where(np.arange(layout.size) < layout.n_singles, start, 0)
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
        undressed = self._layout.to_amplitudes(self.ccsd - self._dressing)
        amplitudes[1:3] = (each.owned(self._space.team) for each in undressed)
        return amplitudes

    def add_to_residual(self, amplitudes: ClusterOperator) -> float:
        """Returns the correlation energy, which comes with the CCSD diagrams."""
        self._before = self._vector(amplitudes)
        energy, residual = self._equations(self._before)
        for terms in self._layout.to_amplitudes(residual):
            self._space.residual.add(terms)
        self._contraction.apply(amplitudes)
        self._space.collect()
        return energy

    def lag(self, after: ClusterOperator, preconditioner: str, time_step: float) -> float:
        """Λ·ω over the singles and doubles in this step, with CCSD amplitudes standing in for Λ.

        It is the energy that these ranks have yet to gain from the higher ones. Its mean is 0
        whatever Λ is, and adding it to the energy shortens equilibration and autocorrelation.
        """
        space, layout = self._space, self._layout
        denominators = space.kernel.evaluate(
            space.diagonal.preconditioners[preconditioner], layout.keys
        )
        residual = (self._before - self._vector(after)) * denominators / time_step
        return float((layout.weights * self.ccsd) @ residual)

    def _vector(self, amplitudes: ClusterOperator) -> np.ndarray:
        stored = self._layout.from_amplitudes(
            *(t.gathered(self._space.team) for t in amplitudes[1:3])
        )
        vector: np.ndarray = stored + self._dressing
        return vector
