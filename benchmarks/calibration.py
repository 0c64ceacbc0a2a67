"""Are the error bars honest? z = (energy - exact) / error bar over seeds, at default settings."""

from __future__ import annotations

import time

import numpy as np

from diagccmc_core.methods import method_name
from reference_cases import z_scores

from . import tables


def calibrate(problems: list[tuple[str, int]], target_error: float, n_seeds: int) -> None:
    tables.header(
        "case", "target", "seeds", "failed", "rms z", "mean z", "largest z", "CPU s a run"
    )
    for name, level in problems:
        started = time.process_time()
        z = z_scores(name, level, range(1, n_seeds + 1), target_error=target_error)
        tables.row(
            *(f"{name} {method_name(level)}", f"{target_error:g}", n_seeds, np.isnan(z).sum()),
            *(f"{np.sqrt(np.mean(z**2)):.2f}", f"{z.mean():+.2f}", f"{np.abs(z).max():.1f}"),
            f"{(time.process_time() - started) / n_seeds:.1f}",
        )


def default() -> None:
    problems = [("h2o-1.0re", 4), ("h4-square", 4), ("h2o-2.0re", 3), ("n2-minimal", 5)]
    calibrate([*problems, ("bh3p-uhf", 3)], 1e-4, 50)


def tight() -> None:
    calibrate([("h2o-1.0re", 3), ("h2o-1.0re", 4)], 5e-6, 10)


if __name__ == "__main__":
    tables.run_parts(__doc__, [default, tight])
