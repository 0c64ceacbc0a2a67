"""The procedures behind energy('diagccmc-...'), and `properties` and `gradient` of that name."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import psi4
from psi4 import core

from diagccmc_core.errors import ConvergenceError, InputError, NoAnalyticGradient
from diagccmc_core.machine.memory import TooLarge
from diagccmc_core.problem.hamiltonian import Hamiltonian
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.methods import (
    EXCITED,
    eom_prefix,
    ground_name,
    is_with_lambda,
    method_name,
    truncation_level,
)
from diagccmc_core.problem.options import Options
from diagccmc_core.results.formatting import paragraph, roots_as_text
from diagccmc_core.results.result import Result
from diagccmc_core.run.interrupts import integrals_watch
from diagccmc_core.run.solver import calculate, check_memory
from diagccmc_core.team import current_team
from diagccmc_psi4.analytic import obstacle_in, say_why_not
from diagccmc_psi4.density import correlated_density, without_orbitals
from diagccmc_psi4.derivatives import clearance_for, fit_for_differences, fit_for_gradient, fit_for_nested_differences
from diagccmc_psi4.gradient import Gradient, bytes_of_gradient, gradient_of
from diagccmc_psi4.failures import as_psi4_job
from diagccmc_psi4.integrals import build_hamiltonian
from diagccmc_psi4.levels import corrections_among, lower_energies
from diagccmc_psi4.names import is_bare
from diagccmc_psi4.options import read_options
from diagccmc_psi4.properties import checked_properties, compute_properties
from diagccmc_psi4.reference import is_rohf, reference_wavefunction
from diagccmc_psi4.request import Request, request_of
from diagccmc_psi4.roots import returned_root, root_variables, with_roots_asked_for, with_strengths
from diagccmc_psi4.settings import notes_on_settings, occ_tolerance_asked_for, tolerance_asked_for
from diagccmc_psi4.variables import as_built_in, publish, publish_gradient, record, total_energies


def run_diagccmc(name: str, **kwargs: Any) -> core.Wavefunction:
    """Run the SCF unless `ref_wfn` is given, then solve the coupled cluster equations."""
    return _run(name, kwargs, None)


def run_diagccmc_properties(name: str, **kwargs: Any) -> core.Wavefunction:
    """The same with the density, and the `properties` that follow from it."""
    return _run(name, kwargs, kwargs.get("properties", ()))


def run_diagccmc_gradient(name: str, **kwargs: Any) -> core.Wavefunction:
    """The same with the analytic gradient and the relaxed density, or else by differences."""
    with as_psi4_job(name):
        request = request_of(kwargs)
        options = _options(name, request, True)
        reference = reference_wavefunction(name, request.keywords)
        try:
            result, variables, gradient = _with_gradient(name, request, options, reference)
        except NoAnalyticGradient as reason:
            say_why_not(name, reason)
            result = None
    if result is None:
        target = fit_for_nested_differences(options, request.purpose)
        keywords = request.keywords | {"dertype": 0, "return_wfn": True, "target_error": target}
        return psi4.gradient(name, **keywords)[1]
    wavefunction = publish(result, reference, gradient.density, variables, result.total_energy)
    compute_properties(wavefunction, result.method, name, [])
    publish_gradient(wavefunction, gradient.by_atom, name)
    return wavefunction


def _with_gradient(
    name: str, request: Request, options: Options, reference: core.Wavefunction
) -> tuple[Result, dict[str, float], Gradient]:
    options, team = fit_for_gradient(_for_reference(options, reference), request.purpose), current_team()
    _say_what_is_not_honoured(request, options)
    try:
        hamiltonian, wishes = _hamiltonian(name, reference, options, request, gradient=True)
        if reason := team.on_leader(lambda: obstacle_in(reference, hamiltonian)):
            raise NoAnalyticGradient(reason)
        result = calculate(hamiltonian, name, options, core.print_out, wishes)
    except TooLarge as error:
        raise NoAnalyticGradient(f"it has {str(error).rstrip('.')}") from None
    if result._pair_part is None:
        raise _ran_out("the gradient was found", result)
    variables = as_built_in(result, hamiltonian) | total_energies(result, {name: result.total_energy})
    del hamiltonian
    return without_orbitals(result), variables, team.on_leader(lambda: gradient_of(result, reference))


def _ran_out(goal: str, result: Result) -> ConvergenceError:
    return ConvergenceError(
        f"max_time ran out before {goal}. Allow more time, or set checkpoint and run again.",
        result.steps,
    )


def _for_reference(options: Options, reference: core.Wavefunction) -> Options:
    if not options.correction_variant and is_rohf(reference):
        return replace(options, correction_variant="b")
    return options


def _run(name: str, keywords: dict[str, Any], properties: Any) -> core.Wavefunction:
    with as_psi4_job(name):
        request = request_of(keywords)
        wanted = checked_properties(properties or (), eom_prefix(name) == EXCITED)
        options = _options(name, request, properties is not None)
        reference = reference_wavefunction(name, request.keywords)
        options = _for_reference(options, reference)
        _say_what_is_not_honoured(request, options)
        hamiltonian, wishes = _hamiltonian(name, reference, options, request)
        run, lower_names = (
            partial(_solve, hamiltonian, request, wishes),
            request.purpose.lower_names,
        )
        result = run(name, options)
        totals, other_runs = lower_energies(lower_names, result, run, options)
        density = correlated_density(result, reference)
        if properties is not None and density is None:
            raise _ran_out("the density was found", result)
        energy, variables = result.total_energy, as_built_in(result, hamiltonian)
        if eom_prefix(name):
            result = _with_roots_checked(with_strengths(result, reference))
            energy = returned_root(result, wishes).total_energy
            variables |= root_variables(result, reference)
        variables |= total_energies(result, totals | {name: energy})
    for each in other_runs:
        record(without_orbitals(each))
    wavefunction = publish(without_orbitals(result), reference, density, variables, energy)
    if density is not None:
        compute_properties(wavefunction, ground_name(result.method), name, wanted)
    return wavefunction


def _with_roots_checked(result: Result) -> Result:
    if not result.converged:
        raise _ran_out("the states were complete", result)
    if any(root.oscillator_strength is not None for root in result.roots):
        core.print_out(f"\n    With their oscillator strengths:\n{roots_as_text(result)}")
    return result


def _options(name: str, request: Request, needs_density: bool) -> Options:
    options = read_options(*request.calls)
    if needs_density:
        options = replace(options, density=True)
    if not (options.occ_tolerance or options.density or eom_prefix(name)):
        options = replace(options, occ_tolerance=occ_tolerance_asked_for())
    if is_bare(name) and not options.route:
        options = replace(options, route="exact")
    if options.density and is_with_lambda(name):
        instead = method_name(truncation_level(name), perturbative=True).lower()
        raise InputError(f"a correction with Λ has no density. Use diagccmc-{instead}.")
    return options


def _say_what_is_not_honoured(request: Request, options: Options) -> None:
    for note in notes_on_settings(not options.occ_tolerance):
        core.print_out("\n" + paragraph(note))
    for keyword in request.purpose.dropped:
        note = f"diagccmc: the keyword {keyword} cannot reach a sub-job, which runs its own SCF."
        core.print_out("\n" + paragraph(note))
        warnings.warn(note, RuntimeWarning, stacklevel=2)


def _hamiltonian(
    name: str, reference: core.Wavefunction, options: Options, request: Request, gradient: bool = False
) -> tuple[Hamiltonian, Wishes]:
    corrections = corrections_among(request.purpose.lower_names)
    clearance = clearance_for(request.purpose)
    wishes = Wishes(tolerance_asked_for(), corrections, lends_hamiltonian=True, clearance=clearance)
    if eom_prefix(name):
        wishes = with_roots_asked_for(wishes, reference, options)

    def check(outline: Hamiltonian, peak_bytes: float) -> None:
        nonlocal wishes
        if gradient:
            peak_bytes = bytes_of_gradient(reference, peak_bytes)
        wishes = replace(wishes, bytes_before=peak_bytes, gradient=gradient)
        check_memory(outline, name, options, wishes)

    hamiltonian = build_hamiltonian(reference, options.localize, integrals_watch(options), check)
    return hamiltonian, wishes


def _solve(
    hamiltonian: Hamiltonian, request: Request, wishes: Wishes, name: str, options: Options
) -> Result:
    run = partial(calculate, hamiltonian, name, write=core.print_out, wishes=wishes)
    level = min(truncation_level(name), hamiltonian.max_rank)
    result = fit_for_differences(run, level, options, request.purpose)
    if wishes.tolerance < math.inf and result.standard_error > 0:
        note = "e_convergence and r_convergence count on route exact. Here target_error decides."
        core.print_out("\n" + paragraph(note))
    return result
