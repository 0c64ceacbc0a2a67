"""A job that does not fit its memory, and the ways in which it would need less."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..machine.limits import tightest_limit
from ..machine.memory import TooLarge, in_units
from ..machine.scratch import Scratch
from ..problem.hamiltonian import Hamiltonian
from ..problem.job import Job
from ..problem.outline import as_if_fitted, with_half_the_virtuals
from .choice import needs_of
from .truncated import ccsd_t_for, needs_ccsd_t

WORTH_NAMING = 0.8  # of the memory that the job needs as it is
ROOM_TO_PLAN = 256e6  # in bytes: with less, the other ways' plans could break the process's limit


@contextmanager
def with_ways_out(job: Job) -> Iterator[None]:
    try:
        yield
    except TooLarge as error:
        if job.team.maximum(tightest_limit()[0] < ROOM_TO_PLAN):
            raise
        cause, ask, amount = str(error).rpartition("Ask for")
        raise TooLarge(" ".join([cause.strip(), *_ways_out(job), ask + amount])) from None


def _ways_out(job: Job) -> Iterator[str]:
    own, hamiltonian = needs_of(job), job.hamiltonian
    limit = WORTH_NAMING * min(own.values())
    with_disk = replace(job, scratch=Scratch(Path(), math.inf))
    if (need := min(needs_of(with_disk).values())) < limit:
        yield f"With a scratch folder on a disk that has room it needs about {in_units(need)}."
    if job.options.route != "sampled":  # that one's options would not serve another
        job = job.with_options(route=None, stored_rank=None)
        for way, need in needs_of(job).items():
            if way not in own and need < limit:
                yield f"On route {way} it needs about {in_units(need)}."
    can_fit = not (hamiltonian.is_fitted or job.wishes.gradient)
    if can_fit and (need := _least(job, as_if_fitted(hamiltonian))) < limit:
        yield f"With fitted integrals (cc_type df) the leanest route needs about {in_units(need)}."
    if not (job.options.occ_tolerance or job.options.density or job.method.eom):
        need = _least(job, with_half_the_virtuals(hamiltonian)) + hamiltonian.two_body.nbytes
        need = max(need, min(needs_of(ccsd_t_for(job)).values()) if needs_ccsd_t(job) else 0)
        if (need := max(need, job.wishes.bytes_before)) < limit:
            yield (
                "With half of the virtual orbitals as natural ones (occ_tolerance) the leanest "
                f"route needs about {in_units(need)}."
            )


def _least(job: Job, outline: Hamiltonian) -> float:
    other = replace(job, given=outline, wishes=replace(job.wishes, bytes_before=0.0))
    return min(needs_of(other).values())
