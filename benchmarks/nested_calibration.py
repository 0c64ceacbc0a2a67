"""Is the error bar of CCSDT(Q) with no triples stored honest? z over 20 seeds, at default settings.

A run that finds the target out of reach counts too: its wider bar must hold.
"""

from __future__ import annotations

import sys

import numpy as np

from diagccmc_core import ConvergenceError, Hamiltonian, solve
from reference_cases import CASES
from reference_runs import hamiltonian
from small_cases import SMALL, Small, bent, problem_of

from . import tables
from .cores import on_all_cores
from .hybrid_calibration import require_results, rms

OZONE = Small("plain", bent("0 1", "O", "O", 1.27, 117), "6-31g", "rhf", 3)
SHAPING = "n2-dz", "hcn", "nh2-uhf", "ozone", "V", "SH", "CN-", "OF2", "BeS", "CrH"
UNSEEN = "BeF", "N2+", "Cu+", "PH", "BF"  # chosen once the rule for the bar was fixed
SEEDS = range(1, 21)


def problem(case: str) -> Hamiltonian:
    if case in CASES:
        return hamiltonian(case)
    return problem_of(OZONE if case == "ozone" else SMALL[case])


def runs_of(case: str) -> np.ndarray:
    """By seed: the miss, that of CCSD(T), the error bar, and whether it has converged."""
    exact = solve(problem(case), "ccsdt(q)", route="exact", target_error=2e-5).correlation_energy

    def run(seed: int) -> tuple[float, float, float, bool]:
        try:
            x = solve(problem(case), "ccsdt(q)", stored_rank=2, seed=seed)
        except ConvergenceError:
            return np.nan, np.nan, np.nan, False
        misses = x.correlation_energy - exact, x.levels["CCSD(T)"] - exact
        return *misses, x.standard_error, x.converged

    return np.array([run(seed) for seed in SEEDS]).T


def is_honest(z: np.ndarray) -> bool:
    return rms(z) <= 1.3 and abs(z.mean()) <= 0.7


def main(cases: list[str]) -> None:
    tables.header(
        *("case", "converged", "mean bar / µEh", "rms z", "mean z", "largest z", "CCSD(T)'s rms z")
    )
    passed, scores = True, []
    for case, found in zip(cases, on_all_cores(runs_of, [(x,) for x in cases]), strict=True):
        (z, control), errors, converged = found[:2] / found[2], found[2], found[3]
        figures = f"{rms(z):.2f}", f"{z.mean():+.2f}", f"{abs(z).max():.1f}", f"{rms(control):.1f}"
        tables.row(case, int(converged.sum()), f"{1e6 * errors.mean():.0f}", *figures)
        passed &= is_honest(z) and not is_honest(control)
        scores.append(z)
    require_results(scores)
    if not passed:
        sys.exit("Outside the limits.")


if __name__ == "__main__":
    main(sys.argv[1:] or [*SHAPING, *UNSEEN])
