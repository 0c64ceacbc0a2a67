"""The energy tables of Scott et al., J. Chem. Phys. 153, 144117 (2020), with their gaps filled."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from diagccmc_core import ConvergenceError, Hamiltonian, solve
from diagccmc_core.methods import method_name
from diagccmc_core.semistochastic.start import SinglesAndDoubles
from reference_cases import CASES, hamiltonian
from replicas import replicas

from . import tables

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
COLUMNS = ("level", "paper", "ours", "exact", "miss / error bar")


def error_of(printed: str | None) -> float:
    found = re.fullmatch(r".*\.(\d+)\((\d)\)", printed or "")
    return int(found[2]) / 10 ** len(found[1]) if found else LOOSEST


def entries(
    problem: Hamiltonian, printed: tuple[str | None, ...], exact: list[float]
) -> Iterator[tuple[str, ...]]:
    for level, theirs, energy in zip(LEVELS, printed, exact, strict=True):
        # CCSD would otherwise be evaluated exactly.
        options = {"semistochastic": False} if level == 2 else {}
        result = solve(problem, f"cc({level})", target_error=error_of(theirs), seed=1, **options)
        assert result.converged
        ours, error = result.correlation_energy, result.standard_error
        yield (
            *(method_name(level), theirs or "none", tables.bracketed(ours, error)),
            *(f"{energy:.6f}", f"{(ours - energy) / error:+.1f}"),
        )


def h4() -> None:
    tables.header("replicas", *COLUMNS)
    for count, printed in H4.items():
        exact = [count * CASES["h4-square"].correlation_energy[level] for level in LEVELS]
        for cells in entries(replicas(hamiltonian("h4-square"), count), printed, exact):
            tables.row(count, *cells)


def water() -> None:
    tables.header("R / Re", *COLUMNS)
    for stretch, printed in WATER.items():
        case = f"h2o-{stretch}re"
        exact = [CASES[case].correlation_energy[level] for level in LEVELS]
        for cells in entries(hamiltonian(case), printed, exact):
            tables.row(stretch, *cells)


def slowest_decay(problem: Hamiltonian) -> float:
    """The lowest eigenvalue of the Jacobian at the CCSD root. If negative, a mode grows."""
    equations, nudge = SinglesAndDoubles(problem), 1e-6
    root = equations.solve(2, 1e-9).amplitudes
    columns = [equations(root + nudge * unit)[1] / nudge for unit in np.eye(len(root))]
    return float(np.linalg.eigvals(np.array(columns) - equations(root)[1] / nudge).real.min())


def roots() -> None:
    """Water at 3 Re, with both spins held to the same amplitudes, and free as in the paper."""
    held = hamiltonian("h2o-3.0re")
    spins = {"held": held, "free": replace(held, one_body=tuple(map(np.copy, held.one_body)))}
    tables.header("spins", "lowest eigenvalue of the CCSD Jacobian / Eh")
    for name, problem in spins.items():
        tables.row(name, f"{slowest_decay(problem):+.4f}")
    tables.header("level", "spins", "imaginary time", "ends at", "DIIS root", "notes")
    for level in LEVELS:
        for name, problem in spins.items():
            options = {"steps": 800, "time_step": 0.4, "seed": 1, "semistochastic": level > 2}
            try:
                result = solve(problem, f"cc({level})", **options)
                end = tables.bracketed(result.correlation_energy, result.standard_error)
                time, notes = result.trace["time_step"].sum(), " ".join(result.notes[:-1])
            except ConvergenceError as error:
                end, time, notes = "no root", 0.4 * error.steps, str(error)
            exact = CASES["h2o-3.0re"].correlation_energy[level]
            tables.row(method_name(level), name, f"{time:.0f}", end, f"{exact:.6f}", notes)


if __name__ == "__main__":
    tables.run_parts(__doc__, [h4, water, roots])
