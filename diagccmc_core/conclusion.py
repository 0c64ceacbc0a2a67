"""From the trace of a run to its Result, with whatever the user should be warned of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .cluster import Cluster
from .equilibration import earlier_plateau
from .estimate import Estimate, estimate
from .result import Result


@dataclass(frozen=True)
class Heading:
    """What is known of a run before its first step."""

    method: str
    reference_energy: float
    seed: int


def exact_result(heading: Heading, rows: np.ndarray, cluster: Cluster, note: str) -> Result:
    """The result of a run in which nothing was sampled."""
    return Result(
        **vars(heading),
        correlation_energy=float(rows["energy"][-1]) if len(rows) else 0.0,
        standard_error=0.0,
        converged=True,
        steps=len(rows),
        steps_discarded=max(len(rows) - 1, 0),
        autocorrelation_time=0.0,
        states_by_rank=tuple(float(each.size) for each in cluster.amplitudes[1:]),
        attempts_per_unit_time=0.0,
        notes=(note,),
        trace=rows,
        _cluster=cluster,
    )


def sampled_result(
    heading: Heading,
    rows: np.ndarray,
    stage_start: int,
    notes: Sequence[str],
    target_error: float,
    cluster: Cluster,
) -> Result:
    """Only the steps from `stage_start` on share the final parameters, so only they are averaged."""
    found = estimate(rows[stage_start:])
    cut = stage_start + found.cut
    kept, converged = rows[cut:], found.meets(target_error)
    warnings = [] if converged else [_shortfall(found, len(rows), target_error)]
    earlier = earlier_plateau(rows["energy"], cut)
    if earlier:
        warnings.append(
            f"The run rested at a correlation energy of {earlier.value:.5f} and then left it: "
            "that root of the equations is unstable in imaginary time. The result is from the "
            "later steps alone."
        )
    return Result(
        **vars(heading),
        correlation_energy=found.energy.value,
        standard_error=found.standard_error,
        converged=converged,
        steps=len(rows),
        steps_discarded=cut,
        autocorrelation_time=found.energy.autocorrelation_time,
        states_by_rank=tuple(kept["n_states"].mean(axis=0).tolist()),
        attempts_per_unit_time=float(kept["attempts"].sum() / kept["time_step"].sum()),
        notes=(*notes, *warnings),
        trace=rows.copy(),
        _cluster=cluster,
    )


def _shortfall(found: Estimate, steps: int, target_error: float) -> str:
    stopped = f"Not converged: the run stopped after {steps} steps"
    if not found.settled:
        return f"{stopped}, too few to show that it had settled, so there is no error bar."
    if found.energy.n_samples < found.steps_to_trust:
        outcome = "so there is none" if np.isnan(found.standard_error) else "so this one is rough"
        return (
            f"{stopped}, {found.energy.n_samples} of them after equilibration. An error bar needs "
            f"about {found.steps_to_trust:.0f}, {outcome}."
        )
    return f"{stopped}, with an error above the target of {target_error:.2g}."
