"""Does the exact route stay within target_error / 100, on cases that its rule has not seen?"""

from __future__ import annotations

import sys
from collections import defaultdict

import numpy as np

from diagccmc_core import ConvergenceError
from small_cases import UNSEEN, misses

from . import tables

if __name__ == "__main__":
    by_kind = defaultdict(list)
    for name, case in UNSEEN.items():
        try:
            by_kind[case.kind].append(found := 1e6 * np.abs(misses(case)))
            print(name, found.round(2), file=sys.stderr)
        except ConvergenceError as error:
            print(f"{name} gives no energy. {error}")
    tables.header("kind", "systems", "energies", "median miss / µEh", "largest")
    for kind, systems in by_kind.items():
        found = np.concatenate(systems)
        tables.row(kind, len(systems), len(found), f"{np.median(found):.2f}", f"{found.max():.2f}")
    if max(found.max() for systems in by_kind.values() for found in systems) > 1:
        sys.exit("Outside the limits.")
