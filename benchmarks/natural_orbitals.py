"""Frozen natural orbitals: what the truncation costs in the energy, and what it saves in time."""

from __future__ import annotations

import math
import time

from diagccmc_core import solve
from diagccmc_core.orbitals.natural import NaturalOrbitals
from small_cases import Small, bent, diatomic, problem_of

from . import tables

MOLECULES = {
    "water": (bent("0 1", "O", "H", 0.96, 104.5), "cc-pvtz", "rhf"),
    "NH2, UHF": (bent("0 2", "N", "H", 1.02, 103), "cc-pvtz", "uhf"),
    "N2": (diatomic("0 1", "N", "N", 1.098), "cc-pvtz", "rhf"),
    "CO": (diatomic("0 1", "C", "O", 1.128), "cc-pvtz", "rhf"),
    "HCl": (diatomic("0 1", "Cl", "H", 1.275), "cc-pvtz", "rhf"),
    "HF, cc-pVQZ": (diatomic("0 1", "F", "H", 0.917), "cc-pvqz", "rhf"),
}
TOLERANCES = None, 1e-4, 3e-4
TARGETS = {"ccsdt(q)": 2e-5, "ccsdtq": 5e-5}


def main() -> None:
    columns = (each for x in TARGETS for each in (f"{x.upper()} / µEh", "change", "CPU s"))
    tables.header("molecule", "`occ_tolerance`", "virtuals", *columns)
    for name, described in MOLECULES.items():
        problem, whole = problem_of(Small("plain", *described, 4)), {}
        natural, top = NaturalOrbitals(problem), max(problem.n_occupied)
        triples = solve(problem, "ccsd(t)", route="exact").correlation_energy
        for tolerance in TOLERANCES:
            cells = []
            for method, target in TARGETS.items():
                began = time.process_time()
                run = solve(problem, method, occ_tolerance=tolerance, target_error=target, seed=1)
                assert run.converged
                found = 1e6 * (run.correlation_energy - triples), 1e6 * run.standard_error
                full = whole.setdefault(method, found)
                change = f"{found[0] - full[0]:+.0f} ± {math.hypot(found[1], full[1]):.0f}"
                cells += [f"{found[0]:.0f}", change if tolerance else ""]
                cells.append(f"{time.process_time() - began:.1f}")
            count = natural.n_kept(tolerance) if tolerance else problem.n_orbitals
            tables.row(*(("", f"{tolerance:g}") if tolerance else (name, "")), count - top, *cells)


if __name__ == "__main__":
    main()
