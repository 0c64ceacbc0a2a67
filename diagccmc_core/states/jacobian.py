"""The derivative of the residual by T, times R: the plans with one T replaced, or run backwards."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..equations.equations import Equations, Values
from ..team import Team
from ..tensors.costs import AMPLITUDES, OPERAND, RESULT
from ..tensors.plan import Node, state_plan
from ..tensors.tensor import ByRank, Tensor
from ..tensors.tensors import Summand
from ..terms.contractions import NO_LINES, Contraction
from ..terms.vertices import Shape
from .space import Space

Amplitudes = Mapping[int, Tensor]


class Jacobian:
    """It keeps the tensors that have no R in them, which all irreps share."""

    def __init__(self, equations: Equations, t: ByRank, level: int, lacks: Shape) -> None:
        self.equations, self.t, self._tensors = equations, t, equations.tensors
        self._plans = {
            rank: state_plan(self._tensors.costs, len(t) - 1, level, rank, lacks)
            for rank in range(1, level + 1)
        }
        self._outer_single = Contraction(1, NO_LINES, True, lacks)
        self._kept = Values()
        self._ranks: dict[Node, set[int]] = {}

    @cached_property
    def lower(self) -> Jacobian:
        """Without the top rank, of R or of T."""
        level = len(self._plans) - 1
        return Jacobian(self.equations, self.t[: level + 1], level, self._outer_single.lacks)

    @cached_property
    def work(self) -> float:
        return sum(plan.work(self._tensors.costs) for plan in self._plans.values())

    def right(self, space: Space, vector: np.ndarray, out: np.ndarray) -> None:
        """For as many ranks as `out` has."""
        r = _present(space, vector)
        for rank, tensor in space.by_rank(out).items():
            self.equations.watch()
            self._sum(space, self._plans[rank], r, tensor).symmetrize()
        space.scaled(out)

    def left(self, space: Space, vector: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        by = space.by_rank(out)
        for rank, tensor in _present(space, vector).items():
            self.equations.watch()
            self._pull_back(space, self._plans[rank], tensor, by)
        self._tensors.team.add_up(out)
        for tensor in by.values():
            space.completed(tensor).symmetrize()
        space.scaled(out)

    def _sum(self, space: Space, node: Node, r: Amplitudes, out: Tensor) -> Tensor:
        equations, tensors = self.equations, self._tensors
        alone = node.vvvv is None and equations.is_small(node.children.items())
        tensors.assign(out, None)
        if node.vvvv is not None and r.keys() & {1, 2}:
            tau = r[2].copy() if 2 in r else out.layout.zeros(out.dtype)
            if node.vvvv and 1 in r:
                tensors.contract(self._outer_single, (tau, self.t[1], r[1]), node.vvvv, alone=True)
            equations.interaction.add_vvvv(tau, out)
        for group in node.groups(tensors.costs):
            summands = []
            for each, child in group:
                if not self._ranks_of_r(each, child) & r.keys():
                    continue
                if not each.is_state:
                    layout = tensors.layout(child.form, out.layout.charge)
                    operand = self._sum(
                        space, child, r, Tensor(layout, np.empty(layout.size, out.dtype))
                    )
                    summands.append(Summand(each, (out, operand, self.t[each.rank])))
                else:
                    operand, factor = self._without_r(child)
                    summands.append(Summand(each, (out, operand, r[each.rank]), factor))
                equations.watch_if_due(each, child)
            if summands:
                tensors.contract_all(summands, RESULT, alone, space.adapts(out))
        (Team() if alone else tensors.team).add_up(out.values)
        return space.completed(out)

    def _pull_back(self, space: Space, node: Node, adjoint: Tensor, by: Amplitudes) -> None:
        """In a team, the sums are left in shares."""
        equations, tensors = self.equations, self._tensors
        if node.vvvv is not None:
            equations.interaction.add_vvvv(adjoint, by_tau := adjoint.layout.zeros(adjoint.dtype))
            by[2].add(by_tau)
            if node.vvvv:
                three = by_tau, self.t[1], by[1]
                tensors.contract(self._outer_single, three, node.vvvv, AMPLITUDES, alone=True)
        for group in node.groups(tensors.costs, AMPLITUDES):
            if group[0][0].is_state:
                out = by[group[0][0].rank]
                operands = ((each, *self._without_r(child)) for each, child in group)
                summands = [
                    Summand(each, (adjoint, x, out), factor) for each, x, factor in operands
                ]
                tensors.contract_all(summands, AMPLITUDES, False, space.adapts(out))
                continue
            for each, child in group:
                equations.watch_if_due(each, child)
                inner = tensors.layout(child.form, adjoint.layout.charge).zeros(adjoint.dtype)
                summand, alone = (
                    Summand(each, (adjoint, inner, self.t[each.rank])),
                    equations.is_small([(each, child)]),
                )
                tensors.contract_all([summand], OPERAND, alone, space.adapts(inner))
                (Team() if alone else tensors.team).add_up(inner.values)
                self._pull_back(space, child, space.completed(inner), by)

    def _ranks_of_r(self, each: Contraction, node: Node) -> set[int]:
        """Those that this branch of a plan needs."""
        if node not in self._ranks:
            steps = each, *(step for step, _ in node.edges())
            self._ranks[node] = {step.rank for step in steps if step.is_state}
        return self._ranks[node]

    def _without_r(self, node: Node) -> tuple[Tensor, float]:
        if not node.children:
            return self.equations.operand(node, self.t, None)
        if node not in self._kept:
            self._kept[node] = self.equations.value(node, self.t)
        return self._kept[node], 1.0


def _present(space: Space, vector: np.ndarray) -> Amplitudes:
    return {rank: x for rank, x in space.amplitudes(vector).items() if x.values.any()}
