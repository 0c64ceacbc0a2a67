"""How long a job takes on this machine, from its route's schedule and from the clock."""

from __future__ import annotations

import os
import timeit
from functools import cache

import numpy as np

from .. import kernel
from ..problem.job import Job
from ..routes.protocol import Route, Status, seconds_of

# In multiply-adds a second: the product below, on the core that the schedules were fitted on.
USUAL_RATE, _SIZE = 4e10, 384
# Much of a job moves memory, and gains less from a quicker core than its products do.
POWER = 0.6
SERIAL_SHARE = 0.03


def pace(job: Job) -> float:
    """The seconds that pass for each one of a schedule."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(job.options.threads, cores or 1) * job.team.size
    return (USUAL_RATE / _rate()) ** POWER * (SERIAL_SHARE + (1 - SERIAL_SHARE) / workers)


def expected_seconds(route: Route) -> float:
    return seconds_of(route) * pace(route.job)


class Countdown:
    """Once a stage has shown some progress, its own rate counts in place of the schedule."""

    def __init__(self, route: Route, now: float) -> None:
        self._schedule = {name: x * pace(route.job) for name, x in route.schedule().items()}
        self._begin(route.status(), now)

    def seconds_left(self, status: Status, now: float) -> float:
        if not status.steps_left:
            return 0.0
        if status.stage != self._stage:
            self._begin(status, now)
        names, spent, share = list(self._schedule), now - self._began, status.share_done
        own, *later = [self._schedule[x] for x in names[names.index(status.stage) :]]
        if share > self._first_share:
            return spent * (1 - share) / (share - self._first_share) + sum(later)
        return max(own * (1 - share) - spent, 0) + sum(later)

    def _begin(self, status: Status, now: float) -> None:
        self._stage, self._began, self._first_share = status.stage, now, status.share_done


@cache
def _rate() -> float:
    a = np.ones((_SIZE, _SIZE), np.float32)
    return _SIZE**3 / min(timeit.repeat(lambda: kernel.einsum("ik,kj->ij", a, a), number=1))
