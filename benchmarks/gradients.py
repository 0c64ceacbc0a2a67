"""Analytic gradients: what they cost beside their energy and differences, and how far they err."""

from __future__ import annotations

import sys

import numpy as np
import psi4

import diagccmc
from diagccmc_core.equations.precision import DENSITY_TOLERANCE
from psi4_session import clean_psi4
from small_cases import SHAPING, UNSEEN, Small, options_of

from . import tables
from .launch import name, ours

# With the target of the gradient.
JOBS = [
    *(
        (case, level, x)
        for case, level in (("methanol-c1", 3), ("nh3-c1", 4))
        for x in (1e-4, 1e-6)
    ),
    *(("n2-tz", 3, 1e-4), ("nh3-c1", "3(4)", 1e-6), ("bh3p-rohf", "3(4)", 1e-6)),
    *(("h2o-dimer", "2(3)", 1e-4), ("benzene", "2(3)", 1e-4), ("benzene", 2, 1e-4)),
]


def cost() -> None:
    """The energy has the tolerance of the gradient's amplitudes."""
    tables.header(
        *("case", "target", "energy, CPU s", "gradient", "ratio"),
        *("energy, MB", "gradient", "ratio"),
    )
    for case, level, target in JOBS:
        (energy,) = ours(case, level, route="exact", target_error=DENSITY_TOLERANCE * target)
        (gradient,) = ours(case, level, driver="gradient", target_error=target)
        seconds, sizes = ([energy[key], gradient[key]] for key in ("cpu", "bytes"))
        tables.row(
            *(f"{case} {name(level).upper()}", f"{target:g}"),
            *(f"{x:.1f}" for x in (*seconds, seconds[1] / seconds[0])),
            *(f"{x / 1e6:.0f}" for x in sizes),
            f"{sizes[1] / sizes[0]:.1f}",
        )


def differences() -> None:
    tables.header("case", "energies", "differences s", "analytic s", "times quicker")
    for case, level in ("methanol-c1", 3), ("nh3-c1", 4):
        slow, quick = (ours(case, level, driver="gradient", dertype=k)[0] for k in (0, 1))
        seconds = f"{slow['cpu']:.0f}", f"{quick['cpu']:.0f}", f"{slow['cpu'] / quick['cpu']:.1f}"
        tables.row(f"{case} {name(level).upper()}", slow["runs"], *seconds)


def miss(case: Small) -> float:
    """At default settings, from the gradient at a far tighter target. NaN if there is none."""
    with clean_psi4(), diagccmc.recording() as results:
        psi4.set_options(options_of(case) | {"d_convergence": 1e-9, "fail_on_maxiter": True})
        psi4.core.set_memory_bytes(4 * 10**9, quiet=True)
        psi4.geometry(case.molecule)
        try:
            reference = psi4.energy("scf", return_wfn=True)[1]
            loose, tight = (
                np.array(psi4.gradient("diagccmc-ccsdt", ref_wfn=reference, target_error=x))
                for x in (1e-4, 1e-9)
            )
        except psi4.ConvergenceError:
            return np.nan
    return float(abs(loose - tight).max()) if len(results) == 2 else np.nan


def error(cases: dict[str, Small] = UNSEEN) -> None:
    tables.header("method", "molecules", "SCF not converged", "median miss", "largest miss")
    molecules = {key: case for key, case in cases.items() if case.molecule.count("\n") > 1}
    found = {key: miss(case) for key, case in molecules.items()}
    lacking = [key for key, x in found.items() if np.isnan(x)]
    misses = {key: x for key, x in found.items() if key not in lacking}
    worst = max(misses, key=misses.__getitem__)
    figures = f"{np.median(list(misses.values())):.1e}", f"{misses[worst]:.1e} ({worst})"
    tables.row("CCSDT", len(misses), ", ".join(lacking), *figures)
    if misses[worst] > 3e-7:
        sys.exit("Outside the limits.")


def shaping() -> None:
    error(SHAPING)


if __name__ == "__main__":
    tables.run_parts(__doc__, [cost, differences, error, shaping])
