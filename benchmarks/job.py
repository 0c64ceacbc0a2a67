"""One timed calculation in a process of its own, from a finished SCF. It prints one line of JSON.

This file also runs in PySCF's environment, so it imports each program only when asked to.
"""

from __future__ import annotations

import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
PROGRESS = Path(__file__).parents[1] / "build" / "job.out"  # Psi4's output for our latest job


def diagccmc(case: str, method: str, threads: int = 1, **options: Any) -> Callable[[], Figures]:
    import psi4

    import diagccmc
    from diagccmc_core.team import current_team
    from reference_cases import CASES
    from reference_runs import scf

    reference, halfway = scf(case), _end_of_lower_ranks()
    PROGRESS.parent.mkdir(exist_ok=True)
    psi4.core.set_output_file(str(PROGRESS), False)
    psi4.core.set_num_threads(threads, quiet=True)
    psi4.core.set_memory_bytes(options.pop("memory", 12 * 10**9), quiet=True)

    def gradient() -> Figures:
        psi4.set_options(CASES[case].options)  # for the SCFs of differences
        with diagccmc.recording() as results:
            psi4.gradient(name, molecule=reference.molecule(), ref_wfn=reference, **options)
        return {"runs": len(results)}

    def calculate() -> Figures:
        result = psi4.energy(name, ref_wfn=reference, return_wfn=True, **options)[1].diagccmc
        figures = {"bytes_sent": current_team().bytes_sent}
        if halfway:
            figures["top_rank_cpu"], figures["lower_bytes"] = (
                time.process_time() - halfway[0],
                halfway[1],
            )
            figures["samples"] = int(result.trace["attempts"].sum())
        if result.route == "sampled":
            figures["top_rank_held"] = result._cluster.amplitudes[-1].size
        return result.to_dict() | figures

    name = f"diagccmc-{method}"
    return gradient if options.pop("driver", "") == "gradient" else calculate


def _end_of_lower_ranks() -> list[float]:
    """It receives the CPU time and the peak memory, once the exact ranks are solved."""
    from diagccmc_core.equations.ladder import Ladder

    figures, climb = [], Ladder.climb

    def noting(self: Ladder) -> Iterator[None]:
        yield from climb(self)
        figures[:] = time.process_time(), peak_bytes()

    Ladder.climb = noting
    return figures


def pyscf(molecule: Figures, frozen: int, method: str, conv_tol: float) -> Callable[[], Figures]:
    from pyscf import gto
    from pyscf.cc import rccsdt_highm, rccsdtq_highm, uccsdt_highm

    reference = gto.M(**molecule, unit="bohr", verbose=0, max_memory=16000).HF().run()

    def converged() -> Any:
        kind = uccsdt_highm.UCCSDT if molecule["spin"] else rccsdt_highm.RCCSDT
        solver = (rccsdtq_highm.RCCSDTQ if method == "ccsdtq" else kind)(reference, frozen=frozen)
        solver.set_einsum_backend("pytblis")
        # Left at its default, the test on the amplitudes would ask for many more iterations.
        return solver.run(conv_tol=conv_tol, conv_tol_normt=1)

    def calculate() -> Figures:
        solver = converged()
        return {"correlation_energy": float(solver.e_corr), "converged": bool(solver.converged)}

    if method == "ccsdt(q)":  # only the correction is timed
        solver = converged()
        return lambda: {"correlation_energy": float(solver.e_corr + solver.ccsdt_q()[-1])}
    return calculate


def peak_bytes() -> int:
    """Of the whole process. Unlike getrusage, this does not inherit the parent's peak."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    calculation = {"diagccmc": diagccmc, "pyscf": pyscf}[sys.argv[1]](**json.loads(sys.argv[2]))
    cpu, wall = time.process_time(), time.monotonic()
    figures = calculation()
    cpu, wall = time.process_time() - cpu, time.monotonic() - wall
    # One write, so that the lines of several ranks do not mix.
    sys.stdout.write(json.dumps(figures | {"cpu": cpu, "wall": wall, "bytes": peak_bytes()}) + "\n")
