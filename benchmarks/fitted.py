"""Large jobs with `cc_type df`: their time, and the peak of the process after the SCF."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from reference_cases import CASES

from . import tables
from .job import peak_bytes

FOLDER = Path(__file__).parents[1] / "build" / "fitted"
# From SUSYUSTC/stc_qc_paper@b5cd32b, run/xyz/benchmarking/Indolizine.xyz. It has no symmetry.
INDOLIZINE = """
    N 0.25954924 0.67844717 -0.00001226
    C 0.27605147 -0.73745217 -0.00002112
    C 1.55299166 1.14272567 -0.00000532
    C 1.61648139 -1.13176900 -0.00001434
    C -0.92194291 1.38367688 -0.00001186
    C -0.96932821 -1.41612712 -0.00003094
    C 2.40210002 0.04322047 -0.00001962
    C -2.11608383 0.72072792 -0.00002172
    C -2.14691850 -0.70828003 -0.00003188
    H 1.76216029 2.20948706 0.00000407
    H 1.96841843 -2.16066852 -0.00001408
    H -0.83116170 2.47073236 -0.00000338
    H -0.96221303 -2.50772980 -0.00003632
    H 3.48954765 0.09439222 -0.00002406
    H -3.04176685 1.29776080 -0.00002118
    H -3.10620076 -1.22889791 -0.00003924
    symmetry c1
"""
INDOLIZINE_CORRELATION = -1.5705078355  # of CCSD(T) with exact integrals, from the same source


class Job(NamedTuple):
    molecule: str
    basis: str
    method: str = "ccsd(t)"
    threads: int = 2
    steps: int | None = None  # after which it is stopped
    published: float | None = None


JOBS = {
    "methanol": Job(CASES["methanol-c1"].molecule, "cc-pvqz"),
    "benzene": Job(CASES["benzene-1.397"].molecule, "cc-pvtz"),
    "indolizine-begun": Job(INDOLIZINE, "cc-pvtz", "ccsd", steps=3),
    "indolizine": Job(INDOLIZINE, "cc-pvtz", threads=1, published=INDOLIZINE_CORRELATION),
}


def saved_scf(name: str) -> Path:
    return FOLDER / f"{name.partition('-')[0]}.npy"


def one_job(name: str, stage: str) -> dict[str, float]:
    import psi4

    (molecule, basis, method, threads, steps, _), saved = JOBS[name], str(saved_scf(name))
    psi4.core.set_output_file(str(output := FOLDER / f"{name}-{stage}.out"), False)
    psi4.core.set_num_threads(threads, quiet=True)
    psi4.core.set_memory_bytes(12 * 10**9, quiet=True)
    psi4.set_options({"basis": basis, "freeze_core": True, "cc_type": "df", "scf_type": "df"})
    if stage == "scf":
        psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1].to_file(saved)
        return {}
    import diagccmc  # noqa: F401
    from diagccmc_core.routes.exact.route import ExactRoute

    if steps:
        status = ExactRoute.status
        ExactRoute.status = lambda x: status(x)._replace(steps_left=max(steps - len(x.trace), 0))
        warnings.simplefilter("ignore")
    reference, began = psi4.core.Wavefunction.from_file(saved), time.monotonic()
    before, given = peak_bytes(), {"ref_wfn": reference, "molecule": reference.molecule()}
    energy = psi4.energy(f"diagccmc-{method}", route="exact", **given) - reference.energy()
    size, unit = re.findall(r"Memory +about (\S+) (.B)", output.read_text())[0]
    figures = {"wall": time.monotonic() - began, "bytes": peak_bytes(), "before": before}
    return figures | {"energy": energy, "forecast": float(size) * (1e9 if unit == "GB" else 1e6)}


def launch(name: str, stage: str) -> dict[str, float]:
    words = [sys.executable, "-m", "benchmarks.fitted", "--stage", stage, name]
    return json.loads(subprocess.check_output(words, text=True))


def table(names: list[str]) -> None:
    tables.header(
        "job",
        "threads",
        "correlation energy",
        "less exact / mEh",
        "wall s",
        "peak GB",
        "forecast / growth",
    )
    for name in names:
        if not saved_scf(name).exists():
            launch(name, "scf")
        run, job = launch(name, "cc"), JOBS[name]
        miss = f"{1e3 * (run['energy'] - job.published):+.2f}" if job.published else ""
        tables.row(
            *(f"{name}, {job.basis}, {job.method.upper()}", job.threads),
            *(f"{run['energy']:.7f}", miss, f"{run['wall']:.0f}"),
            f"{run['bytes'] / 1e9:.2f}",
            f"{run['forecast'] / (run['bytes'] - run['before']):.2f}",
        )


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    if sys.argv[1:2] == ["--stage"]:
        print(json.dumps(one_job(sys.argv[3], sys.argv[2])))
    else:
        table(sys.argv[1:] or list(JOBS))
