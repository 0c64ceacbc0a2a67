"""CCSDT(Q) with two ranks drawn, in units of Psi4's fitted CCSD(T). Name some of `JOBS`, or none.

Both run on one thread with fitted integrals, and the peer is the quicker of Psi4's two modules.
"""

from __future__ import annotations

import sys

from . import launch, tables
from .ccsd_t import peers_of

JOBS = {"waters-4": 1e-4, "benzene-1.397": 1e-4, "uracil": 2e-4, "waters-6": 1e-4}  # their targets


def main(cases: list[str]) -> None:
    tables.header(
        *("CCSDT(Q)", "less CCSD(T) / mEh", "noise", "left out"),
        *("our CPU s", "Psi4's CCSD(T)", "price", "peak GB"),
    )
    for case in cases:
        options = {"stored_rank": 2, "target_error": JOBS[case], "seed": 1, "memory": 20 * 10**9}
        (run,) = launch.ours(case, "3(4)", settings={"cc_type": "df"}, **options)
        assert run["converged"]
        best = {"cpu": 0.0}
        for peer in peers_of(case, "df", with_pyscf=False).values():
            best = peer(cpu_limit=best["cpu"]) or best
        beyond = run["correlation_energy"] - run["levels"]["CCSD(T)"]
        tables.row(
            *(case, f"{1e3 * beyond:.3f} ± {1e3 * run['standard_error']:.3f}"),
            *(f"{1e3 * run[part]:.3f}" for part in ("noise", "left_out")),
            *(f"{run['cpu']:.0f}", f"{best['cpu']:.0f}", f"{run['cpu'] / best['cpu']:.1f}"),
            f"{run['bytes'] / 1e9:.1f}",
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
