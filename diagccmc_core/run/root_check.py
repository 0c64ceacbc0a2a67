"""Whether a sampled run has reached the root of the ground state, as it finds only stable ones."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace

from ..errors import ConvergenceError
from ..problem.stability import DOUBTFUL_AMPLITUDE, stands_for_a_state
from ..results.result import Result
from ..routes.protocol import Route, seconds_of
from .choice import exact_twin
from .interrupts import Clock

# The exact route may take these seconds, or as long as the sampled one has. Among several roots it
# takes about this many times its forecast.
CHECK_SECONDS, SEARCH_PER_FORECAST = 60.0, 10
# In error bars, and in hartree for the bias that noise leaves where the equations are this soft.
SAME_ROOT_WITHIN, LEAST_DIFFERENCE = 5, 1e-3


def with_root_checked(route: Route, result: Result, clock: Clock) -> Result:
    job = route.job
    if result.route != "sampled" or job.options.solution or not result.standard_error > 0:
        return result
    size = max((abs(value) for _, value in result.largest_amplitudes), default=0)
    if size <= DOUBTFUL_AMPLITUDE or not stands_for_a_state(job.hamiltonian):
        return result
    physical = _physical_energy(route, clock)
    if physical is None:
        note = (
            f"An amplitude is {size:.2f}, so the equations may have several roots. Route "
            "sampled reaches only stable ones, and it is not known whether this one belongs to the "
            "ground state."
        )
    elif abs(physical - result.correlation_energy) < max(
        SAME_ROOT_WITHIN * result.standard_error, LEAST_DIFFERENCE
    ):
        return result
    else:
        note = (
            f"This is not the physical root. Route sampled reaches only stable ones, and "
            f"has found {result.correlation_energy:.6f}. The root that belongs to the ground state "
            f"has a correlation energy of {physical:.6f}: set route exact for it."
        )
        if job.team.leads:
            warnings.warn(f"diagccmc: {note}", RuntimeWarning, stacklevel=2)
    return replace(result, notes=(*result.notes, note))


def _physical_energy(sampled: Route, clock: Clock) -> float | None:
    team, exact = sampled.job.team, exact_twin(sampled.job)
    allowed = max(CHECK_SECONDS, clock.seconds)
    deadline = min(clock.seconds + allowed, clock.max_time)

    def is_affordable() -> bool:
        if clock.seconds >= clock.max_time:
            return False
        fits = exact.ledger().peak + sampled.ledger().peak <= (exact.job.options.memory or 0)
        return fits and SEARCH_PER_FORECAST * seconds_of(exact) < allowed

    if team.on_leader(is_affordable):
        with suppress(ConvergenceError):
            exact.prepare(lambda: None)
            try:
                while exact.status().steps_left and team.broadcast(clock.seconds < deadline):
                    exact.step(lambda: None)
            finally:
                exact.release()
            shift = sampled.job.truncation.shift if sampled.job.truncation else 0.0
            return None if exact.status().steps_left else exact.status().energy + shift
    return None
