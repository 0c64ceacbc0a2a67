"""CCSDT(Q) with two ranks drawn, in units of Psi4's fitted CCSD(T). Name some of `JOBS`, or none.

Both run on one thread with fitted integrals. The peer is fnocc, the quicker of Psi4's two modules.
`waters-4:3` runs that job with its triples stored, to half of its target and with no peer.
`waters-4:3:1e-4` names the target.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

from . import launch, tables
from .ccsd_t import peers_of


class Priced(NamedTuple):
    target: float
    longest_peer: float = 10.0  # it is stopped at this multiple of our time; with 0, never started


JOBS = {
    "waters-4": Priced(1e-4),
    "methyloxirane": Priced(1e-4),
    "waters-6": Priced(1e-4),
    "uracil": Priced(2e-4),
    "naphthalene": Priced(2e-4, 2),
    "benzene-tz": Priced(2e-4, 0),
    "benzene-dimer": Priced(2e-4, 0),
}


def main(jobs: list[str]) -> None:
    tables.header(
        *("CCSDT(Q)", "less CCSD(T) / mEh", "noise", "left out"),
        *("our CPU s", "Psi4's CCSD(T)", "price", "peak GB"),
    )
    for job in jobs:
        case, rank, named, *_ = f"{job}::".split(":")
        (target, longest), peer = JOBS[case], ("", "")
        target = float(named) if named else target / (2 if rank else 1)
        options = {"stored_rank": int(rank or 2), "target_error": target}
        options |= {"seed": 1, "memory": 20 * 10**9, "settings": {"cc_type": "df"}}
        (run,) = launch.ours(case, "3(4)", **options)
        if limit := longest * run["cpu"] * (not rank):
            found = peers_of(case, "df", with_pyscf=False)["fnocc"](cpu_limit=limit)
            seconds, bounds = (found["cpu"], ("", "")) if found else (limit, ("over ", "under "))
            peer = f"{bounds[0]}{seconds:.0f}", f"{bounds[1]}{run['cpu'] / seconds:.1f}"
        beyond = run["correlation_energy"] - run["levels"]["CCSD(T)"]
        tables.row(
            job + " (not converged)" * (not run["converged"]),
            f"{1e3 * beyond:.3f} ± {1e3 * run['standard_error']:.3f}",
            *(f"{1e3 * run[part]:.3f}" for part in ("noise", "left_out")),
            *(f"{run['cpu']:.0f}", *peer, f"{run['bytes'] / 1e9:.1f}"),
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(JOBS))
