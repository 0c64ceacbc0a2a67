"""The choices that the user leaves open. What the user sets is never changed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...diagrams.diagonal import Diagonal
from ...problem.job import Job
from ...problem.options import Options
from .budget import Budget
from .ccsd import ccsd_demand
from .step_parameters import Parameters

PAPER_GRANULARITY = 1e-4
PAPER_CONTRIBUTION = 3  # ε / γ

# γ of the triples at the default target. Other ranks follow by how much their noise reaches the
# energy: the exact diagrams leave so little to sample below the triples that it can be very fine.
GRANULARITY = 4e-4
SEMISTOCHASTIC_RATIOS = (1.0, 0.02, 0.02, 1.0, 1.5)
STOCHASTIC_RATIOS = (1.0, 0.2, 0.2, 1.0, 1.5)
ROUNDING_RATIO = 0.5  # Δ / γ
TIME_STEPS = {"fock": 0.8, "full": 0.4}
TOLERATED_STIFFNESS = 1.2
# How many multiply-adds take as long as one sampled diagram, and how many never matter.
WORK_PER_DIAGRAM, LITTLE_WORK = 300, 1e8


def choose_semistochastic(job: Job) -> bool:
    """Evaluate the CCSD diagrams exactly where they fit, and cost less than sampling them."""
    hamiltonian, level, options, processes = job.hamiltonian, job.level, job.options, job.team.size
    if options.semistochastic is not None or options.sampler == "even":
        return bool(options.semistochastic)
    weight = hamiltonian.two_body.weight
    diagrams = weight / (GRANULARITY * STOCHASTIC_RATIOS[2])
    cheaper = ccsd_demand(hamiltonian).iteration_work <= max(
        WORK_PER_DIAGRAM * diagrams, LITTLE_WORK
    )
    dense, lean = (Budget(hamiltonian, level, s, options.memory, processes) for s in (True, False))
    # Where neither fits, the error should name the memory for the better one.
    return cheaper and (
        dense.ledger(True).peak <= dense.allowed or lean.ledger().peak > lean.allowed
    )


def first_parameters(level: int, options: Options, diagonal: Diagonal) -> Parameters:
    published = options.sampler == "even"
    preconditioner = options.preconditioner or ("identity" if published else "fock")
    # Without a preconditioner, the highest excitation sets the longest stable step.
    stable = TIME_STEPS.get(preconditioner) or 1 / max(diagonal.largest_excitation_energy(level), 1)
    stable *= min(1, TOLERATED_STIFFNESS / diagonal.stiffness)
    if published:
        gamma = np.full(level + 1, options.evaluation_granularity or PAPER_GRANULARITY)
        delta = np.full(level + 1, options.granularity or PAPER_GRANULARITY)
    else:
        gamma = _first_evaluation_granularities(level, options)
        delta = np.full(level + 1, options.granularity or ROUNDING_RATIO * gamma)
    if options.semistochastic:
        delta[:3] = 0
    epsilon = options.max_contribution or (PAPER_CONTRIBUTION * gamma[-1] if published else None)
    return Parameters(
        granularities=tuple(delta.tolist()),
        evaluation_granularities=tuple(gamma.tolist()),
        time_step=options.time_step or stable,
        max_contribution=None if options.time_step or epsilon is None else float(epsilon),
        preconditioner=preconditioner,
    )


def _first_evaluation_granularities(level: int, options: Options) -> np.ndarray:
    if options.evaluation_granularity:
        return np.full(level + 1, options.evaluation_granularity)
    if options.granularity:
        return np.full(level + 1, options.granularity / ROUNDING_RATIO)
    ratios = SEMISTOCHASTIC_RATIOS if options.semistochastic else STOCHASTIC_RATIOS
    # The run refines this as far as it must. A coarser start would save nothing: the number of
    # diagrams then rests on a plateau that the noise itself sustains.
    scale = GRANULARITY * float(np.clip(options.target_error / 1e-4, 0.2, 2))
    if level == 3 and options.semistochastic:  # no quadruples feed their noise to the triples
        scale *= 1.5
    return scale * np.array(ratios)[np.minimum(np.arange(level + 1), len(ratios) - 1)]


def refined(parameters: Parameters, factor: float, options: Options) -> Parameters:
    """Granularities finer by `factor`, as far as they are open to choice."""

    def finer(values: tuple[float, ...], given: float | None) -> tuple[float, ...]:
        return values if given else tuple(value / factor for value in values)

    epsilon = parameters.max_contribution
    if epsilon and not (options.max_contribution or options.evaluation_granularity):
        epsilon /= factor
    return replace(
        parameters,
        granularities=finer(parameters.granularities, options.granularity),
        evaluation_granularities=finer(
            parameters.evaluation_granularities, options.evaluation_granularity
        ),
        max_contribution=epsilon,
    )


def shortened(parameters: Parameters, last_step: float, options: Options) -> Parameters:
    return parameters if options.time_step else replace(parameters, time_step=last_step / 2)
