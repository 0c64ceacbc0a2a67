"""The energy tables of Scott et al., J. Chem. Phys. 153, 144117 (2020), with their gaps filled."""

from __future__ import annotations

import re
from itertools import product

import numpy as np

from diagccmc_core import ConvergenceError, Hamiltonian, solve
from diagccmc_core.problem.method import Method
from diagccmc_core.routes.sampled.ccsd import SinglesAndDoubles
from models import with_free_spins
from reference_cases import CASES
from reference_runs import hamiltonian
from replicas import replicas

from . import tables
from .cores import on_all_cores

LEVELS = (2, 3, 4)
# The paper's correlation energies, by level.
H4 = {
    1: ("-0.1678(2)", "-0.1701(2)", "-0.1624(2)"),
    2: ("-0.3353(3)", "-0.3398(3)", "-0.3242(8)"),
    3: ("-0.5022(8)", "-0.5129(4)", None),
    4: ("-0.6688(7)", None, None),
}
WATER = {
    "1.0": ("-0.13658(5)", "-0.13794(8)", "-0.1380(2)"),
    "1.5": ("-0.1943(1)", "-0.1997(4)", "-0.2008(5)"),
    "2.0": ("-0.2906(2)", "-0.3032(3)", None),
    "3.0": ("-0.5315(5)", "-0.5503(6)", None),
}
# Where the paper has no value: the largest error bar in its tables.
LOOSEST = 8e-4
STEPS = {2: 2000, 3: 600, 4: 600}
SPINS = ("held", "free")


def error_of(printed: str | None) -> float:
    found = re.fullmatch(r".*\.(\d+)\((\d)\)", printed or "")
    return int(found[2]) / 10 ** len(found[1]) if found else LOOSEST


def entry(case: str, count: int, level: int, printed: str | None) -> tuple[str, ...]:
    # CCSD would otherwise be evaluated exactly.
    options = {"semistochastic": False} if level == 2 else {"route": "sampled"}
    problem, exact = (
        replicas(hamiltonian(case), count),
        count * CASES[case].correlation_energy[level],
    )
    result = solve(problem, f"cc({level})", target_error=error_of(printed), seed=1, **options)
    assert result.converged
    ours, error = result.correlation_energy, result.standard_error
    return (
        *(Method(level).name, printed or "none", tables.bracketed(ours, error)),
        *(f"{exact:.6f}", f"{(ours - exact) / error:+.1f}"),
    )


def energies() -> None:
    systems = [(f"water at {r} Re", f"h2o-{r}re", 1, printed) for r, printed in WATER.items()]
    systems += [(f"{count} × H4", "h4-square", count, printed) for count, printed in H4.items()]
    runs = [
        (name, (case, count, *column))
        for name, case, count, printed in systems
        for column in zip(LEVELS, printed, strict=True)
    ]
    names, arguments = zip(*runs, strict=True)
    tables.header("system", "level", "paper", "ours", "exact", "miss / error bar")
    for name, cells in zip(names, on_all_cores(entry, arguments), strict=True):
        tables.row(name, *cells)


def stretched_water(spins: str) -> Hamiltonian:
    """With both spins held to the same amplitudes, or free as in the paper."""
    held = hamiltonian("h2o-3.0re")
    return held if spins == "held" else with_free_spins(held)


def slowest_decay(spins: str) -> float:
    """The lowest eigenvalue of the Jacobian at the CCSD root. If negative, a mode grows."""
    equations, nudge = SinglesAndDoubles(stretched_water(spins)), 1e-6
    # With free spins the solver would leave this root.
    held = solve(stretched_water("held"), "ccsd", route="exact")._cluster.amplitudes
    stored = (held[rank] if spins == "held" else held[rank].with_twins() for rank in (1, 2))
    root = equations.from_amplitudes(*stored)
    columns = [equations(root + nudge * unit)[1] / nudge for unit in np.eye(len(root))]
    return float(np.linalg.eigvals(np.array(columns) - equations(root)[1] / nudge).real.min())


def long_run(level: int, spins: str) -> tuple[object, ...]:
    options = {"steps": STEPS[level], "time_step": 0.4, "seed": 1, "semistochastic": level > 2}
    try:
        result = solve(stretched_water(spins), f"cc({level})", target_error=LOOSEST, **options)
        end = tables.bracketed(result.correlation_energy, result.standard_error)
        notes = " ".join(note for note in result.notes if not note.startswith("Not converged"))
    except ConvergenceError as error:
        end, notes = "no root", str(error)
    exact = CASES["h2o-3.0re"].correlation_energy[level]
    return Method(level).name, spins, STEPS[level], f"{exact:.6f}", end, notes


def roots() -> None:
    tables.header("spins", "lowest eigenvalue of the CCSD Jacobian / Eh")
    for spins in SPINS:
        tables.row(spins, f"{slowest_decay(spins):+.4f}")
    tables.header("level", "spins", "steps of 0.4", "DIIS root", "ends at", "notes")
    for cells in on_all_cores(long_run, product(LEVELS, SPINS)):
        tables.row(*cells)


if __name__ == "__main__":
    tables.run_parts(__doc__, [energies, roots])
