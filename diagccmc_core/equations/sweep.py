"""One pass over the equations of a level: t <- t - δτ ω / D, from the top rank down."""

from __future__ import annotations

import numpy as np

from ..diagrams.diagonal import SMALLEST_DENOMINATOR, stiffness
from ..problem.method import Method
from ..problem.stability import is_excited
from ..tensors.plan import feeding_plan, repeats
from ..tensors.tensor import WHOLE_BLOCKS, ByRank, Tensor
from .equations import Equations

# An excited state needs the true sign and size of its small gaps, so their floor is lower.
SMALLEST_SIGNED_DENOMINATOR = 0.1
# DIIS makes up for a step that is somewhat too long.
TOLERATED_STIFFNESS = 1.5


class Sweep:
    """Each rank is updated from the newest amplitudes, which saves iterations."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.excited = is_excited(equations.hamiltonian)
        self.time_step = min(1.0, TOLERATED_STIFFNESS / stiffness(equations.hamiltonian))
        self.may_repeat = not self.excited and self.time_step == 1

    def __call__(
        self,
        level: int,
        amplitudes: np.ndarray,
        update: np.ndarray,
        time_step: float,
        source: np.ndarray | None = None,
        shift: float = 0.0,
    ) -> float:
        """Moves the amplitudes, writes by how much, and returns the residual's weight.

        `source` is what a higher rank adds to the residual. `shift` raises the virtual orbitals.
        """
        equations = self.equations
        t, change = equations.by_rank(amplitudes, level), equations.by_rank(update, level)
        for tensor in t:  # DIIS rounds, and no residual would take a spin contamination out again
            equations.complete(tensor)
        if self.repeats(level) == 1 or time_step < 1 or source is not None or shift:
            sources = None if source is None else equations.by_rank(source, level)
            return sum(
                self._move(t, r, change[r], time_step, sources, shift) for r in range(level, 0, -1)
            )
        weight, size = self._move(t, level, change[level], time_step), equations.size(level - 1)
        fed, before = np.empty(size, update.dtype), amplitudes[:size].copy()
        for rank, out in enumerate(equations.by_rank(fed, level - 1)[1:], start=1):
            equations.value(feeding_plan(equations.tensors.costs, Method(level), rank), t, out=out)
        weights = [
            self(level - 1, amplitudes[:size], update[:size], time_step, fed)
            for _ in range(self.repeats(level))
        ]
        np.subtract(amplitudes[:size], before, out=update[:size])
        self.check_repeats(weights)
        return weight + weights[0]

    def check_repeats(self, weights: list[float]) -> None:
        """A mode that one sweep amplifies, as in an ionic bond, would be amplified repeatedly."""
        if self.equations.tensors.team.broadcast(weights[-1] > weights[0]):
            self.may_repeat = False

    def repeats(self, level: int) -> int:
        """How often the lower ranks are swept for each time that the top one is."""
        return repeats(self.equations.tensors.costs, level) if self.may_repeat else 1

    def _move(
        self,
        t: ByRank,
        rank: int,
        change: Tensor,
        time_step: float,
        sources: ByRank | None = None,
        shift: float = 0.0,
    ) -> float:
        self.equations.residual(t, rank, change)
        if sources:
            change.add(sources[rank])
        if shift:
            change.values[:] += rank * shift * t[rank].values
        if sources or shift:
            change.symmetrize()
        weight = self.precondition(change, time_step, shift)
        self.equations.tensors.assign(t[rank], change, adds=True)
        return weight

    def precondition(self, tensor: Tensor, time_step: float, shift: float = 0.0) -> float:
        """Turns ω into -δτ ω / D, and returns its weight: the sum of ω² / |D|, in hartree."""
        tensors, rank, weight = self.equations.tensors, tensor.form.external.holes, 0.0
        # For an excited state, positive denominators would lead downhill, away from it.
        floor = SMALLEST_SIGNED_DENOMINATOR if self.excited else SMALLEST_DENOMINATOR
        rule = time_step, rank * shift, floor, bool(self.excited), tensors.threads
        for slab in tensor.layout.slabs(WHOLE_BLOCKS):  # for the threads to share
            energies = self.equations.string_energies(rank, slab)
            share = tensors.kernel.precondition(tensor.values[slab.span], *energies, *rule)
            weight += share * (1 + slab.has_twins)
        return float(tensor.layout.division.team.sum(weight))
