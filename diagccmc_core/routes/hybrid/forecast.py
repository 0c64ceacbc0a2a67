"""The memory and time of the hybrid route, known before anything is made."""

from __future__ import annotations

import math

import numpy as np

from ...diagrams.diagonal import SMALLEST_DENOMINATOR
from ...equations import spin_free_triples
from ...equations.demand import ITERATING, LAMBDA, LARGE_PRODUCTS, Demand
from ...equations.demand import SPEED as DENSE_SPEED
from ...equations.uncoupled_triples import (
    DERIVATIVES_PER_ENERGY,
    dressed_vertices,
    has_every_vertex,
)
from ...integrals.unmade import Unmade
from ...machine.ledger import Ledger
from ...problem.hamiltonian import Hamiltonian
from ...problem.job import Job
from ...problem.method import Method
from ...tensors.costs import VVVV_FORM, Costs
from ...terms.contractions import NO_LINES, Form
from . import middle_rows, vvvv
from .plan import Plan, is_factored, on_lower_rank, panel_size, plan_of, transposed
from .response import AMPLITUDES_PER_SAMPLE, FEWEST_SAMPLES, MOST_SAMPLES, SWEEPS
from .sources import FINEST_TARGET
from .top_rank import EXCITOR_WORK, is_laid_out

# In the kernel's multiply-adds a second, on the scale of the exact route's speed.
SPEED = 3.5e9
# Guesses that only choose the route. With the energy E of MP2's opposite spins, and the norm x² of
# its doubles for each electron, rank 3 adds the first of these times E x, and each rank above the
# second times x as much. On 30 small molecules that holds to a factor of two, metals aside.
TRIPLES, DECAY_WITH_RANK = 0.55, 1.8
# For each electron, with so many virtual orbitals for each, where the integrals are not at hand.
# The correction grows as this power of their number.
USUAL_ENERGY, USUAL_NORM, USUAL_VIRTUALS, WITH_BASIS = 0.017, 0.005, 3.0, 0.45
MOST_DOUBLES = 3e7
# One sample's noise as a multiple of the correction, the share of it that the series leaves out,
# and the work of both sources as a multiple of T's.
NOISE, LEFT_OUT, BOTH_SOURCES = 6.0, 0.0015, 2.0
OF_A_CORRECTION = 1 / 8  # of its samples' time in full: glimpses rule most of them out
# The time of a series over that of its first term's samples, for the triples and above them, with
# so many singles of one spin. It grows as their power 1.5, with the neighbours and cache misses.
ALL_TERMS, USUAL_SINGLES = (0.75, 7.0), 470
# Its multiples where the first term of the triples is drawn too, and with a correction on top.
WITH_FIRST_TERM, WITH_CORRECTION = 3.0, 8.0
# As sweeps of T. The response takes more of them for the triples than above.
SWEEPS_OF_LAMBDA, SWEEPS_OF_RESPONSE = 3, (20, 9)
OF_A_PANEL = 5e-8  # seconds to make an element and to lay it out
SHARE_OF_CORRECTION = 0.5  # of the target: the noise of a full level's drawn correction
SOURCES, RESPONSE, SAMPLING = "sources", "response", "sampling"  # stages
# The samples that keep the bias of the triples' source small: this many for each double, times the
# correction over the target.
SAMPLES_PER_DOUBLE = 0.045
SHORT_WAIT, PILOTS = 5.0, 0.7  # seconds


def demand_of(job: Job) -> Demand:
    """A middle rank's own correction is summed exactly: (T) always, a higher one if it is quick."""
    stored = job.stored_rank
    factored = is_factored(Costs.of(job.hamiltonian, job.level), stored + 1, not job.has_series)
    kind = {"adjoint": job.has_series or job.method.with_lambda, "holds_vvvv": not factored}
    with_all, without = (
        Demand(
            job,
            stored,
            tuple(r for r in job.corrections if r <= top),
            turned=True,
            drawn=stored + 1,
            **kind,
        )
        for top in (max(job.level - 1, 3 * job.has_series), stored)
    )
    if stored == 2 or not job.is_nested or with_all.is_hopeless:
        return with_all
    return with_all if with_all.seconds() < 2 * without.seconds() + SHORT_WAIT else without


def draws_correction(job: Job) -> bool:
    """Whether a full level also gives its own rank's correction, from excitors of its own."""
    return bool(job.options.corrections) and not job.method.perturbative and job.level > 3


def sums_sources(job: Job, plan: Plan) -> bool:
    """If that is quicker than all the samples that they want, however few they would get."""
    if not (job.has_series and spin_free_triples.applies(job.hamiltonian, plan.rank)):
        return False
    is_quicker = _summing_seconds(job) < _sampling_seconds(job, plan, most=math.inf)
    return is_quicker and has_every_vertex(Costs.of(job.hamiltonian, job.level))


def _summing_seconds(job: Job) -> float:
    passes = DERIVATIVES_PER_ENERGY + 2
    triples = math.comb(job.hamiltonian.n_occupied[0] + 2, 3)
    work = passes * triples * spin_free_triples.work_of_a_triple(job.hamiltonian)
    return work / (LARGE_PRODUCTS * DENSE_SPEED)


def _sampling_seconds(job: Job, plan: Plan, most: float = MOST_SAMPLES) -> float:
    """Of the sources, from sizes alone: a forecast with no SCF must choose as the run does."""
    costs = Costs.of(job.hamiltonian, job.level)
    size, doubles = (costs.size(Form.of_rank(rank)) for rank in (job.stored_rank, 2))
    count = max(FEWEST_SAMPLES, size / AMPLITUDES_PER_SAMPLE)
    if plan.rank == 3:
        triples = TRIPLES * USUAL_ENERGY * math.sqrt(USUAL_NORM) * sum(job.hamiltonian.n_occupied)
        per_target = triples / max(job.options.target_error, FINEST_TARGET * triples, 1e-50)
        count = max(count, min(doubles * max(SAMPLES_PER_DOUBLE * per_target, 1), most))
    return BOTH_SOURCES * count * _of_a_sample(plan)


def _of_a_sample(plan: Plan) -> float:
    return (plan.left_work + plan.right_work + EXCITOR_WORK) / SPEED


def add_drawing(ledger: Ledger, job: Job, demand: Demand, plan: Plan) -> None:
    costs, real = demand.costs, demand.precision.real
    couplings = sum(2 * panel_size(costs, node.form, *node.form) for node in plan.couplings)
    for term in plan.chains:
        (double, top), form = term.contractions, Form.of_vertex(term.vertex)
        couplings += 4 * panel_size(costs, form, top.lines, double.lines)
    panels = 4 * _panels(costs, plan, 1 + (job.has_series or job.method.with_lambda))
    largest_node = max((costs.size(each.node.form) for each in plan.residual), default=0)
    phases = sources, summing = "drawing the sources", "drawing the terms"
    ledger.add("the panels", panels + 4 * couplings, *phases)
    # Λ or what stands for it, and a node while it is laid out.
    ledger.add("the amplitudes", real * demand.size * (1 + job.method.with_lambda), *phases)
    ledger.add("intermediates", 2 * real * largest_node + demand.passing_bytes, *phases)
    if job.has_series:
        # A source takes a derivative for each panel. The response works on copies of T and Λ.
        if sums_sources(job, plan):
            ledger.add("the uncoupled triples", _summing_bytes(job, demand), "summing the sources")
        else:
            ledger.add("the panels", panels, sources)
        ledger.add("the amplitudes", real * demand.size * 5, sources)
        history = demand.history._replace(length=3 * SWEEPS if plan.rank == 3 else SWEEPS)
        sweeping = demand.ledger(history).only_in(*ITERATING) + real * demand.size * 4
        ledger.add("the response", sweeping, "the response's sweeps")
    if job.is_nested:
        ledger.add("the panels", 4 * _panels(costs, plan_of(costs, job.level, True), 1), summing)
        ledger.add("the drawn rows", real * middle_rows.elements(costs, plan), summing)


def _summing_bytes(job: Job, demand: Demand) -> float:
    """Beside the kernel, both ovvv vertices are held as arrays, and so is one's derivative."""
    (o, _), n = job.hamiltonian.n_occupied, job.hamiltonian.n_orbitals
    own = spin_free_triples.n_bytes(job.hamiltonian, job.options.threads, 4, 2, True)
    nodes = dressed_vertices(demand.costs).values()
    largest = max(2 * demand.costs.size(x.form) + x.intermediates(demand.costs) for x in nodes)
    held = demand.precision.real * (largest + 6 * demand.size) + demand.passing_bytes
    return own + 12.0 * o * (n - o) ** 3 + held


def _panels(costs: Costs, plan: Plan, copies_of_amplitudes: int) -> float:
    """Their elements, without the couplings."""
    sizes = [costs.elements(Form.of_rank(2)) * 5]  # doubles to draw
    sizes += [vvvv.elements(costs)] * plan.is_factored
    read = {on_lower_rank(each) for each in plan.feeds}
    for node, steps, _ in plan.residual:
        outer = steps[0].lines if len(steps) > 1 else NO_LINES
        if not (plan.is_factored and node.form == VVVV_FORM):
            sizes.append(panel_size(costs, node.form, node.form.external, steps[-1].lines, outer))
        read |= set(steps)
    sizes += [
        copies_of_amplitudes * panel_size(costs, Form.of_rank(each.rank), each.open, each.lines)
        for each in read
        if is_laid_out(costs, each)
    ]
    return sum(sizes) + sum(panel_size(costs, x.node.form, *transposed(x)) for x in plan.feeds)


def expected_correction(hamiltonian: Hamiltonian, rank: int) -> float:
    """Multiple and stretched bonds have large doubles, and so far larger quadruples."""
    filled, electrons = hamiltonian.n_occupied, max(sum(hamiltonian.n_occupied), 1)
    energy = norm = 0.0
    n_doubles = math.prod(n * (hamiltonian.n_orbitals - n) for n in filled)
    if n_doubles < MOST_DOUBLES and not isinstance(hamiltonian.two_body, Unmade):
        alpha, beta = (
            (np.diag(fock)[n:] - np.diag(fock)[:n, None]).ravel()
            for fock, n in zip(hamiltonian.fock, filled, strict=True)
        )
        integrals = hamiltonian.two_body.ovov(0, 1, filled).reshape(len(alpha), len(beta))
        for gap, row in zip(alpha, integrals, strict=True):
            doubles = row / np.maximum(gap + beta, SMALLEST_DENOMINATOR)
            energy, norm = energy + doubles @ row, norm + doubles @ doubles
    if not energy:
        virtuals = (hamiltonian.n_orbitals - max(filled)) / electrons
        energy = USUAL_ENERGY * electrons * (virtuals / USUAL_VIRTUALS) ** WITH_BASIS
        norm = USUAL_NORM * electrons
    size = math.sqrt(norm / electrons)
    return float(TRIPLES * energy * size * (DECAY_WITH_RANK * size) ** (rank - 3))


def schedule(job: Job, demand: Demand, plan: Plan) -> dict[str, float]:
    """The terms take for ever if the series is not expected to reach the target."""
    correction, target = expected_correction(job.hamiltonian, plan.rank), job.options.target_error
    found, sweep = demand.schedule(), demand.sweep_seconds(demand.level)
    count = (NOISE * correction / max(target, 1e-50)) ** 2
    laying_out = sweep + OF_A_PANEL * _panels(demand.costs, plan, 1)
    if not job.has_series:
        return found | {SAMPLING: laying_out + OF_A_CORRECTION * count * _of_a_sample(plan)}
    del found[LAMBDA]
    if draws_correction(job):
        below = plan_of(demand.costs, plan.rank, True)
        drawing = count / SHARE_OF_CORRECTION**2 * _of_a_sample(below)
        found[Method(plan.rank, True).name] = laying_out + drawing
    found[LAMBDA] = SWEEPS_OF_LAMBDA * sweep
    sources = _summing_seconds(job) if sums_sources(job, plan) else _sampling_seconds(job, plan)
    found[SOURCES] = laying_out + sources + PILOTS
    found[RESPONSE] = SWEEPS_OF_RESPONSE[plan.rank > 3] * sweep
    sampling = laying_out + _over_first_term(job, plan) * count * _of_a_sample(plan)
    return found | {SAMPLING: sampling if LEFT_OUT * correction <= target else math.inf}


def _over_first_term(job: Job, plan: Plan) -> float:
    o, n = max(job.hamiltonian.n_occupied), job.hamiltonian.n_orbitals
    multiple = ALL_TERMS[plan.rank > 3] * float(o * (n - o) / USUAL_SINGLES) ** 1.5
    if job.is_nested:
        return WITH_CORRECTION * multiple
    draws_first = plan.rank == 3 and not job.hamiltonian.closed_shell
    return WITH_FIRST_TERM * multiple if draws_first else multiple
