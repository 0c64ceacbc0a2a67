"""Work and span of real jobs, and from them a forecast of the speed-up on many threads.

A job is cut up as for so many threads, but runs on one, and each task is timed. The tasks of each
parallel phase are then dealt out in their order. All time outside those phases counts as serial.
"""

from __future__ import annotations

import sys

from . import launch, tables

# Each has a frozen core.
JOBS = {
    "waters-6 CCSD(T), fitted": ("waters-6", "2(3)", {"cc_type": "df"}),
    "benzene-1.397 CCSDT": ("benzene-1.397", 3, {}),
}
MANY = 16, 64
SECONDS_PER_PHASE = 1e-5  # assumed, to wake the threads and to wait for them


def table(job: str) -> None:
    case, level, settings = JOBS[job]

    def run(threads: int, **options: bool) -> launch.Figures:
        given = {"route": "exact", "memory": 40 * 10**9, "settings": settings}
        return launch.ours(case, level, threads=threads, **given, **options)[0]

    alone = run(1)["wall"]
    tables.header(
        job, "serial s", "parallel work s", "span s", "forecast s", "speed-up", "by the clock"
    )
    tables.row("1 thread", "", "", "", "", "", f"{alone:.1f} s")
    for threads in 2, *MANY:
        counted = run(threads, census=True)
        serial = counted["wall"] - counted["work"]
        forecast = serial + counted["forecast"] + SECONDS_PER_PHASE * counted["phases"]
        tables.row(
            f"{threads} threads",
            *(
                f"{x:.1f}"
                for x in (serial, counted["work"], counted["span"], forecast, alone / forecast)
            ),
            "" if threads in MANY else f"{run(threads)['wall']:.1f} s",
        )


if __name__ == "__main__":
    for name in JOBS:
        if name.startswith(tuple(sys.argv[1:]) or ""):
            table(name)
