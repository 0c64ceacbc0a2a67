"""CCSD(T) beside Psi4's modules and PySCF, on one thread, and the Λ of CCSD beside its T."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial

from reference_cases import CASES

from . import launch, tables
from .job import Figures

# As for us, the energy is wanted to 1 µEh.
CONVERGENCE = {"e_convergence": 1e-6, "r_convergence": 1e-4}


def peers_of(case: str, cc_type: str, with_pyscf: bool) -> dict[str, Callable[..., Figures]]:
    def psi4(module: str, **limit: float) -> Figures:
        settings = CONVERGENCE | {"cc_type": cc_type, "qc_module": module}
        job = {"case": case, "method": "ccsd(t)", "settings": settings}
        return [*launch.launch([sys.executable], "psi4", **job, **limit), {}][0]

    modules = ("occ", "fnocc") if cc_type == "df" else ("ccenergy", "fnocc")
    auxiliary = f"{CASES[case].options['basis']}-ri" if cc_type == "df" else ""
    pyscf = {"PySCF": partial(launch.theirs, case, "2(3)", 1e-6, auxiliary=auxiliary)}
    return {each: partial(psi4, each) for each in modules} | (pyscf if with_pyscf else {})


def beside_peers(jobs: list[tuple[str, str]], with_pyscf: bool = True) -> None:
    """A peer is stopped once it has taken longer than another. Ours runs before and after them."""
    tables.header(
        *("CCSD(T)", "integrals", "peers, CPU s", "ours", "times quicker"),
        *("less the quickest / µEh", "share of SGEMM"),
    )
    for case, cc_type in jobs:
        options = {"route": "exact", "census": True, "settings": {"cc_type": cc_type}}
        runs, best, seconds = launch.ours(case, "2(3)", **options), {"cpu": 0.0}, []
        for name, peer in peers_of(case, cc_type, with_pyscf).items():
            found = peer(cpu_limit=best["cpu"])
            seconds.append(f"{name} {found['cpu']:.0f}" if found else f"{name} more")
            best = found or best
        runs += launch.ours(case, "2(3)", **options)
        run = runs[0] | {"cpu": (runs[0]["cpu"] + runs[1]["cpu"]) / 2}
        tables.row(
            *(case, "fitted" if cc_type == "df" else "exact", ", ".join(seconds)),
            *(f"{run['cpu']:.1f}", f"{best['cpu'] / run['cpu']:.1f}"),
            f"{1e6 * (run['correlation_energy'] - best['correlation_energy']):+.1f}",
            launch.share_of_sgemm(run),
        )


def waters() -> None:
    beside_peers([("waters-4", "conv"), ("waters-4", "df")])


def uracil() -> None:
    beside_peers([("uracil", "conv"), ("uracil", "df")])


def symmetric() -> None:
    beside_peers([("benzene-1.397", "conv"), ("formaldehyde-atz", "conv")], with_pyscf=False)


def density() -> None:
    """Both parts from one run, without the integrals. A density tightens T too."""
    tables.header("CCSD", "T, CPU s", "Λ and the density", "ratio", "share of SGEMM")
    (run,) = launch.ours("waters-4", 2, density=True, census=True)
    of_t, of_lambda = run["lower_cpu"], run["top_rank_cpu"]
    ratio = f"{of_lambda / of_t:.2f}"
    tables.row("waters-4", f"{of_t:.1f}", f"{of_lambda:.1f}", ratio, launch.share_of_sgemm(run))


if __name__ == "__main__":
    tables.run_parts(__doc__, [waters, uracil, symmetric, density])
