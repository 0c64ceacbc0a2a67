"""Published states. Name some as `water:3`, or `water:3:2` on two threads, or none for CCSDT."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import psi4

import diagccmc  # noqa: F401
from diagccmc_core.states.spectrum import Spectrum
from state_cases import STATES, reference_of, solved

from . import tables
from .job import PROGRESS, Figures, peak_bytes

# In seconds. After a long run, the ground state is not solved again to be timed.
LONGEST, LONG = 1800, 200


def time_searches() -> list[float]:
    """The list that will receive the seconds of each level's search."""
    search, seconds = Spectrum.search, []

    def timed(*arguments: Any) -> Iterator[None]:
        began = time.monotonic()
        yield from search(*arguments)
        seconds.append(time.monotonic() - began)

    Spectrum.search = timed  # type: ignore[method-assign, assignment]
    return seconds


def one_job(name: str, level: str, threads: str = "1") -> Figures:
    psi4.core.set_memory_bytes(4 * 10**9, quiet=True)
    psi4.core.set_num_threads(int(threads), quiet=True)
    reference = reference_of(name)
    PROGRESS.parent.mkdir(exist_ok=True)
    psi4.core.set_output_file(str(output := PROGRESS.with_name(f"{name}{level}.out")), False)
    psi4.core.set_memory_bytes(21 * 10**9, quiet=True)
    searches, began = time_searches(), time.monotonic()
    try:
        result, misses = solved(name, int(level), max_time=LONGEST)
    except (psi4.ValidationError, psi4.ConvergenceError) as error:
        return {"failure": " ".join(str(error).split())}
    wall, peak = time.monotonic() - began, peak_bytes()
    ground = wall - sum(searches)
    if wall < LONG:  # it comes second, so that its plans are not counted
        solution = {"solution": x} if (x := STATES[name].solution) else {}
        psi4.energy(f"diagccmc-cc({level})", ref_wfn=reference, route="exact", **solution)
        ground = time.monotonic() - began - wall
    return result.to_dict() | {
        "missed": [f"{x:.3f}" for x in misses if misses[x] > STATES[name].tolerance],
        "miss": max(misses.values()),
        "wall": wall,
        "ground": ground,
        "bytes": peak,
        "forecast": re.findall(r"Memory +about (\S+ .B)", output.read_text())[0],
    }


def figures_of(job: str) -> Figures:
    words = [sys.executable, "-m", "benchmarks.states", "--one", job]
    return json.loads(subprocess.check_output(words))


def table(jobs: list[str]) -> None:
    tables.header(
        *("case", "states", "largest miss / meV", "not met", "wall s", "ground state s"),
        *("a state over it", "peak GB", "forecast"),
    )
    for job in jobs:
        if failure := (run := figures_of(job)).get("failure"):
            tables.row(job, failure)
            continue
        count, whole, ground = len(run["roots"]), run["wall"], run["ground"]
        tables.row(
            *(f"{job.split(':')[0]} {run['method']}", count, f"{1e3 * run['miss']:.1f}"),
            *(", ".join(run["missed"]), f"{whole:.1f}", f"{ground:.1f}"),
            *(f"{(whole / ground - 1) / count:.1f}", f"{run['bytes'] / 1e9:.1f}", run["forecast"]),
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_job(*sys.argv[2].split(":"))))
    else:
        table(sys.argv[1:] or [f"{name}:3" for name in STATES])
