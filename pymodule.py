"""The procedures behind energy('diagccmc-...') and properties('diagccmc-...')."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from psi4 import core

from diagccmc_core.errors import ConvergenceError, InputError
from diagccmc_core.problem.hamiltonian import Hamiltonian
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.methods import (
    EXCITED,
    eom_prefix,
    ground_name,
    is_perturbative,
    method_name,
    truncation_level,
)
from diagccmc_core.problem.options import Options
from diagccmc_core.results.formatting import paragraph, roots_as_text
from diagccmc_core.results.result import Result
from diagccmc_core.run.interrupts import integrals_watch
from diagccmc_core.run.solver import calculate, check_memory
from diagccmc_psi4.density import correlated_density, without_orbitals
from diagccmc_psi4.derivatives import clearance_for, fit_for_differences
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
from diagccmc_psi4.variables import as_built_in, publish, record, total_energies


def run_diagccmc(name: str, **kwargs: Any) -> core.Wavefunction:
    """Run the SCF unless `ref_wfn` is given, then solve the coupled cluster equations."""
    return _run(name, kwargs, None)


def run_diagccmc_properties(name: str, **kwargs: Any) -> core.Wavefunction:
    """The same with the density, and the `properties` that follow from it."""
    return _run(name, kwargs, kwargs.get("properties", ()))


def _run(name: str, keywords: dict[str, Any], properties: Any) -> core.Wavefunction:
    with as_psi4_job(name):
        request = request_of(keywords)
        wanted = checked_properties(properties or (), eom_prefix(name) == EXCITED)
        options = _options(name, request, properties is not None)
        reference = reference_wavefunction(name, request.keywords)
        if not options.correction_variant and is_rohf(reference):
            options = replace(options, correction_variant="b")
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
            raise ConvergenceError(
                "max_time ran out before the density was found. Allow more time, or set "
                "checkpoint and run again.",
                result.steps,
            )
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
        raise ConvergenceError(
            "max_time ran out before the states were complete. Allow more time, or set checkpoint "
            "and run again.",
            result.steps,
        )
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
    if options.density and is_perturbative(name):
        level = truncation_level(name)
        instead = " or ".join(f"diagccmc-{method_name(n).lower()}" for n in (level - 1, level))
        raise InputError(f"a perturbative method has no density. Use {instead}.")
    return options


def _say_what_is_not_honoured(request: Request, options: Options) -> None:
    for note in notes_on_settings(not options.occ_tolerance):
        core.print_out("\n" + paragraph(note))
    for keyword in request.purpose.dropped:
        note = f"diagccmc: the keyword {keyword} cannot reach a sub-job, which runs its own SCF."
        core.print_out("\n" + paragraph(note))
        warnings.warn(note, RuntimeWarning, stacklevel=2)


def _hamiltonian(
    name: str, reference: core.Wavefunction, options: Options, request: Request
) -> tuple[Hamiltonian, Wishes]:
    corrections = corrections_among(request.purpose.lower_names)
    clearance = clearance_for(request.purpose)
    wishes = Wishes(tolerance_asked_for(), corrections, lends_hamiltonian=True, clearance=clearance)
    if eom_prefix(name):
        wishes = with_roots_asked_for(wishes, reference, options)

    def check(outline: Hamiltonian, peak_bytes: float) -> None:
        nonlocal wishes
        wishes = replace(wishes, bytes_before=peak_bytes)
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
