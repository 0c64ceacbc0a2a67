"""The procedures behind energy('diagccmc-...') and properties('diagccmc-...')."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from psi4 import core

from diagccmc_core.problem.hamiltonian import Hamiltonian
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.methods import (
    EXCITED,
    eom_prefix,
    ground_name,
    truncation_level,
)
from diagccmc_core.problem.options import Options
from diagccmc_core.results.formatting import paragraph, roots_as_text
from diagccmc_core.results.result import Result
from diagccmc_core.run.solver import calculate
from diagccmc_psi4.density import correlated_density, without_orbitals
from diagccmc_psi4.derivatives import fit_for_differences
from diagccmc_psi4.failures import as_psi4_job
from diagccmc_psi4.levels import lower_energies
from diagccmc_psi4.preparation import (
    for_reference,
    hamiltonian_for,
    options_for,
    ran_out,
    say_what_is_not_honoured,
    wishes_for,
)
from diagccmc_psi4.properties import checked_properties, compute_properties
from diagccmc_psi4.reference import reference_wavefunction
from diagccmc_psi4.request import Request, request_of
from diagccmc_psi4.roots import returned_root, root_variables, with_strengths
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
        options = options_for(name, request, properties is not None)
        reference = reference_wavefunction(name, request.keywords)
        options = for_reference(options, reference)
        say_what_is_not_honoured(request, options)
        wishes = wishes_for(name, reference, options, request)
        hamiltonian, wishes = hamiltonian_for(name, reference, options, wishes)
        run, lower_names = (
            partial(_solve, hamiltonian, request, wishes),
            request.purpose.lower_names,
        )
        result = run(name, options)
        totals, other_runs = lower_energies(lower_names, result, run, options)
        density = correlated_density(result, reference)
        if properties is not None and density is None:
            raise ran_out("the density was found", result)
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
        raise ran_out("the states were complete", result)
    if any(root.oscillator_strength is not None for root in result.roots):
        core.print_out(f"\n    With their oscillator strengths:\n{roots_as_text(result)}")
    return result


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
