"""The rank of a correction, above a rank that is itself only drawn: the middle one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...equations.equations import Equations
from ...equations.perturbative import stand_in
from ...tensors.tensor import ByRank
from .effort import Draws, Effort
from .middle_rows import RowStep
from .plan import Plan, transposed
from .top_rank import BACKWARDS, BROAD, EXCITOR_WORK, TopRank

# In multiply-adds: to list one amplitude that an excitor reads, to find it in a row, and to draw an
# excitor.
READ_WORK, LOOKUP_WORK, DRAW_WORK = 100, 200, 300


class NestedRank(TopRank):
    """`left` stands for Λ of the stored ranks. `plan` is the correction's."""

    _of_closed_shell = BROAD  # the sharp weights gain nothing here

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
        self.middle, self.n_reads = middle, plan.n_reads(costs)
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
        self, scale: float, reads: float, effort: Effort, count: int, seed: int
    ) -> Draws:
        (values, glimpses, sizes, _, *powers), counts = self._nested.sample(
            scale, reads, self._kernel.Effort(*effort), count, seed
        )
        glimpsed = count * (self.plan.left_work + EXCITOR_WORK)
        work = glimpsed + self._work_beyond_glimpses(counts)
        linear, square = (float(each.sum()) for each in powers)
        parts = count, float(values.sum()) - linear - square, linear, square
        return Draws(values, glimpses, sizes, work, glimpsed, parts)

    def change_by(
        self, step: RowStep, scale: float, reads: float, count: int, seed: int
    ) -> tuple[float, float]:
        """The first-order change of the correction, as the mean of these draws, and their work."""
        change = step.change.astype(np.float32)
        assert change.rows
        marks = np.zeros(self._tensors.lines.n_holes, int)
        for mark, holes in zip((1, 16), step.holes, strict=False):
            marks[holes] += mark
        row = change.layout.compiled, change.rows.table, change.values, marks.tolist()
        total, counts = self._nested.change_by(*row, scale, reads, count, seed)
        work = count * DRAW_WORK + counts[1] * (self.plan.left_work + EXCITOR_WORK)
        work += counts[2] * LOOKUP_WORK
        return total / count, work + self._work_beyond_glimpses(counts)

    def work_of(self, reads: float) -> float:
        """Of one excitor that is taken up, roughly."""
        return self._work_beyond_glimpses((1, 1, 0, min(reads, self.n_reads)))

    def _work_beyond_glimpses(self, counts: Sequence[float]) -> float:
        n_taken, _, _, n_made = counts
        work = n_taken * (self.plan.right_work + READ_WORK * self.n_reads)
        return work + n_made * (self.middle.plan.right_work + EXCITOR_WORK)
