"""From the steps to the energy, with whatever the user should be warned of."""

from __future__ import annotations

import math

import numpy as np

from ...errors import ConvergenceError
from ...problem.job import Job
from ...problem.stability import EXCITED, is_excited
from ...results.cluster import Cluster
from ...statistics.equilibration import earlier_plateau
from ...statistics.estimate import Estimate, estimate
from ..protocol import Conclusion
from .steering import STARTS_AGAIN, Plan, is_diverging

_NO_STEP = (
    "Not converged: max_time ran out before the first step was done, so there is no error bar."
)
_DIVERGING = "The last steps were diverging, so the energy is that of the first step."


def without_steps(energy: float, cluster: Cluster) -> Conclusion:
    return Conclusion(energy, math.nan, False, 0, (), (_NO_STEP,), cluster, math.nan)


def of_steps(job: Job, rows: np.ndarray, plan: Plan, cluster: Cluster) -> Conclusion:
    """Only the last stage's steps share the final parameters, so only they are averaged."""
    target_error, excited = job.options.target_error, is_excited(job.hamiltonian)
    first = min(plan.stage_start, len(rows) - 1)  # a run may end just between two stages
    stage = rows[first:]
    found = estimate(stage, plan.slowest_mode)
    just_recovered = first < plan.stage_start and STARTS_AGAIN in plan.notes[-1]
    diverging = just_recovered or (not found.settled and is_diverging(stage, excited))
    if diverging and excited:
        raise ConvergenceError(f"the run was diverging at step {len(rows)}. {EXCITED}", len(rows))
    if diverging:
        first, stage, found = 0, rows[:1], estimate(rows[:1])
    cut, kept, converged = first + found.cut, stage[found.cut :], found.meets(target_error)
    warnings = [_DIVERGING] if diverging else []
    if not converged:
        warnings.append(_shortfall(found, len(rows), target_error))
    if excited and not converged:
        warnings.append("The reference is excited, and the run may yet leave its state.")
    since = first if plan.recoveries else 0  # a recovery is a jump of its own
    series = [rows["energy"][since:], *rows["norms"][since:].T[:2]]
    if (earlier := earlier_plateau(series, cut - since)) is not None:
        warnings.append(
            f"The run rested near a correlation energy of {earlier:.4f} and then left it: there "
            "is probably another root of the equations there, unstable in imaginary time. The "
            "result is from the later steps alone."
        )
    return Conclusion(
        correlation_energy=found.energy.value,
        standard_error=found.standard_error,
        converged=converged,
        steps_discarded=cut,
        states_by_rank=tuple(kept["n_states"].mean(axis=0).tolist()),
        notes=(*plan.notes, *warnings),
        cluster=cluster,
        autocorrelation_time=found.energy.autocorrelation_time,
        attempts_per_unit_time=float(kept["attempts"].sum() / kept["time_step"].sum()),
    )


def _shortfall(found: Estimate, steps: int, target_error: float) -> str:
    stopped = f"Not converged: the run has taken {steps} steps"
    if not found.settled:
        return f"{stopped}, too few to show that it has settled, so there is no error bar."
    if found.energy.n_samples < found.steps_to_trust:
        outcome = "so this one is rough" if found.has_error_bar else "so there is none"
        return (
            f"{stopped}, {found.energy.n_samples} of them after equilibration. An error bar needs "
            f"about {found.steps_to_trust:.0f}, {outcome}."
        )
    return f"{stopped}, and its error is above the target of {target_error:.2g}."
