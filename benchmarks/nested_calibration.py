"""Is the error bar of CCSDT(Q) with no triples stored honest? z over seeds, at default settings.

A run that finds the target out of reach counts too: its wider bar must hold.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence

import numpy as np

from diagccmc_core import ConvergenceError, Hamiltonian, solve
from reference_cases import CASES
from reference_runs import hamiltonian
from small_cases import SMALL, Small, bent, problem_of

from . import new_molecules, tables
from .cores import on_all_cores
from .hybrid_calibration import require_results, rms

MORE = {
    "ozone": Small("plain", bent("0 1", "O", "O", 1.27, 117), "6-31g", "rhf", 3),
    "HCO": Small("radical", "0 2\nC\nO 1 1.18\nH 1 1.12 2 124.5", "6-31g", "uhf", 3),
    "ZnH2": Small("metal", "Zn 0 0 0\nH 0 0 1.53\nH 0 0 -1.53", "6-31g", "rhf", 3, 9),
}
SHAPING = "n2-dz", "hcn", "nh2-uhf", "ozone", "V", "SH", "CN-", "OF2", "BeS", "CrH"
SHAPING += "BeF", "N2+", "Cu+", "PH", "BF", "HCO", "ZnH2"
NEW = new_molecules.SMALL | new_molecules.LARGE


def problem(case: str) -> Hamiltonian:
    if case in CASES:
        return hamiltonian(case)
    return problem_of((SMALL | NEW | MORE)[case])


def runs_of(case: str) -> np.ndarray:
    """By seed: the miss, that of CCSD(T), the error bar, and whether it has converged."""
    is_large = case in new_molecules.LARGE
    route = {"stored_rank": 3, "seed": 1} if is_large else {"route": "exact"}
    stored = solve(problem(case), "ccsdt(q)", target_error=2e-5, **route).correlation_energy

    def run(seed: int) -> tuple[float, float, float, bool]:
        try:
            x = solve(problem(case), "ccsdt(q)", stored_rank=2, seed=seed)
        except ConvergenceError:
            return np.nan, np.nan, np.nan, False
        misses = x.correlation_energy - stored, x.levels["CCSD(T)"] - stored
        return *misses, x.standard_error, x.converged

    return np.array([run(seed) for seed in range(1, 6 if is_large else 21)]).T


def scores(cases: Sequence[str]) -> list[np.ndarray]:
    """For each case z by seed, and below it that of CCSD(T). The table ends with all of them."""
    tables.header(
        *("case", "converged", "mean bar / µEh", "rms z", "mean z", "largest z", "CCSD(T)'s rms z")
    )
    runs = []
    for case, found in zip(cases, on_all_cores(runs_of, [(x,) for x in cases]), strict=True):
        runs.append(found)
        _row(case, found)
    _row("all", np.hstack(runs))
    require_results([each[0] / each[2] for each in runs])
    return [each[:2] / each[2] for each in runs]


def _row(case: str, found: np.ndarray) -> None:
    (z, control), errors, converged = found[:2] / found[2], found[2], found[3]
    figures = f"{rms(z):.2f}", f"{z.mean():+.2f}", f"{abs(z).max():.1f}", f"{rms(control):.1f}"
    tables.row(case, f"{converged.sum():.0f} of {len(z)}", f"{1e6 * errors.mean():.0f}", *figures)


def _require_honest(z: np.ndarray, control: np.ndarray, largest_mean: float) -> None:
    if rms(z) > 1.3 or abs(z.mean()) > largest_mean or rms(control) <= 1.3:
        sys.exit("Outside the limits.")


def shaping() -> None:
    """Each by itself."""
    for each in scores(SHAPING):
        _require_honest(*each, 0.7)


def new() -> None:
    """All together."""
    _require_honest(*np.hstack(scores(list(NEW))), 0.3)


if __name__ == "__main__":
    tables.run_parts(__doc__, [shaping, new])
