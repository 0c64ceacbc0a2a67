"""Analytic gradients: what they cost beside their energy and differences, and how far they err."""

from __future__ import annotations

import sys

import numpy as np
import psi4

import diagccmc
from diagccmc_core.equations.demand import DENSITY_TOLERANCE
from diagccmc_core.problem.options import Options
from diagccmc_psi4.derivatives import fit_for_gradient
from diagccmc_psi4.request import Purpose
from psi4_session import clean_psi4
from small_cases import SHAPING, UNSEEN, Small, options_of

from . import tables
from .launch import name, ours

JOBS = [
    *(
        ("methanol-c1", 3),
        ("nh3-c1", 4),
        ("methanol-c1", "3(4)"),
        ("n2-tz", 3),
        ("bh3p-rohf", "3(4)"),
    ),
    *(("benzene", "2(3)"), ("h2o-dimer", "2(3)"), ("benzene", 2)),
]
# That of an energy with the tolerance of a gradient's amplitudes.
TARGET = DENSITY_TOLERANCE * fit_for_gradient(Options(), Purpose()).target_error


def cost() -> None:
    tables.header("case", "energy s", "gradient s", "ratio", "energy MB", "gradient MB", "ratio")
    for case, level in JOBS:
        runs = (
            ours(case, level, route="exact", target_error=TARGET),
            ours(case, level, driver="gradient"),
        )
        seconds, sizes = ([run[0][key] for run in runs] for key in ("cpu", "bytes"))
        tables.row(
            f"{case} {name(level).upper()}",
            *(f"{x:.1f}" for x in (*seconds, seconds[1] / seconds[0])),
            *(f"{x / 1e6:.0f}" for x in sizes),
            f"{sizes[1] / sizes[0]:.1f}",
        )


def differences() -> None:
    tables.header("case", "energies", "differences s", "analytic s", "times quicker")
    for case, level in JOBS[:2]:
        slow, quick = (ours(case, level, driver="gradient", dertype=k)[0] for k in (0, 1))
        seconds = f"{slow['cpu']:.0f}", f"{quick['cpu']:.0f}", f"{slow['cpu'] / quick['cpu']:.1f}"
        tables.row(f"{case} {name(level).upper()}", slow["runs"], *seconds)


def miss(case: Small, method: str) -> float:
    """At default settings, from the gradient at a far tighter target. NaN if there is none."""
    with clean_psi4(), diagccmc.recording() as results:
        psi4.set_options(options_of(case) | {"d_convergence": 1e-9, "fail_on_maxiter": True})
        psi4.geometry(case.molecule)
        try:
            reference = psi4.energy("scf", return_wfn=True)[1]
            loose, tight = (
                np.array(psi4.gradient(f"diagccmc-{method}", ref_wfn=reference, target_error=x))
                for x in (1e-4, 1e-9)
            )
        except psi4.ConvergenceError:
            return np.nan
    return float(abs(loose - tight).max()) if len(results) == 2 else np.nan


def error(cases: dict[str, Small] = UNSEEN) -> None:
    tables.header("method", "molecules", "without a gradient", "median miss", "largest miss")
    molecules = {key: case for key, case in cases.items() if case.molecule.count("\n") > 1}
    for method in "ccsdt", "ccsdt(q)":
        found = {key: miss(case, method) for key, case in molecules.items()}
        lacking = [key for key, x in found.items() if np.isnan(x)]
        misses = {key: x for key, x in found.items() if key not in lacking}
        worst = max(misses, key=misses.__getitem__)
        figures = f"{np.median(list(misses.values())):.1e}", f"{misses[worst]:.1e} ({worst})"
        tables.row(method.upper(), len(misses), ", ".join(lacking), *figures)
        if misses[worst] > 3e-7:
            sys.exit("Outside the limits.")


def shaping() -> None:
    error(SHAPING)


if __name__ == "__main__":
    tables.run_parts(__doc__, [cost, differences, error, shaping])
