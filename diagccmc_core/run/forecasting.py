"""The time and memory of each way to run a job, before any of it is done."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from ..machine.memory import TooLarge
from ..problem.hamiltonian import Hamiltonian
from ..problem.job import Job, Wishes
from ..problem.method import Method
from ..problem.options import Options
from ..results.forecast import Forecast, Way
from ..routes.protocol import ledger_of, seconds_of
from ..team import current_team
from .choice import choose_route, require_memory, routes_for
from .solver import job_of, parsed_for
from .speed import pace
from .truncated import as_truncated


def forecast(hamiltonian: Hamiltonian, method: str, **options: Any) -> Forecast:
    """The time and memory of each way in which `solve` could run this, and which it takes."""
    with current_team().failing_together():
        parsed, settings = parsed_for("forecast", hamiltonian, method, options)
        return forecast_of(hamiltonian, parsed, settings, Wishes())


def forecast_of(given: Hamiltonian, method: Method, options: Options, wishes: Wishes) -> Forecast:
    job, chosen = job_of(given, method, options, wishes), None
    if options.occ_tolerance:
        job = as_truncated(job)
    with suppress(TooLarge):
        require_memory(route := choose_route(job))
        chosen = _named(route.job)
    ways = []
    for route in routes_for(job):
        seconds = (job.wishes.seconds_before + seconds_of(route)) * pace(job)
        name, ledger = _named(route.job), ledger_of(route)
        ways.append(Way(*name, float(seconds), float(ledger.peak), name == chosen, ledger.disk))
    return Forecast(ways)


def _named(job: Job) -> tuple[str, int]:
    is_hybrid = job.options.route == "hybrid" and job.level > 2
    return str(job.options.route), job.stored_rank if is_hybrid else job.level - job.corrects
