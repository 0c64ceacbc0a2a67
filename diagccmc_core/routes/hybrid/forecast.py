"""The memory and time of the hybrid route, known before anything is made."""

from __future__ import annotations

import math

import numpy as np

from ...diagrams.terms import NO_LINES, Form
from ...equations.demand import Demand
from ...problem.job import Job
from .plan import Plan, on_lower_rank, panel_size, transposed
from .response import SWEEPS
from .top_rank import EXCITOR_WORK, LARGEST_PANEL

# In the kernel's multiply-adds a second, on the scale of the exact route's speed.
SPEED = 3.5e9
# Guesses that only choose the route. The correction is about this for each electron at rank 4,
# and this many times less at each rank above.
CORRECTION_PER_ELECTRON, DECAY_WITH_RANK = 1.2e-4, 8.0
# One sample's noise as a multiple of the correction, the share of it that the series leaves out,
# and the work of all terms and of Λ and the response, as multiples of the first and of T.
NOISE, LEFT_OUT, ALL_TERMS, ALL_SWEEPS = 6.0, 0.015, 6.0, 2.5


def memory(job: Job, demand: Demand, plan: Plan, diis_length: int | None = None) -> float:
    costs, sizes = demand.costs, [demand.costs.elements(Form.of_rank(2)) * 5]  # doubles to draw
    read = {on_lower_rank(each) for each in plan.feeds}
    for node, steps, _ in plan.residual:
        outer = steps[0].lines if len(steps) > 1 else NO_LINES
        sizes.append(panel_size(costs, node.form, node.form.external, steps[-1].lines, outer))
        read |= set(steps)
    amplitudes = [
        panel_size(costs, Form.of_rank(each.rank), each.open, each.lines) for each in read
    ]
    sizes += [size * (1 if job.perturbative else 2) for size in amplitudes if size <= LARGEST_PANEL]
    sizes += [panel_size(costs, each.node.form, *transposed(each)) for each in plan.feeds]
    couplings = sum(2 * panel_size(costs, node.form, *node.form) for node in plan.couplings)
    for term in plan.chains:
        (double, top), form = term.contractions, Form.of_vertex(term.vertex)
        couplings += 4 * panel_size(costs, form, top.lines, double.lines)
    real, panels = np.dtype(demand.dtype).itemsize, 4 * sum(sizes)
    largest_node = max((costs.size(each.node.form) for each in plan.residual), default=0)
    # Λ or what stands for it, and a node while it is laid out.
    drawing = panels + 4 * couplings + real * (demand.size + 2 * largest_node)
    if not job.perturbative:
        # A source takes a derivative for each panel. The response works on copies of T and Λ.
        drawing += panels + real * demand.size * 5
        solving = demand.memory(SWEEPS) - demand.resident - demand.workspace
        drawing = max(drawing, solving + real * demand.size * 3)
    return max(demand.memory(diis_length), demand.resident + demand.workspace + drawing)


def seconds(job: Job, demand: Demand, plan: Plan) -> float:
    """Infinite if the series is not expected to reach the target."""
    electrons, target = sum(job.hamiltonian.n_occupied), job.options.target_error
    correction = CORRECTION_PER_ELECTRON * electrons * DECAY_WITH_RANK ** (4 - job.level)
    work = (NOISE * correction / max(target, 1e-50)) ** 2 * (
        plan.left_work + plan.right_work + EXCITOR_WORK
    )
    if job.perturbative:
        return demand.seconds() + work / SPEED
    if LEFT_OUT * correction > target:
        return math.inf
    return ALL_SWEEPS / 3 * demand.seconds() + ALL_TERMS * work / SPEED
