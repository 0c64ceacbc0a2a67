"""The procedure behind `gradient`: a run with its densities, or else Psi4's differences."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import psi4
from psi4 import core

from diagccmc_core.errors import NoAnalyticGradient
from diagccmc_core.machine.memory import TooLarge
from diagccmc_core.problem.methods import is_perturbative
from diagccmc_core.problem.options import Options
from diagccmc_core.results.result import Result
from diagccmc_core.run.solver import calculate
from diagccmc_core.team import current_team

from . import warm_start
from .analytic import obstacle_in, say_why_not
from .callers import is_optimising
from .derivatives import fit_for_gradient, target_for_nested_differences
from .endings import ran_out
from .failures import as_psi4_job
from .gradient import gradient_of, peak_over_integrals
from .orbitals import Orbitals, orbital_sets
from .preparation import (
    for_reference,
    hamiltonian_for,
    options_for,
    say_what_is_not_honoured,
    wishes_for,
)
from .properties import compute_properties
from .reference import reference_wavefunction
from .request import Request, request_of
from .variables import as_built_in, of_methods, publish, publish_gradient, total_energies


def run_gradient(name: str, **keywords: Any) -> core.Wavefunction:
    with as_psi4_job(name):
        request = request_of(name, keywords)
        options = options_for(name, request, needs_density=True)
        reference = reference_wavefunction(name, request.keywords)
        try:
            return _analytic(name, request, for_reference(options, reference), reference)
        except NoAnalyticGradient as reason:
            say_why_not(name, reason)
        except TooLarge as error:
            say_why_not(name, f"there is {str(error).rstrip('.')}")
    target = target_for_nested_differences(options, request.purpose)
    again = request.keywords | {"dertype": 0, "return_wfn": True, "target_error": target}
    return psi4.gradient(name, **again)[1]


def _analytic(
    name: str, request: Request, options: Options, reference: core.Wavefunction
) -> core.Wavefunction:
    options = fit_for_gradient(options, request.purpose)
    say_what_is_not_honoured(request, options)
    # A correction needs canonical orbitals, and a checkpoint has its own.
    goes_on = is_optimising() and not (is_perturbative(name) or options.checkpoint)
    result, spins, variables = _solved(name, request, options, reference, goes_on)
    accuracy = options.target_error / 100
    gradient = current_team().on_leader(lambda: gradient_of(result, spins, reference, accuracy))
    wavefunction = publish(result, reference, gradient.density, variables, result.total_energy)
    compute_properties(wavefunction, result.method, name, [])
    publish_gradient(wavefunction, gradient.by_atom, name)
    if goes_on:
        wavefunction._diagccmc_step = warm_start.remember(result, spins, reference, name)
    return wavefunction


def _solved(
    name: str, request: Request, options: Options, reference: core.Wavefunction, goes_on: bool
) -> tuple[Result, list[Orbitals], dict[str, float]]:
    """With its orbitals, and its variables, as the integrals end here."""
    wishes, orbitals = replace(wishes_for(request), gradient=True), orbital_sets(reference)
    if goes_on and (found := warm_start.start_for(reference, name)):
        orbitals, start = found
        wishes = replace(wishes, start=start, bytes_held=start[0].nbytes)
    hamiltonian, wishes = hamiltonian_for(
        name, reference, options, wishes, orbitals, peak_over_integrals(reference)
    )
    if reason := current_team().on_leader(lambda: obstacle_in(reference, hamiltonian)):
        raise NoAnalyticGradient(reason)
    result = calculate(hamiltonian, name, options, core.print_out, wishes)
    if result._pair_part is None:
        raise ran_out("the gradient was found", result)
    energies = total_energies(result, {name: result.total_energy})
    return result, orbitals, as_built_in(result, hamiltonian) | energies | of_methods(result)
