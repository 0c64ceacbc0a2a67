"""Are the error bars honest? z = (energy - exact) / error bar over many seeds, at default settings."""

from __future__ import annotations

import argparse
import sys
import time

import numpy as np

from diagccmc_core.methods import method_name
from reference_cases import z_scores

from . import tables

# Case, level, target error and number of seeds.
DEFAULT = [
    ("h2o-1.0re", 4, 1e-4, 50),
    ("h4-square", 4, 1e-4, 50),
    ("h2o-2.0re", 3, 1e-4, 50),
    ("n2-minimal", 5, 1e-4, 50),
    ("bh3p-uhf", 3, 1e-4, 50),
]
TIGHT = [("h2o-1.0re", 3, 5e-6, 10), ("h2o-1.0re", 4, 5e-6, 10)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=["default", "tight", "all"], default="all")
    parser.add_argument("--first-seed", type=int, default=1)
    arguments = parser.parse_args()
    runs = {"default": DEFAULT, "tight": TIGHT, "all": DEFAULT + TIGHT}[arguments.part]
    tables.header(
        "case", "target", "seeds", "rms z", "mean z", "largest z", "CPU s a run", "passes"
    )
    failures = 0
    for name, level, target, count in runs:
        started = time.process_time()
        seeds = range(arguments.first_seed, arguments.first_seed + count)
        z = z_scores(name, level, seeds, target_error=target)
        rms, largest = np.sqrt(np.mean(z**2)), np.abs(z).max()
        if target < 1e-4:
            passes = abs(z.mean()) <= 1
        else:
            passes = 0.7 <= rms <= 1.3 and abs(z.mean()) <= 0.5 and largest <= 4.5
        failures += not passes
        tables.row(
            f"{name} {method_name(level)}",
            f"{target:g}",
            count,
            f"{rms:.2f}",
            f"{z.mean():+.2f}",
            f"{largest:.1f}",
            f"{(time.process_time() - started) / count:.1f}",
            "yes" if passes else "NO",
        )
    return failures


if __name__ == "__main__":
    sys.exit(main())
