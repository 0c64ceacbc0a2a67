"""One timed calculation in a process of its own, from a finished SCF. It prints one line of JSON.

This file also runs in PySCF's environment, so it imports each program only when asked to.
"""

from __future__ import annotations

import json
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
PROGRESS = Path(__file__).parents[1] / "build" / "job.out"  # Psi4's output for our latest job


def _prepared(case: str, threads: int, memory: int, settings: Figures) -> Any:
    """The SCF, with Psi4 set up for what follows."""
    import psi4

    from reference_cases import CASES
    from reference_runs import scf

    psi4.core.set_memory_bytes(memory, quiet=True)
    reference = scf(case)
    PROGRESS.parent.mkdir(exist_ok=True)
    psi4.core.set_output_file(str(PROGRESS), False)
    psi4.core.set_num_threads(threads, quiet=True)
    psi4.core.set_memory_bytes(memory, quiet=True)
    psi4.set_options(CASES[case].options | settings)
    return reference


def psi4(case: str, method: str, settings: Figures) -> Callable[[], Figures]:
    import psi4

    reference = _prepared(case, 1, 12 * 10**9, settings)
    if settings.get("cc_type") == "df":
        # These modules take no symmetry, and fnocc reads the integrals of a fitted SCF from disk.
        is_fnocc = settings["qc_module"] == "fnocc"
        psi4.set_options({"scf_type": "disk_df" if is_fnocc else "pk", "df_ints_io": "save"})
        (molecule := reference.molecule().clone()).reset_point_group("c1")
        reference = psi4.energy("scf", molecule=molecule, return_wfn=True)[1]

    def calculate() -> Figures:
        psi4.energy(method, ref_wfn=reference, molecule=reference.molecule())
        return {"correlation_energy": psi4.variable(f"{method} correlation energy")}

    return calculate


def diagccmc(case: str, method: str, threads: int = 1, **options: Any) -> Callable[[], Figures]:
    """With `census`, the threads are only counted: see threads.py."""
    import psi4

    import diagccmc
    from diagccmc_core import kernel
    from diagccmc_core.team import current_team
    from diagccmc_psi4.request.options import _FROM_PSI4

    options.setdefault("corrections", False)  # no peer sums them
    is_counted, memory = options.pop("census", False), options.pop("memory", 12 * 10**9)
    reference = _prepared(case, 1 if is_counted else threads, memory, options.pop("settings", {}))
    halfway = _end_of_lower_ranks()
    if is_counted:
        census = kernel.dense().census()
        psi4.core.get_num_threads = _FROM_PSI4["threads"] = lambda: threads

    def gradient() -> Figures:
        with diagccmc.recording() as results:
            psi4.gradient(name, molecule=reference.molecule(), ref_wfn=reference, **options)
        return {"runs": len(results)}

    def calculate() -> Figures:
        if is_counted:
            census.is_on = True
        result = psi4.energy(name, ref_wfn=reference, return_wfn=True, **options)[1].diagccmc
        figures = {"bytes_sent": current_team().bytes_sent}
        if is_counted:
            counts = "work", "span", "forecast", "phases", "multiply_adds"
            figures |= {each: getattr(census, each) for each in counts}
        if halfway:
            figures["top_rank_cpu"], figures["lower_bytes"] = (
                time.process_time() - halfway[0],
                halfway[1],
            )
            figures["lower_cpu"] = halfway[2]
            figures["samples"] = int(result.trace["attempts"].sum())
        if result.route == "sampled":
            figures["top_rank_held"] = result._cluster.amplitudes[-1].size
        return result.to_dict() | figures

    name = f"diagccmc-{method}"
    return gradient if options.pop("driver", "") == "gradient" else calculate


def _end_of_lower_ranks() -> list[float]:
    """Once the exact ranks are solved, it receives the CPU time, peak memory and their own time."""
    from diagccmc_core.equations.ladder import Ladder

    figures, climb = [], Ladder.climb

    def noting(self: Ladder) -> Iterator[None]:
        began = time.process_time()
        yield from climb(self)
        figures[:] = time.process_time(), peak_bytes(), time.process_time() - began

    Ladder.climb = noting
    return figures


def pyscf(
    molecule: Figures, frozen: int, method: str, conv_tol: float, auxiliary: str = ""
) -> Callable[[], Figures]:
    from pyscf import df, gto
    from pyscf.cc import ccsd, dfccsd, rccsdt_highm, rccsdtq_highm, uccsdt_highm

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

    def with_triples() -> Figures:
        solver = (dfccsd.RCCSD if auxiliary else ccsd.CCSD)(reference, frozen=frozen)
        if auxiliary:
            solver.with_df = df.DF(reference.mol, auxiliary)
        integrals = solver.set(conv_tol=conv_tol, conv_tol_normt=1).ao2mo()
        energy = solver.kernel(eris=integrals)[0] + solver.ccsd_t(eris=integrals)
        return {"correlation_energy": float(energy)}

    if method == "ccsd(t)":
        return with_triples
    if method == "ccsdt(q)":  # only the correction is timed
        solver = converged()
        return lambda: {"correlation_energy": float(solver.e_corr + solver.ccsdt_q()[-1])}
    return calculate


def sgemm() -> Callable[[], Figures]:
    """The best rate of this NumPy's BLAS, in multiply-adds a second."""
    import timeit

    import numpy as np

    a = np.ones((3000, 3000), np.float32)
    b = a.copy()
    return lambda: {"rate": len(a) ** 3 / min(timeit.repeat(lambda: a @ b, number=1, repeat=8))}


def peak_bytes() -> int:
    """Of the whole process. Unlike getrusage, this does not inherit the parent's peak."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    programs, arguments = (diagccmc, psi4, pyscf, sgemm), json.loads(sys.argv[2])
    cpu_limit = arguments.pop("cpu_limit", 0)
    calculation = {each.__name__: each for each in programs}[sys.argv[1]](**arguments)
    Path("/proc/self/clear_refs").write_text("5")  # the peak is that after the SCF
    before = peak_bytes()
    signal.setitimer(signal.ITIMER_PROF, cpu_limit)  # its signal ends the process
    cpu, wall = time.process_time(), time.monotonic()
    figures = calculation()
    cpu, wall = time.process_time() - cpu, time.monotonic() - wall
    # One write, so that the lines of several ranks do not mix.
    figures |= {"cpu": cpu, "wall": wall, "bytes": peak_bytes(), "grown": peak_bytes() - before}
    sys.stdout.write(json.dumps(figures) + "\n")
