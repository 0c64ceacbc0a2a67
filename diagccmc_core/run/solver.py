"""A whole calculation: check the job, choose its route, advance that, and conclude."""

from __future__ import annotations

import secrets
from dataclasses import replace
from functools import partial
from typing import Any, TextIO

from ..errors import InputError
from ..machine.blas import blas_threads
from ..machine.memory import allowed_memory, in_units, plain_memory_errors, require
from ..problem.hamiltonian import Hamiltonian
from ..problem.job import Job, Wishes
from ..problem.methods import is_perturbative, truncation_level
from ..problem.options import Options
from ..results.result import Result
from ..routes.protocol import Route, result_of
from ..team import Team, current_team
from .checkpoint import Checkpoint
from .choice import another_route, choose_route
from .interrupts import Clock
from .loop import advance
from .report import Report, Write
from .root_check import with_root_checked


def solve(
    hamiltonian: Hamiltonian, method: str, *, output: TextIO | None = None, **options: Any
) -> Result:
    """The coupled cluster energy at a level such as 'ccsdt' or 'cc(7)', with its error bar.

    The keywords are the options of docs/options.md. `output`, an open text file, receives the
    report that Psi4 would put in its output file.
    """
    with current_team().failing_together():
        if not isinstance(hamiltonian, Hamiltonian):
            raise InputError(
                f"solve takes a Hamiltonian, not a {type(hamiltonian).__name__}: make one with "
                "read_fcidump or make_hamiltonian."
            )
        truncation_level(method)
        settings = Options.parse(options)
        if settings.localize != "none":
            raise InputError("localize needs the basis functions, so it works only in Psi4.")
        write = None if output is None else partial(print, end="", file=output, flush=True)
        return calculate(hamiltonian, method, settings, write)


@plain_memory_errors()
def calculate(
    hamiltonian: Hamiltonian,
    method: str,
    options: Options,
    write: Write | None = None,
    wishes: Wishes | None = None,
) -> Result:
    """Under MPI, call this inside `failing_together`."""
    clock, team = Clock(options.max_time), current_team()
    report = Report(write, team)
    with blas_threads(1):  # the kernel's own threads call it
        job = replace(_agreed_job(hamiltonian, method, options, team), wishes=wishes or Wishes())
        with Checkpoint(job, report) as checkpoint:
            route = checkpoint.resume() or choose_route(_seeded(job))
            _follow(route, checkpoint, report, clock)
            if (obstacle := route.status().obstacle) and (other := another_route(job, route)):
                report.note(obstacle)
                _follow(route := other, checkpoint, report, clock)
        result = with_root_checked(route, result_of(route), clock)
        report.result(result)
    return result


def _agreed_job(hamiltonian: Hamiltonian, method: str, options: Options, team: Team) -> Job:
    """The leader's orbitals and options, once it is clear that all have the same problem."""
    hamiltonian = hamiltonian.sorted()
    level, perturbative = truncation_level(method), is_perturbative(method)
    problem = (
        level,
        perturbative,
        hamiltonian.n_orbitals,
        hamiltonian.n_occupied,
        hamiltonian.origin.identity,
    )
    leading, options, leading_problem = team.broadcast((hamiltonian, options, problem))
    gap = abs(leading.reference_energy - hamiltonian.reference_energy)
    if team.maximum(problem != leading_problem or gap > 1e-4):
        raise InputError("the MPI ranks share one run, but were given different problems.")
    least_memory = -team.maximum(-allowed_memory(options.memory))
    is_rohf = leading.restricted and not leading.closed_shell
    return Job(leading, level, options, team, perturbative).with_options(
        memory=int(least_memory),
        correction_variant=options.correction_variant or ("b" if is_rohf else "original"),
    )


def _seeded(job: Job) -> Job:
    if job.options.seed is not None:
        return job
    return job.with_options(seed=job.team.broadcast(secrets.randbits(32)))


def _follow(route: Route, checkpoint: Checkpoint, report: Report, clock: Clock) -> None:
    report.problem(route)
    need, allowed = route.memory(), route.job.options.memory
    purpose = f"this run, which needs about {in_units(need.estimate)} in each process"
    route.job.team.on_leader(partial(require, need.least, allowed, 1.3 * need.estimate, purpose))
    advance(route, checkpoint, report, clock)
