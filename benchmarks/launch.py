"""Timed jobs, ours and PySCF's, each in a process of its own with one BLAS thread."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

from diagccmc_core.problem.method import Method
from reference_cases import CASES
from reference_runs import scf

from .job import Figures

ROOT = Path(__file__).parents[1]
PEER = ROOT / "build" / "pyscf"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TBLIS_NUM_THREADS"), "1")


def name(level: int | str) -> str:
    """For a key of `Case.correlation_energy`, such as 3 or '3(4)', or for '3(4)_l'."""
    if isinstance(level, int):
        return Method(level).name.lower()
    return Method(int(level[0]) + 1, perturbative=True).name.lower() + level.partition(")")[2]


def launch(command: list[Any], program: str, **arguments: Any) -> list[Figures]:
    """The figures of each process, or none if it has run into its `cpu_limit`."""
    words = [*map(str, command), "-m", "benchmarks.job", program, json.dumps(arguments)]
    # That variable can hold OpenBLAS to half of its rate.
    environment = {x: y for x, y in os.environ.items() if x != "OPENBLAS_CORETYPE"} | ONE_THREAD
    if arguments.get("census"):  # Psi4 is told of the threads too, and must not get them
        environment["OMP_THREAD_LIMIT"] = "1"
    done = subprocess.run(words, cwd=ROOT, env=environment, text=True, stdout=subprocess.PIPE)
    if done.returncode != -signal.SIGPROF:
        done.check_returncode()
    return [json.loads(line) for line in done.stdout.splitlines()]


def ours(case: str, level: int | str, ranks: int = 1, **options: Any) -> list[Figures]:
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return launch([*mpiexec, sys.executable], "diagccmc", case=case, method=name(level), **options)


@cache
def peer_python() -> Path:
    python = PEER / "bin" / "python"
    if not python.exists():
        subprocess.check_call([sys.executable, "-m", "venv", PEER])
    subprocess.check_call([python, "-m", "pip", "install", "--quiet", "pyscf>=2.15", "pytblis"])
    return python


@cache
def best_sgemm_rate() -> float:
    """Of Psi4's BLAS, and of the OpenBLAS that comes with NumPy from PyPI."""
    return max(launch([each], "sgemm")[0]["rate"] for each in (sys.executable, peer_python()))


def share_of_sgemm(figures: Figures) -> str:
    """For a run with `census`: its products, over all of its time."""
    return f"{figures['multiply_adds'] / figures['cpu'] / best_sgemm_rate():.2f}"


def theirs(case: str, level: int | str, conv_tol: float, **options: Any) -> Figures:
    """Empty if it has run into a `cpu_limit`."""
    molecule = scf(case).molecule()
    atoms = [
        (molecule.symbol(k), (molecule.x(k), molecule.y(k), molecule.z(k)))
        for k in range(molecule.natom())
    ]
    state = {"charge": molecule.molecular_charge(), "spin": molecule.multiplicity() - 1}
    described = {"atom": atoms, "basis": CASES[case].options["basis"], **state}
    settings = {"frozen": scf(case).frzcpi().sum(), "method": name(level), "conv_tol": conv_tol}
    return [*launch([peer_python()], "pyscf", molecule=described, **settings, **options), {}][0]


def miss(case: str, level: int | str, figures: Figures) -> str:
    """In microhartree, with the error bar."""
    difference = figures["correlation_energy"] - CASES[case].correlation_energy[level]
    error = figures.get("standard_error")
    return f"{1e6 * difference:+.0f} ± {1e6 * error:.0f}" if error else f"{1e6 * difference:+.1f}"
