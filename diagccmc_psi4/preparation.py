"""What every procedure does before its run: settle the options, and make the Hamiltonian."""

from __future__ import annotations

import warnings
from dataclasses import replace

from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.problem.hamiltonian import Hamiltonian
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.methods import eom_prefix, is_with_lambda, method_name, truncation_level
from diagccmc_core.problem.options import Options
from diagccmc_core.results.formatting import paragraph
from diagccmc_core.run.interrupts import integrals_watch
from diagccmc_core.run.solver import check_memory

from .derivatives import clearance_for
from .integrals import build_hamiltonian
from .levels import corrections_among
from .names import is_bare
from .options import read_options
from .orbitals import Orbitals
from .reference import is_rohf
from .request import Request
from .settings import notes_on_settings, occ_tolerance_asked_for, tolerance_asked_for


def options_for(name: str, request: Request, needs_density: bool) -> Options:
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


def for_reference(options: Options, reference: core.Wavefunction) -> Options:
    if not options.correction_variant and is_rohf(reference):
        return replace(options, correction_variant="b")
    return options


def say_what_is_not_honoured(request: Request, options: Options) -> None:
    for note in notes_on_settings(not options.occ_tolerance):
        core.print_out("\n" + paragraph(note))
    for keyword in request.purpose.dropped:
        note = f"diagccmc: the keyword {keyword} cannot reach a sub-job, which runs its own SCF."
        core.print_out("\n" + paragraph(note))
        warnings.warn(note, RuntimeWarning, stacklevel=2)


def wishes_for(request: Request) -> Wishes:
    corrections = corrections_among(request.purpose.lower_names)
    clearance = clearance_for(request.purpose)
    return Wishes(tolerance_asked_for(), corrections, lends_hamiltonian=True, clearance=clearance)


def hamiltonian_for(
    name: str,
    reference: core.Wavefunction,
    options: Options,
    wishes: Wishes,
    orbitals: list[Orbitals] | None = None,
    later_peak: float = 1.0,
) -> tuple[Hamiltonian, Wishes]:
    """A job that cannot fit is refused first. It may need a multiple of the integrals' peak."""

    # A closed shell's UHF or ROHF orbitals may equal RHF's. Its states still have any spin.
    frees_spins = eom_prefix(name) and not (reference.same_a_b_dens() or options.root_multiplicity)

    def as_named(found: Hamiltonian) -> Hamiltonian:
        if not (frees_spins and found.closed_shell):
            return found
        vars(free := found.with_free_spins())["fock"] = found.fock
        return free

    def check(outline: Hamiltonian, peak_bytes: float) -> None:
        nonlocal wishes
        wishes = replace(wishes, bytes_before=later_peak * peak_bytes)
        check_memory(as_named(outline), name, options, wishes)

    watch = integrals_watch(options)
    return as_named(build_hamiltonian(reference, options.localize, watch, check, orbitals)), wishes
