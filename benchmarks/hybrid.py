"""The hybrid route's speed: (Q) beside PySCF and against size, and full CCSDTQ."""

from __future__ import annotations

import numpy as np

from diagccmc_core.problem.method import Method
from reference_cases import CASES
from reference_runs import hamiltonian
from series import DenseSeries

from . import launch, tables
from .job import Figures
from .launch import miss


def ours(case: str, level: int | str, **options: object) -> Figures:
    if options.get("route") != "exact":
        options["stored_rank"] = Method.parse(launch.name(level)).level - 1
    (run,) = launch.ours(case, level, seed=1, **options)
    assert run["converged"]
    return run


def peer() -> None:
    """Only the corrections are timed. PySCF's takes as long however well its CCSDT is converged."""
    tables.header("h2o-dimer (Q)", "PySCF CPU s", "ours", "times quicker", "our miss / µEh")
    run = ours("h2o-dimer", "3(4)", target_error=1e-5)
    theirs, seconds = launch.theirs("h2o-dimer", "3(4)", conv_tol=1e-1)["cpu"], run["top_rank_cpu"]
    times = f"{theirs:.0f}", f"{seconds:.1f}", f"{theirs / seconds:.0f}"
    tables.row("to 10 µEh", *times, miss("h2o-dimer", "3(4)", run))


def growth(cases: tuple[str, ...] = ("ethene", "butadiene", "benzene-1.397")) -> None:
    tables.header(
        *(
            "case",
            "CCSDT correlation",
            "(Q)",
            "CCSDT CPU s",
            "(Q) CPU s",
            "noise of a sample / (Q)",
        ),
        *("µs a sample", "CPU s to 1%", "GB for CCSDT", "with (Q)"),
    )
    for case in cases:
        target = 1e-5 if case == "ethene" else 2e-5
        run = ours(case, "3(4)", target_error=target, memory=8 * 10**9)
        correction, seconds = (
            run["correlation_energy"] - run["levels"]["CCSDT"],
            run["top_rank_cpu"],
        )
        share = abs(run["standard_error"] / correction)
        tables.row(
            *(
                case,
                f"{run['levels']['CCSDT']:.7f}",
                tables.bracketed(correction, run["standard_error"]),
            ),
            *(
                f"{run['cpu'] - seconds:.0f}",
                f"{seconds:.1f}",
                f"{share * run['samples'] ** 0.5:.1f}",
            ),
            *(f"{1e6 * seconds / run['samples']:.0f}", f"{seconds * (share / 0.01) ** 2:.1f}"),
            *(f"{run['lower_bytes'] / 1e9:.2f}", f"{run['bytes'] / 1e9:.2f}"),
        )


def full(
    cases: tuple[str, ...] = ("h2o-dz", "n2-dz", "nh3-c1", "h2o2-c1", "n2-tz", "h2o-dimer"),
) -> None:
    tables.header("case", "correlation energy", "miss / µEh", "our CPU s", "over its CCSDT", "GB")
    for case in cases:
        run = ours(case, 4)
        tables.row(
            *(f"{case} CCSDTQ", tables.bracketed(run["correlation_energy"], run["standard_error"])),
            miss(case, 4, run) if 4 in CASES[case].correlation_energy else "",
            *(f"{run['cpu']:.1f}", f"{run['cpu'] / (run['cpu'] - run['top_rank_cpu']):.1f}"),
            f"{run['bytes'] / 1e9:.2f}",
        )


def choice() -> None:
    """What `auto` takes, beside the time of each route. It allows `exact` twice the time."""
    tables.header("case", "target", "exact CPU s", "hybrid", "auto takes")
    jobs = [
        ("nh3-c1", 4, 1e-4),
        ("n2-dz", 4, 2e-5),
        ("methanol-c1", 3, 1e-4),
        ("ethene", "3(4)", 1e-4),
    ]
    for case, level, target in jobs:
        runs = (
            ours(case, level, route=route, target_error=target) for route in ("exact", "hybrid")
        )
        taken = launch.ours(case, level, target_error=target, max_time=1)[0]["route"]
        cells = (f"{run['cpu']:.1f}" for run in runs)
        tables.row(f"{case} {launch.name(level).upper()}", f"{target:g}", *cells, taken)


def benzene() -> None:
    """At default settings."""
    tables.header("case", "route", "correlation energy", "miss / µEh", "our CPU s", "GB")
    (run,) = launch.ours("benzene", 4, seed=1)
    assert run["converged"]
    tables.row(
        *("benzene CCSDTQ", run["route"]),
        tables.bracketed(run["correlation_energy"], run["standard_error"]),
        *(miss("benzene", 4, run), f"{run['cpu']:.0f}"),
        f"{run['bytes'] / 1e9:.1f}",
    )
    print("", *run["notes"], sep="\n")


def pieces() -> None:
    """E(CCSDTQ) - E(CCSDT) in its parts, each summed with the quadruples stored."""
    tables.header(
        *("µEh", "all", "no coupling, T for Λ", "true Λ", "one", "two", "three", "four to six"),
        *("response", "left over"),
    )
    for case in "h2o-1.5re", "nh2-uhf", "hcn", "n2-dz":
        series = DenseSeries(hamiltonian(case), 4, np.float32)
        energy, t, left = series.solve_lower_ranks(3e-7)
        terms, true = series.terms(t, left, 7), series.true_lower_ranks(t, 3e-7)
        before = series.lagrangian(t, left) + sum(terms)
        response = series.lagrangian(true, left) + sum(series.terms(true, left, 7)) - before
        whole = launch.ours(case, 4, route="exact")[0]["correlation_energy"] - energy
        parts = whole, *series.terms(t, t, 1), *terms[:4], sum(terms[4:]), response
        tables.row(case, *(f"{1e6 * part:.1f}" for part in (*parts, whole - sum(parts[2:]))))


if __name__ == "__main__":
    tables.run_parts(__doc__, [pieces, peer, growth, full, choice, benzene])
