"""A route's estimate of its memory, beside the growth of a process that runs it."""

from __future__ import annotations

import pickle
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from diagccmc_core import solve
from diagccmc_core.problem.job import Job
from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.routes.exact.route import ExactRoute
from diagccmc_core.routes.hybrid.route import HybridRoute
from models import chain

from . import tables

ROUTES = {"exact": ExactRoute, "hybrid": HybridRoute}
MEMORY = 8 * 10**9


def _bytes(counter: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{counter}:\s*(\d+)", status)[0])


def measure(path: Path, level: int, route: str) -> tuple[float, int]:
    """The estimate, and the growth from before the integrals are read."""
    solve(chain(), "ccsd")  # loads the libraries
    before, problem = _bytes("VmRSS"), pickle.loads(path.read_bytes())
    solve(problem, f"cc({level})", route=route, memory=MEMORY, seed=1)
    growth, job = (
        _bytes("VmHWM") - before,
        Job(problem, Method(level), Options(route=route, memory=MEMORY)),
    )
    return ROUTES[route](job).ledger().peak, growth


def compare(route: str, *runs: tuple[str, int]) -> None:
    # Each run has a new process without Psi4, whose freed memory would hide some of the growth.
    from reference_runs import hamiltonian

    tables.header(f"route {route}", "estimate (MB)", "measured (MB)", "ratio")
    for case, level in runs:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn")) as process,
        ):
            path = Path(folder, "hamiltonian")
            path.write_bytes(pickle.dumps(hamiltonian(case)))
            estimate, growth = process.submit(measure, path, level, route).result()
        sizes = f"{estimate / 1e6:.0f}", f"{growth / 1e6:.0f}", f"{estimate / growth:.2f}"
        tables.row(f"{case} {Method(level).name}", *sizes)


def exact() -> None:
    quadruples = [(case, 4) for case in ("n2-dz", "h2o-dz", "h2o2-c1", "bh3p-uhf")]
    compare("exact", *quadruples, ("n2-tz", 3), ("h2o-dimer", 3), ("h2o-dimer", 2))


def hybrid() -> None:
    compare(
        "hybrid", *((case, 4) for case in ("n2-dz", "bh3p-uhf", "nh3-c1", "n2-tz", "h2o-dimer"))
    )


if __name__ == "__main__":
    tables.run_parts(__doc__, [exact, hybrid])
