"""A job in frozen natural orbitals, and the cheaper ones that make up for those dropped."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..integrals.unmade import Unmade
from ..orbitals.mp2 import mp2_energy
from ..orbitals.natural import NaturalOrbitals
from ..problem.hamiltonian import Hamiltonian
from ..problem.job import Job, Loan, Truncation
from ..problem.method import Method
from ..results.outcome import Outcome
from ..results.result import Result
from ..routes.protocol import ledger_of, seconds_of
from .choice import choose_route, require_memory
from .report import Report

Run = Callable[[Job], Outcome]
SUBFOLDER = "ccsd_t"  # of the checkpoints, so that the folder itself has one file for the job


def in_natural_orbitals(job: Job, run: Run, report: Report) -> Outcome:
    whole, tolerance = job.hamiltonian, job.options.occ_tolerance
    if job.options.density:
        raise InputError("natural orbitals give no density: unset occ_tolerance or density.")
    natural = job.team.on_leader(lambda: _kept(job, report))
    if natural is None:
        report.note(f"No natural orbital is dropped at an occ_tolerance of {tolerance:g}.")
        return run(job)
    top = max(whole.n_occupied)
    said = (
        f"Of {whole.n_orbitals - top} virtual orbitals, {natural.n_orbitals - top} natural ones "
        f"are kept at an occ_tolerance of {tolerance:g}."
    )
    report.note(said)
    kept = _in(job, natural)
    require_memory(choose_route(kept))  # before hours of CCSD(T)
    if needs_ccsd_t(job):
        found = []
        beside = replace(job, wishes=replace(job.wishes, bytes_held=natural.two_body.nbytes))
        for each, where in (beside, "all the orbitals"), (kept, "those kept"):
            report.note(f"CCSD(T) in {where} comes first.")
            found.append(run(ccsd_t_for(each)))
            if not found[-1].result.converged:
                return _cut_short(found, job, where)
        truncation = _by_ccsd_t(*found)
    else:
        truncation = _by_mp2(whole, natural, job.method.level > 1)
    note = f"{said} {truncation.note} The error bar does not cover the truncation."
    return run(replace(kept, truncation=truncation._replace(note=note)))


def as_truncated(job: Job) -> Job:
    """For a forecast, with CCSD(T) among what comes before. An outline keeps all its orbitals."""
    before = [choose_route(ccsd_t_for(job).with_options(memory=1 << 62))] * needs_ccsd_t(job)
    wishes = replace(
        job.wishes,
        bytes_before=max([job.wishes.bytes_before, *(ledger_of(x).peak for x in before)]),
        seconds_before=job.wishes.seconds_before + sum(map(seconds_of, before)),
    )
    job, is_outline = replace(job, wishes=wishes), isinstance(job.hamiltonian.two_body, Unmade)
    natural = None if is_outline else _kept(job, Report(None, job.team))
    return _in(job, natural) if natural else job


def needs_ccsd_t(job: Job) -> bool:
    return job.method.solved.level > 2


def ccsd_t_for(job: Job) -> Job:
    """It leaves the job's Hamiltonian in its own orbitals."""
    folder = job.options.checkpoint and str(Path(job.options.checkpoint, SUBFOLDER))
    return replace(
        job,
        given=job.hamiltonian,
        method=Method(3, perturbative=True),
        options=replace(job.options.on_exact_route(), checkpoint=folder),
    )


def _kept(job: Job, report: Report) -> Hamiltonian | None:
    """None if that is all."""
    natural, tolerance = NaturalOrbitals(job.hamiltonian), job.options.occ_tolerance or 0
    occupations = np.concatenate(natural.occupations)
    if (abs(occupations / tolerance - 1) < job.wishes.clearance).any():
        report.warn(
            f"diagccmc: a natural occupation is within {job.wishes.clearance:.1%} of "
            "occ_tolerance. If the displaced geometries keep different numbers of orbitals, the "
            "derivative is wrong. Change occ_tolerance a little."
        )
    n_kept = natural.n_kept(tolerance)
    return natural.hamiltonian(n_kept) if n_kept < job.hamiltonian.n_orbitals else None


def _in(job: Job, natural: Hamiltonian) -> Job:
    held = job.hamiltonian.two_body.nbytes
    return replace(job, given=Loan(natural), wishes=replace(job.wishes, bytes_held=held))


def _by_mp2(whole: Hamiltonian, kept: Hamiltonian, has_doubles: bool) -> Truncation:
    shifts = np.subtract(mp2_energy(whole), mp2_energy(kept)) * [1, has_doubles, has_doubles]
    note = f"The energies include what MP2 gains from the others, {shifts.sum():.10f}."
    return Truncation(note, float(shifts.sum()), {}, shifts.tolist())


def _by_ccsd_t(whole: Outcome, kept: Outcome) -> Truncation:
    shift = whole.result.correlation_energy - kept.result.correlation_energy
    note = (
        "CCSD and CCSD(T) are those in all the orbitals. A higher energy is that CCSD(T), plus its "
        f"own difference from CCSD(T) in those kept: the others add {shift:.10f}."
    )
    shifts = [0.0] * 3
    if whole.ccsd and kept.ccsd:
        shifts = np.subtract(whole.ccsd.components, kept.ccsd.components).tolist()
    return Truncation(note, shift, _levels_of(whole.result), shifts)


def _levels_of(result: Result) -> dict[str, float]:
    own = {result.method: result.correlation_energy} if result.converged else {}
    return {**result.levels, **own}


def _cut_short(helpers: list[Outcome], job: Job, where: str) -> Outcome:
    """Only the levels in all the orbitals are the job's."""
    note = (
        f"Not converged: max_time ran out during CCSD(T) in {where}, whose energy so far this is."
    )
    levels = _levels_of(helpers[0].result)
    result = replace(
        helpers[-1].result,
        method=job.method.name,
        standard_error=math.nan,
        notes=(note,),
        levels=levels,
        level_errors=dict.fromkeys(levels, 0.0),
    )
    return helpers[0]._replace(result=result)
