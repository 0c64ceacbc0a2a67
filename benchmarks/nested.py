"""Two ranks drawn, beside published energies, on two threads: name some of `LARGE`, or none.

`benzene:3` runs that job with stored_rank 3, and `benzene::600` stops it after 600 s, not an hour.
"""

from __future__ import annotations

import json
import re
import subprocess
import sys
import time

import psi4

from diagccmc_core.problem.method import Method

from . import tables
from .job import Figures, peak_bytes
from .large_cases import FOLDER, LARGE, options_of, path_of


def one_job(name: str, stored_rank: str = "", max_time: str = "3600") -> Figures:
    import diagccmc  # noqa: F401

    case = LARGE[name]
    psi4.core.set_output_file(str(output := FOLDER / f"{name}{stored_rank}.out"), False)
    psi4.core.set_num_threads(2, quiet=True)
    psi4.core.set_memory_bytes(20 * 10**9, quiet=True)
    psi4.set_options(options_of(name))
    reference, began = psi4.core.Wavefunction.from_file(str(path_of(name))), time.monotonic()
    result = psi4.energy(
        f"diagccmc-{case.method}",
        ref_wfn=reference,
        molecule=reference.molecule(),
        stored_rank=stored_rank or Method.parse(case.method).level - 2,
        target_error=case.target,
        max_time=max_time,
        seed=1,
        return_wfn=True,
    )[1].diagccmc
    forecast = re.findall(r"Memory +about (\S+ .B)", output.read_text())[0]
    figures = {"wall": time.monotonic() - began, "bytes": peak_bytes(), "forecast": forecast}
    return result.to_dict() | figures


def table(jobs: list[str]) -> None:
    tables.header(
        *("job", "total energy", "less CCSD(T) / mEh", "miss / µEh", "converged"),
        *("wall s", "peak GB", "forecast"),
    )
    for job in jobs:
        if not path_of(name := job.split(":")[0]).exists():
            subprocess.check_call([sys.executable, "-m", "benchmarks.large_cases", name])
        words = [sys.executable, "-m", "benchmarks.nested", "--one", job]
        run, published = json.loads(subprocess.check_output(words)), LARGE[name].published
        energy, error = run["total_energy"], run["standard_error"]
        beyond = run["correlation_energy"] - run["levels"]["CCSD(T)"]
        tables.row(
            *(f"{job} {run['method']}", f"{energy:.6f}", f"{1e3 * beyond:.3f} ± {1e3 * error:.3f}"),
            f"{1e6 * (energy - published):+.0f}",
            *("yes" if run["converged"] else "no", f"{run['wall']:.0f}"),
            *(f"{run['bytes'] / 1e9:.1f}", run["forecast"]),
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_job(*sys.argv[2].split(":"))))
    else:
        table(sys.argv[1:] or [*LARGE, "benzene:3"])
