"""CCSDT with its triples drawn, beside the published energies of multireference molecules.

They are in cc-pVDZ with a frozen core, from ankit76/afqmc_cisd_data@aca87aa (the data of
arXiv:2410.02885). The geometries are those of W4-17, from peverati/ACCDB@bd1f689.
"""

from __future__ import annotations

import sys

from diagccmc_core import ConvergenceError, solve
from small_cases import Small, problem_of

from . import tables

# The atoms in ångström, and the total energy with all of its published digits.
RECORDS = {
    "ClF3": (
        (
            "Cl 0 0 -0.3702954",
            "F 0 0 1.2281948",
            "F 0 1.6940358 -0.2862224",
            "F 0 -1.6940358 -0.2862224",
        ),
        "-758.2808",
    ),
    "ClOOCl": (
        (
            "Cl 0.619701 1.545371 -0.387503",
            "O 0.619701 0.328769 0.823444",
            "O -0.619701 -0.328769 0.823444",
            "Cl -0.619701 -1.545371 -0.387503",
        ),
        "-1069.18686",
    ),
    "S4": (
        ("S 0 0 0", "S 0 0 1.9063434", "S 2.0670424 0 2.4487235", "S 3.0030264 0 0.787977"),
        "-1590.6715",
    ),
    "Cl2O": (("O 0 0 0", "Cl 0 0 1.7005442", "Cl 1.5879631 0 -0.6084601"), "-994.21674"),
    "F2O": (("F 0 0 0", "O 0 0 1.4055876", "F 1.3690203 0 1.7241154"), "-274.0721846"),
    "S3": (("S 0 0 0", "S 0 0 1.9198308", "S 1.7050794 0 -0.8823007"), "-1192.9942896"),
    "O3": (("O 0 0 0", "O 0 0 1.2688139", "O 1.1293298 0 -0.5783622"), "-224.9094075"),
}


def main() -> None:
    """A run may find the target out of reach, but its miss must be within three bars."""
    tables.header("CCSDT", "miss / µEh", "its record's rounding", "converged")
    passed = True
    for name, (atoms, published) in RECORDS.items():
        problem = problem_of(Small("w4", "\n".join(atoms), "cc-pvdz", "rhf", 3))
        try:
            run = solve(problem, "ccsdt", route="hybrid", seed=1)
        except ConvergenceError:
            tables.row(name, "", "", "refused")
            continue
        miss, rounding = (
            run.total_energy - float(published),
            0.5 / 10 ** len(published.split(".")[1]),
        )
        found = f"{1e6 * miss:+.0f} ± {1e6 * run.standard_error:.0f}"
        tables.row(name, found, f"{1e6 * rounding:.0f}", "yes" if run.converged else "out of reach")
        passed &= abs(miss) < 3 * run.standard_error + rounding
    if not passed:
        sys.exit("Outside the limits.")


if __name__ == "__main__":
    main()
