"""The derivative of the residual by T, times R: the plans with one T replaced, or run backwards."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..equations.equations import Equations
from ..equations.evaluator import Derivatives, OfState, Values
from ..problem.method import Method
from ..tensors.plan import state_plan
from ..tensors.tensor import ByRank, Tensor
from ..terms.vertices import Shape
from .space import Space


class Jacobian:
    """It keeps the tensors that have no R in them, which all irreps share."""

    def __init__(self, equations: Equations, t: ByRank, level: int, lacks: Shape) -> None:
        self.equations, self.t, self._lacks, self._kept = equations, t, lacks, Values()
        self._plans = {
            rank: state_plan(equations.tensors.costs, Method(level), len(t) - 1, rank, lacks)
            for rank in range(1, level + 1)
        }

    @cached_property
    def lower(self) -> Jacobian:
        """Without the top rank, of R or of T."""
        level = len(self._plans) - 1
        return Jacobian(self.equations, self.t[: level + 1], level, self._lacks)

    @cached_property
    def work(self) -> float:
        return sum(plan.work(self.equations.tensors.costs) for plan in self._plans.values())

    def right(self, space: Space, vector: np.ndarray, out: np.ndarray) -> None:
        """For as many ranks as `out` has."""
        r = _present(space, vector)
        for rank, tensor in space.by_rank(out).items():
            self.equations.value(self._plans[rank], self.t, self._kept, tensor, r).symmetrize()
        space.scaled(out)

    def left(self, space: Space, vector: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        by: Derivatives = {OfState(rank): x for rank, x in space.by_rank(out).items()}
        for rank, tensor in _present(space, vector).items():
            self.equations.watch()
            self.equations.pull_back(self._plans[rank], tensor, self.t, self._kept, by, r={})
        self.equations.finish(by.values())
        for tensor in by.values():
            tensor.symmetrize()
        space.scaled(out)


def _present(space: Space, vector: np.ndarray) -> Mapping[int, Tensor]:
    return {rank: x for rank, x in space.amplitudes(vector).items() if x.any()}
