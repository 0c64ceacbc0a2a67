"""The rank of a correction, above a rank that is itself only drawn: the middle one."""

from __future__ import annotations

from typing import Any

from ...equations.equations import Equations
from ...equations.perturbative import stand_in
from ...tensors.tensor import ByRank
from .effort import Draws, Effort
from .plan import Plan, transposed
from .top_rank import BACKWARDS, EXCITOR_WORK, SPREAD_WORK, TopRank

# In multiply-adds: to list one amplitude that an excitor reads.
READ_WORK = 100


class NestedRank(TopRank):
    """`left` stands for Λ of the stored ranks. `plan` is the correction's."""

    def __init__(
        self,
        equations: Equations,
        plan: Plan,
        t: ByRank,
        left: ByRank,
        middle: TopRank,
        variant: str | None,
    ) -> None:
        super().__init__(equations, plan.of_stored_ranks(), t, left, t[2])
        rank, costs = middle.plan.rank, equations.tensors.costs
        self._middle, self.n_reads = middle, plan.n_reads(costs)
        factors, proposal, _, *sums = self._uncoupled
        supply = middle.as_middle(left, stand_in(rank, variant, costs))
        self._nested: Any = self._kernel.NestedEstimator(
            factors, proposal, *sums, supply, equations.tensors.threads
        )
        for feed in (each for each in plan.feeds if each.rank == rank):
            tensor, weight = equations.operand(feed.node, t, None)
            vertex = self._panel(tensor, *transposed(feed), BACKWARDS)
            is_two_body = any(feed.node.form.external)
            self._nested.add(vertex, weight * feed.node.form.sign(feed.contraction), is_two_body)

    def sample_nested(
        self, scale: float, reads: float, walkers: float, effort: Effort, count: int, seed: int
    ) -> Draws:
        (values, glimpses, sizes, squares, _), (n_taken, _, n_spread, n_made) = self._nested.sample(
            scale, reads, walkers, self._kernel.Effort(*effort), count, seed
        )
        glimpsed = count * (self.plan.left_work + EXCITOR_WORK)
        work = n_taken * (self.plan.right_work + READ_WORK * self.n_reads) + n_spread * SPREAD_WORK
        work += n_made * (self._middle.plan.right_work + EXCITOR_WORK)
        return Draws(values, glimpses, sizes, work + glimpsed, glimpsed, float(squares.sum()))

    def work_of(self, reads: float, walkers: float) -> float:
        """Of one excitor that is taken up, roughly."""
        made = (min(reads, self.n_reads) + walkers) * (self._middle.plan.right_work + EXCITOR_WORK)
        return self.plan.right_work + READ_WORK * self.n_reads + made
