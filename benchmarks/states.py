"""Published states, timed on one thread. Name some as `water:3`, or none for all at CCSDT."""

from __future__ import annotations

import sys
import time

import psi4

import diagccmc  # noqa: F401
from state_cases import STATES, reference_of, solved

from . import tables


def main(jobs: list[str]) -> None:
    tables.header(
        *("case", "states", "largest miss / meV", "CPU s", "of the ground state", "a state over it")
    )
    for name, level in (job.split(":") for job in jobs):
        reference = reference_of(name)
        psi4.core.set_memory_bytes(20 * 10**9, quiet=True)
        began = time.process_time()
        result, miss = solved(name, int(level))
        # The ground state comes second, so that its plans are not counted.
        halfway = time.process_time()
        psi4.energy(f"diagccmc-cc({level})", ref_wfn=reference, route="exact")
        whole, ground = halfway - began, time.process_time() - halfway
        tables.row(
            *(f"{name} {result.method}", len(result.roots), f"{1e3 * miss:.1f}", f"{whole:.1f}"),
            *(f"{ground:.1f}", f"{(whole / ground - 1) / len(result.roots):.1f}"),
        )


if __name__ == "__main__":
    main(sys.argv[1:] or [f"{name}:3" for name in STATES])
