"""Are the error bars honest? z = (energy - exact) / error bar over seeds, at default settings."""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np

from diagccmc_core import ConvergenceError
from diagccmc_core.problem.method import Method
from reference_runs import z_scores

from . import tables
from .cores import on_all_cores


def z_score(name: str, level: int, target_error: float, seed: int) -> float:
    """NaN, which fails every limit, for a run that raises or does not converge."""
    try:
        return float(z_scores(name, level, [seed], target_error=target_error)[0])
    except ConvergenceError:
        return np.nan


def is_honest(z: np.ndarray) -> bool:
    return bool(
        0.7 <= np.sqrt(np.mean(z**2)) <= 1.3 and abs(z.mean()) <= 0.5 and abs(z).max() <= 4.5
    )


def is_unbiased(z: np.ndarray) -> bool:
    return bool(abs(z.mean()) <= 1)


def calibrate(
    problems: list[tuple[str, int]],
    target_error: float,
    n_seeds: int,
    passes: Callable[[np.ndarray], bool],
) -> None:
    tables.header("case", "target", "seeds", "not converged", "rms z", "mean z", "largest z")
    failed = []
    for name, level in problems:
        case = f"{name} {Method(level).name}"
        runs = [(name, level, target_error, seed) for seed in range(1, n_seeds + 1)]
        z = np.fromiter(on_all_cores(z_score, runs), float)
        tables.row(
            *(case, f"{target_error:g}", n_seeds, np.isnan(z).sum()),
            *(f"{np.sqrt(np.mean(z**2)):.2f}", f"{z.mean():+.2f}", f"{np.abs(z).max():.1f}"),
        )
        if not passes(z):
            failed.append(case)
    if failed:
        sys.exit(f"Outside the limits: {', '.join(failed)}.")


def default() -> None:
    problems = [("h2o-1.0re", 4), ("h4-square", 4), ("h2o-2.0re", 3), ("n2-minimal", 5)]
    calibrate([*problems, ("bh3p-uhf", 3)], 1e-4, 50, is_honest)


def tight() -> None:
    calibrate([("h2o-1.0re", 3), ("h2o-1.0re", 4)], 5e-6, 10, is_unbiased)


if __name__ == "__main__":
    tables.run_parts(__doc__, [default, tight])
