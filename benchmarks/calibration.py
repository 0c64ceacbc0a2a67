"""Are the error bars honest? z = (energy - exact) / error bar over seeds, at default settings."""

from __future__ import annotations

import numpy as np

from diagccmc_core.methods import method_name
from reference_cases import z_scores

from . import tables
from .cores import on_all_cores


def z_score(name: str, level: int, target_error: float, seed: int) -> float:
    return float(z_scores(name, level, [seed], target_error=target_error)[0])


def calibrate(problems: list[tuple[str, int]], target_error: float, n_seeds: int) -> None:
    tables.header("case", "target", "seeds", "not converged", "rms z", "mean z", "largest z")
    for name, level in problems:
        runs = [(name, level, target_error, seed) for seed in range(1, n_seeds + 1)]
        z = np.fromiter(on_all_cores(z_score, runs), float)
        tables.row(
            *(f"{name} {method_name(level)}", f"{target_error:g}", n_seeds, np.isnan(z).sum()),
            *(f"{np.sqrt(np.mean(z**2)):.2f}", f"{z.mean():+.2f}", f"{np.abs(z).max():.1f}"),
        )


def default() -> None:
    problems = [("h2o-1.0re", 4), ("h4-square", 4), ("h2o-2.0re", 3), ("n2-minimal", 5)]
    calibrate([*problems, ("bh3p-uhf", 3)], 1e-4, 50)


def tight() -> None:
    calibrate([("h2o-1.0re", 3), ("h2o-1.0re", 4)], 5e-6, 10)


if __name__ == "__main__":
    tables.run_parts(__doc__, [default, tight])
