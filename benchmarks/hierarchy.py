"""Which method serves which molecule: misses from CCSDTQ(P) with Λ, beside the diagnostics."""

from __future__ import annotations

from diagccmc_core import solve
from small_cases import SMALL, bent, diatomic, problem_of

from . import tables

MOLECULES = {
    "water": SMALL["water"],
    "CO": SMALL["CO"],
    "CN, ROHF": SMALL["CN ROHF"],
    "BeO": SMALL["BeO"],
    "C2": SMALL["CO"]._replace(molecule=diatomic("0 1", "C", "C", 1.243)),
    "ozone": SMALL["CO"]._replace(molecule=bent("0 1", "O", "O", 1.272, 116.8)),
}
METHODS = "CCSD(T)", "CCSDT", "CCSDT(Q)", "CCSDT(Q)_L", "CCSDTQ"


def main() -> None:
    tables.header("6-31G", "T1 diagnostic", "largest double", *METHODS)
    for name, case in MOLECULES.items():
        lower = solve(problem_of(case), "ccsdt(q)_l", route="exact")
        top = solve(problem_of(case), "ccsdtq(p)_l", stored_rank=4, target_error=2e-5, seed=1)
        energies = {**top.levels, lower.method: lower.correlation_energy}
        misses = (f"{1e3 * (energies[x] - top.correlation_energy):+.2f}" for x in METHODS)
        largest = abs(lower.amplitudes(2).values).max()
        tables.row(name, f"{lower.t1_diagnostic:.3f}", f"{largest:.2f}", *misses)


if __name__ == "__main__":
    main()
