"""From a run to its Result, with whatever the user should be warned of."""

from __future__ import annotations

from typing import Any

from .cluster import Cluster
from .control import Plan
from .equilibration import earlier_plateau
from .estimate import Estimate, estimate
from .propagation import uses_spin_flip
from .result import Result
from .run import Run
from .team import Team


def conclude(run: Run, team: Team) -> Result:
    assert run.state and run.options.seed is not None
    spin_flip = uses_spin_flip(run.hamiltonian, run.options)
    owners = team if run.is_sampled else Team()
    return Result(
        method=run.method,
        reference_energy=run.hamiltonian.reference_energy,
        steps=len(run.trace),
        seed=run.options.seed,
        trace=run.trace.rows.copy(),
        _cluster=Cluster.of(run.hamiltonian, run.state.amplitudes, run.ccsd, spin_flip, owners),
        _origin=run.hamiltonian.origin,
        **(_sampled(run, run.plan) if run.plan else _exact(run)),
    )


def _exact(run: Run) -> dict[str, Any]:
    rows = run.trace.rows
    note = "Every diagram was evaluated exactly: the equations converged, and nothing was sampled."
    return {
        "correlation_energy": float(rows["energy"][-1]) if len(rows) else 0.0,
        "standard_error": 0.0,
        "converged": True,
        "steps_discarded": max(len(rows) - 1, 0),
        "autocorrelation_time": 0.0,
        "states_by_rank": tuple(map(float, rows["n_states"][-1:].ravel())),
        "attempts_per_unit_time": 0.0,
        "notes": (note if len(rows) else "There is nothing to correlate.",),
    }


def _sampled(run: Run, plan: Plan) -> dict[str, Any]:
    """Only the last stage's steps share the final parameters, so only they are averaged."""
    rows, target_error = run.trace.rows, run.options.target_error
    first = min(plan.stage_start, len(rows) - 1)  # a saved run may be just between two stages
    found = estimate(rows[first:], plan.slowest_mode)
    cut = first + found.cut
    kept, converged = rows[cut:], found.meets(target_error)
    warnings = [] if converged else [_shortfall(found, len(rows), target_error)]
    since = first if plan.recoveries else 0  # a recovery is a jump of its own
    series = [rows["energy"][since:], *rows["norms"][since:].T[:2]]
    if (earlier := earlier_plateau(series, cut - since)) is not None:
        warnings.append(
            f"The run rested near a correlation energy of {earlier:.4f} and then left it: there "
            "is probably another root of the equations there, unstable in imaginary time. The "
            "result is from the later steps alone."
        )
    return {
        "correlation_energy": found.energy.value,
        "standard_error": found.standard_error,
        "converged": converged,
        "steps_discarded": cut,
        "autocorrelation_time": found.energy.autocorrelation_time,
        "states_by_rank": tuple(kept["n_states"].mean(axis=0).tolist()),
        "attempts_per_unit_time": float(kept["attempts"].sum() / kept["time_step"].sum()),
        "notes": (*plan.notes, *warnings),
    }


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
