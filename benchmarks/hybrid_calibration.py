"""Are the hybrid route's error bars honest? z = (energy - exact) / error bar, over seeds."""

from __future__ import annotations

import sys

import numpy as np

from diagccmc_core import ConvergenceError, solve
from diagccmc_core.problem.method import Method
from reference_cases import CASES
from reference_runs import hamiltonian
from small_cases import SMALL, problem_of

from . import tables
from .launch import name

COLUMNS = ("case", "target", "seeds", "converged", "rms z", "mean z", "largest z")
METALS = ("Sc", 3), ("V", 3), ("V", 4)


def z_scores(
    case: str, level: int | str, exact_level: int | str, target: float, n_seeds: int
) -> np.ndarray:
    """By seed, and their row. NaN for a run that raises or does not converge."""
    problem = hamiltonian(case) if case in CASES else problem_of(SMALL[case])
    z, stored = np.full(n_seeds, np.nan), Method.parse(name(level)).level - 1
    exact = case in CASES and CASES[case].correlation_energy.get(exact_level)
    exact = (
        exact
        or solve(problem, name(exact_level), route="exact", target_error=2e-5).correlation_energy
    )
    for seed in range(1, n_seeds + 1):
        try:
            result = solve(problem, name(level), stored_rank=stored, target_error=target, seed=seed)
        except ConvergenceError:
            continue
        if result.converged:  # then a bar of 0 or NaN is a false claim, and fails every limit
            miss, bar = result.correlation_energy - exact, result.standard_error
            z[seed - 1] = miss / bar if bar > 0 and np.isfinite(miss + bar) else np.inf
    row(f"{case} {name(level).upper()}", f"{target:g}", z)
    return z


def row(case: str, target: str, z: np.ndarray) -> None:
    kept = z[~np.isnan(z)]
    figures = ("",) * 3
    if len(kept):
        figures = f"{rms(kept):.2f}", f"{kept.mean():+.2f}", f"{abs(kept).max():.1f}"
    tables.row(case, target, len(z), len(kept), *figures)


def rms(z: np.ndarray) -> float:
    return float(np.sqrt(z @ z / max(len(z), 1)))


def is_honest(z: np.ndarray) -> bool:
    return rms(z) <= 1.3 and abs(z.mean()) <= 0.5


def require_results(scores: list[np.ndarray]) -> None:
    z = np.concatenate(scores)
    if failed := np.count_nonzero(~np.isfinite(z)):
        sys.exit(f"{failed} of {len(z)} runs raised, did not converge or had no error bar.")


def perturbative(level: str = "3(4)") -> None:
    """The targets are low enough that the rule for stopping plays its part."""
    tables.header(*COLUMNS)
    targets = {
        "h2o-631g": 1e-5,
        "h2o-1.5re": 3e-5,
        "n2-sto3g": 3e-5,
        "hf-dz": 1e-5,
        "nh2-uhf": 1e-5,
    }
    scores = [z_scores(case, level, level, target, 200) for case, target in targets.items()]
    require_results(scores)
    if not all(0.85 <= rms(z) <= 1.15 and abs(z.mean()) < 3 / 200**0.5 for z in scores):
        sys.exit("Outside the limits.")


def with_lambda() -> None:
    perturbative("3(4)_l")


def full() -> None:
    """With 20 seeds, one of eight honest bars would pass an rms of 1.3 in every fifth run."""
    tables.header(*COLUMNS)
    cases = "h2o-1.5re", "nh2-uhf", "hcn", "h2o-dz", "hf-dz", "n2-sto3g", "n2-dz", "h2o2-c1"
    scores = [z_scores(case, 4, 4, 3e-5, 40) for case in cases]
    # The test must be able to fail: CCSDT(Q) is no CCSDTQ.
    control = [z_scores(case, "3(4)", 4, 3e-5, 20) for case in ("h2o-1.5re", "hcn")]
    broken = [z_scores(case, 4, 4, 1e-3, 2) for case in ("h2o-2.0re", "h4-square")]
    require_results(scores + control)
    if not all(map(is_honest, scores)) or any(map(is_honest, control)):
        sys.exit("Outside the limits.")
    if any(rms(z[~np.isnan(z)]) > 1.3 for z in broken):
        sys.exit("A wrong energy was called converged.")


def metals() -> None:
    """Early transition metals, whose series fall slowly, at default settings."""
    tables.header(*COLUMNS)
    scores = [z_scores(case, level, level, 1e-4, 20) for case, level in METALS]
    require_results(scores)
    if not all(map(is_honest, scores)):
        sys.exit("Outside the limits.")


def mixed() -> None:
    """Radicals, ions and metals, at default settings."""
    tables.header(*COLUMNS)
    triples = "Mn", "V+", "Cu+", "CrH", "ZnH+", "CN-", "BeS", "SH", "BeF", "Si"
    scores = [z_scores(case, 3, 3, 1e-4, 5) for case in triples]
    scores += [z_scores(case, 4, 4, 1e-4, 5) for case in ("CrH", "CN-", "BeF", "PH", "N2+")]
    z = np.concatenate(scores)
    row("all", "", z)
    require_results(scores)
    if rms(z) > 1.3:
        sys.exit("Outside the limits.")


if __name__ == "__main__":
    tables.run_parts(__doc__, [perturbative, with_lambda, full, metals, mixed])
