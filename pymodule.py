"""The procedures behind energy('diagccmc-...') and properties('diagccmc-...')."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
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
from diagccmc_psi4.density import correlated_density
from diagccmc_psi4.derivatives import fit_for_differences
from diagccmc_psi4.endings import is_reached, ran_out, require_finished, warn_if_unfinished
from diagccmc_psi4.failures import as_psi4_job
from diagccmc_psi4.following import Centre, Follower, centre_for, remember
from diagccmc_psi4.integrals import active_columns
from diagccmc_psi4.levels import lower_energies
from diagccmc_psi4.preparation import (
    for_reference,
    hamiltonian_for,
    options_for,
    say_what_is_not_honoured,
    wishes_for,
)
from diagccmc_psi4.properties import checked_properties, compute_properties
from diagccmc_psi4.reference import reference_wavefunction
from diagccmc_psi4.request import Request, request_of
from diagccmc_psi4.roots import named_root, root_variables, with_roots_asked_for, with_strengths
from diagccmc_psi4.variables import as_built_in, of_methods, publish, record, total_energies


class _Found(NamedTuple):
    result: Result
    energy: float  # to return
    variables: dict[str, float]
    active: np.ndarray  # the orbitals of its densities


def run_diagccmc(name: str, **kwargs: Any) -> core.Wavefunction:
    """Run the SCF unless `ref_wfn` is given, then solve the coupled cluster equations."""
    return _run(name, kwargs, None)


def run_diagccmc_properties(name: str, **kwargs: Any) -> core.Wavefunction:
    """The same with the density, and the `properties` that follow from it."""
    return _run(name, kwargs, kwargs.get("properties", ()))


def _run(name: str, keywords: dict[str, Any], properties: Any) -> core.Wavefunction:
    with as_psi4_job(name):
        request = request_of(name, keywords)
        wanted = checked_properties(properties or (), eom_prefix(name) == EXCITED)
        options = options_for(name, request, properties is not None)
        centre = centre_for(name, request)
        reference = reference_wavefunction(name, request.keywords)
        options = for_reference(options, reference)
        say_what_is_not_honoured(request, options)
        if eom_prefix(name):
            found = _states(name, request, options, reference, centre)
        else:
            found = _ground_state(name, request, options, reference)
        density = correlated_density(found.result, found.active, reference)
        if properties is not None and density is None:
            raise ran_out("the density was found", found.result)
        warn_if_unfinished(found.result, options)
    wavefunction = publish(found.result, reference, density, found.variables, found.energy)
    if density is not None:
        compute_properties(wavefunction, ground_name(found.result.method), name, wanted)
    return wavefunction


def _ground_state(
    name: str, request: Request, options: Options, reference: core.Wavefunction
) -> _Found:
    hamiltonian, wishes = hamiltonian_for(name, reference, options, wishes_for(request))
    active, run = active_columns(hamiltonian), partial(_solve, hamiltonian, request, wishes=wishes)
    result = run(name, options)
    if request.purpose.is_part:
        require_finished(result, options)
    totals, other_runs = lower_energies(request.purpose.lower_names, result, run, options)
    for each in other_runs:
        record(each)
    if has_energy := is_reached(result, options):
        totals[name] = result.total_energy
    variables = as_built_in(result, hamiltonian) | total_energies(result, totals)
    return _Found(result, result.total_energy, variables | of_methods(result, has_energy), active)


def _states(
    name: str,
    request: Request,
    options: Options,
    reference: core.Wavefunction,
    centre: Centre | None,
) -> _Found:
    purpose, wishes = request.purpose, wishes_for(request)
    if follower := centre and Follower(centre, reference, options, purpose.displacement):
        options, wishes = replace(options, roots=None), follower.asking(wishes)
    else:
        wishes = replace(
            with_roots_asked_for(wishes, reference, options), follows=bool(purpose.centre)
        )
    hamiltonian, wishes = hamiltonian_for(name, reference, options, wishes)
    active = active_columns(hamiltonian)

    def run(asked: Wishes) -> Result:
        result = with_strengths(
            _solve(hamiltonian, request, name, options, asked), active, reference
        )
        if not result.converged:
            raise ran_out("the states were complete", result)
        return result

    if follower:
        result, state = follower.find(run, wishes)
    else:
        state = named_root(result := run(wishes), wishes)
        if purpose.centre:
            remember(name, reference, result, state)
    if any(root.oscillator_strength is not None for root in result.roots):
        core.print_out(f"\n    With their oscillator strengths:\n{roots_as_text(result)}")
    variables = as_built_in(result, hamiltonian) | root_variables(result, reference)
    variables |= total_energies(result, {name: state.total_energy}) | of_methods(result)
    result = replace(result, _returned_root=result.roots.index(state))
    return _Found(result, state.total_energy, variables, active)


def _solve(
    hamiltonian: Hamiltonian, request: Request, name: str, options: Options, wishes: Wishes
) -> Result:
    run = partial(calculate, hamiltonian, name, write=core.print_out, wishes=wishes)
    level = min(truncation_level(name), hamiltonian.max_rank)
    result = fit_for_differences(run, level, options, request.purpose)
    if wishes.tolerance < math.inf and result.standard_error > 0:
        note = "e_convergence and r_convergence count on route exact. Here target_error decides."
        core.print_out("\n" + paragraph(note))
    return result
