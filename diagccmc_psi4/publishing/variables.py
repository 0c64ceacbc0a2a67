"""A result as Psi4 hands it back: variables, and a wavefunction."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from psi4 import core

from diagccmc_core.orbitals.mp2 import Components, mp2_energy
from diagccmc_core.problem.hamiltonian import Hamiltonian
from diagccmc_core.problem.method import LAMBDA_SUFFIX, Method
from diagccmc_core.results.diagnostics import diagnostics
from diagccmc_core.results.outcome import Outcome
from diagccmc_core.results.result import Result

from ..hamiltonian.orbitals import scf_energy
from .density import copy_with_density, scf_density
from .properties import make_dipole_current

MODULE, COMBINED_ERROR = "diagccmc", "DIAGCCMC COMBINED STANDARD ERROR"
_recordings: ContextVar[tuple[list[Result], ...]] = ContextVar("recordings", default=())


@contextmanager
def recording() -> Iterator[list[Result]]:
    """A list that receives the Result of every job in the block, sub-jobs included."""
    results: list[Result] = []
    token = _recordings.set((*_recordings.get(), results))
    try:
        yield results
    finally:
        _recordings.reset(token)


def record(result: Result) -> None:
    for results in _recordings.get():
        results.append(result)


def publish(
    result: Result,
    reference: core.Wavefunction,
    density: list[np.ndarray] | None,
    other_variables: dict[str, float],
    energy: float,
) -> core.Wavefunction:
    """Set the variables on `psi4.core` and on a new wavefunction. The reference is unchanged.

    `energy` is the one to return: the ground state's, or a root's.
    """
    if density is None:
        wavefunction = core.Wavefunction.build(reference.molecule(), reference.basisset())
        wavefunction.shallow_copy(reference)
    else:
        wavefunction = copy_with_density(reference, density)
    wavefunction.set_reference_wavefunction(reference)
    wavefunction.set_name(f"DIAGCCMC-{result.method}")
    wavefunction.set_energy(energy)
    if hasattr(wavefunction, "set_module"):  # absent from Psi4 1.3
        wavefunction.set_module(MODULE)
    wavefunction.diagccmc = result
    record(result)
    for name, value in (
        other_variables | _variables(result, scf_energy(reference), energy)
    ).items():
        core.set_variable(name, float(value))
        wavefunction.set_variable(name, float(value))
    if density is None:
        _note_scf_density()
    return wavefunction


def publish_gradient(wavefunction: core.Wavefunction, by_atom: np.ndarray, name: str) -> None:
    gradient, method = (
        core.Matrix.from_array(by_atom, "Total Gradient"),
        wavefunction.diagccmc.method,
    )
    gradient.print_atom_vector()
    wavefunction.set_gradient(gradient)
    for holder in wavefunction, core:
        for title in "CURRENT", f"{method} TOTAL", f"{name.upper()} TOTAL":
            holder.set_variable(f"{title} GRADIENT", gradient)


def scf_behind(published: core.Wavefunction) -> core.Wavefunction:
    """The reference of a wavefunction that `publish` made."""
    if (reference := published.reference_wavefunction()) is not None:
        return reference
    # One read from a file has lost that link, but has the same orbitals.
    reference = copy_with_density(published, scf_density(published))
    if any(name.startswith("CURRENT DIPOLE") for name in published.variables()):
        make_dipole_current(reference, "SCF")
    reference.set_energy(published.variable("SCF TOTAL ENERGY"))
    for name in published.variables():
        if name.startswith(("DIAGCCMC", "CC", "MP2", "(")):
            reference.del_variable(name)
    return reference


def _note_scf_density() -> None:
    core.print_out(
        "\n    The returned wavefunction holds the SCF orbitals and density. What oeprop,\n"
        "    cubeprop or fchk make of it, such as a dipole, is Hartree-Fock and not correlated.\n"
        "    properties(), or the option density, gives the correlated one.\n"
    )


def total_energies(result: Result, by_name: dict[str, float]) -> dict[str, float]:
    """Under the names as they were typed, which is where a composite looks for them."""
    variables = {}
    for name, energy in by_name.items():
        variables[f"{name.upper()} TOTAL ENERGY"] = energy
        variables[f"{name.upper()} CORRELATION ENERGY"] = energy - result.reference_energy
    return variables


def error_names(name: str) -> tuple[str, str]:
    """Of the variables by which a sub-job passes the parts of an error bar on to its plan."""
    return f"{name.upper()} NOISE", f"{name.upper()} LEFT OUT"


def errors_for_a_sum(by_name: dict[str, Result]) -> dict[str, float]:
    return {
        variable: value
        for name, result in by_name.items()
        for variable, value in zip(error_names(name), (result.noise, result.left_out), strict=True)
    }


def as_built_in(outcome: Outcome, hamiltonian: Hamiltonian) -> dict[str, float]:
    """What Psi4's own coupled cluster code sets besides its energy."""
    result, ccsd = outcome.result, outcome.ccsd
    mp2 = mp2_energy(hamiltonian, core.get_num_threads())
    variables = total_energies(result, {"mp2": result.reference_energy + sum(mp2)})
    variables |= _by_spin("MP2", mp2)
    if ccsd:
        variables |= _by_spin("CCSD", ccsd.components) | {"CCSD ITERATIONS": ccsd.iterations}
    t1, d1 = ccsd.diagnostics if ccsd else diagnostics(hamiltonian, result.amplitudes(1))
    return variables | {"CC T1 DIAGNOSTIC": t1, "CC D1 DIAGNOSTIC": d1}


def _by_spin(method: str, energy: Components) -> dict[str, float]:
    return {
        f"{method} SINGLES ENERGY": energy.singles,
        f"{method} DOUBLES ENERGY": energy.same_spin + energy.opposite_spin,
        f"{method} SAME-SPIN CORRELATION ENERGY": energy.same_spin,
        f"{method} OPPOSITE-SPIN CORRELATION ENERGY": energy.opposite_spin,
    }


def of_methods(outcome: Outcome, is_reached: bool = True) -> dict[str, float]:
    """Those that the job solved on its way, and its own if it has reached that."""
    result, ground = outcome.result, Method.parse(outcome.result.method).ground
    own = {ground.name: result.correlation_energy} if is_reached else {}
    energies = {**result.levels, **own}
    variants = {name: result.reference_energy + x for name, x in outcome.variants.items()}
    found = total_energies(result, variants)
    for method, energy in energies.items():
        named = {
            f"{method} TOTAL ENERGY": result.reference_energy + energy,
            f"{method} CORRELATION ENERGY": energy,
        }
        below = Method.parse(method).solved.name
        if below != method and below in energies:
            named[f"{method.removeprefix(below)} CORRECTION ENERGY"] = energy - energies[below]
        if method == "CCSD(T)_L":  # Psi4 calls it asymmetric
            named |= {f"A-{name.replace(LAMBDA_SUFFIX, '')}": x for name, x in named.items()}
        found |= named | {f"DIAGCCMC-{name}": value for name, value in named.items()}
    return found


def _variables(result: Result, scf: float, energy: float) -> dict[str, float]:
    return {
        "HF TOTAL ENERGY": scf,
        "SCF TOTAL ENERGY": scf,
        "CURRENT ENERGY": energy,
        "CURRENT REFERENCE ENERGY": result.reference_energy,
        "CURRENT CORRELATION ENERGY": result.correlation_energy + (energy - result.total_energy),
        "DIAGCCMC STANDARD ERROR": result.standard_error,
        "DIAGCCMC STEPS": result.steps,
        "DIAGCCMC STATES": result.n_states,
        "DIAGCCMC ATTEMPTS PER UNIT TIME": result.attempts_per_unit_time,
    }
