"""What a job would cost, from its molecule and basis alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.problem.hamiltonian import check_size
from diagccmc_core.problem.outline import usual_fock
from diagccmc_core.results.forecast import Forecast
from diagccmc_core.run.forecasting import forecast_of

from ..hamiltonian.integrals import forecast_outline, n_occupied_of, scf_fock
from ..hamiltonian.orbitals import Orbitals, orbital_sets
from ..publishing.roots import with_roots_asked_for
from ..request.failures import as_psi4_job
from ..request.names import served_names
from ..request.purpose import Request, request_of
from ..request.settings import holding_basis
from .preparation import options_for, wishes_for
from .reference import auxiliary_for, n_frozen, reference_wavefunction


def forecast(name: str, **keywords: Any) -> Forecast:
    """The time and memory of each way to run `energy(name, **keywords)`. It runs no SCF."""
    method, _, basis = name.lower().partition("/")
    with as_psi4_job(name), holding_basis(basis):
        if method not in served_names() or set(basis) & set("[/") or "bsse_type" in keywords:
            raise InputError(
                "a forecast is of one of the plugin's methods in one basis, such as "
                "diagccmc-ccsdt(q). For a composite or many-body call, forecast its largest job."
            )
        request = request_of(method, keywords)
        options, (reference, spins, fock) = options_for(request, False), _reference(request)
        is_symmetric, wishes = options.localize == "none", wishes_for(request)
        if not is_symmetric:
            spins = [each._replace(irreps=0 * each.irreps) for each in spins]
        outline, cost = forecast_outline(
            reference, spins, fock, auxiliary_for(reference), is_symmetric
        )
        if request.method.eom:
            wishes = with_roots_asked_for(wishes, reference, options)
        wishes = replace(wishes, bytes_before=cost.peak_bytes, seconds_before=cost.seconds)
        return forecast_of(outline, request.method, options, wishes)


def _reference(request: Request) -> tuple[core.Wavefunction, list[Orbitals], Any]:
    """With its orbitals and its Fock matrices, or with stand-ins for them."""
    if request.keywords.get("ref_wfn") is not None:
        reference = reference_wavefunction(request.name, request.keywords)
        return reference, (spins := orbital_sets(reference)), scf_fock(reference, spins)
    molecule = request.keywords.get("molecule") or core.get_active_molecule()
    molecule.update_geometry()
    basis = core.BasisSet.build(molecule, "ORBITAL", core.get_global_option("BASIS"), quiet=True)
    reference, kind = core.Wavefunction(molecule, basis), core.get_option("SCF", "REFERENCE")
    orbitals = _stand_in(reference, n_frozen("DOCC") or basis.n_frozen_core("", molecule))
    check_size(count := len(orbitals.irreps))
    filled = n_occupied_of(reference, orbitals)
    fock = usual_fock(count, filled, kind == "ROHF" and filled[0] != filled[1])
    return reference, [orbitals] * (1 if kind in ("RHF", "ROHF") else 2), fock


def _stand_in(reference: core.Wavefunction, n_core: int) -> Orbitals:
    """The symmetry orbitals, of which each irrep has its even share among the occupied ones."""
    blocks = reference.aotoso().nph
    sizes = reference.nsopi().to_tuple()
    irreps, columns = np.repeat(range(len(sizes)), sizes), np.hstack([x for x in blocks if x.size])
    places = np.concatenate([(np.arange(size) + 0.5) / max(size, 1) for size in sizes])
    order = np.argsort(places, kind="stable")
    frozen, active, _ = np.split(order, [n_core, len(order) - n_frozen("UOCC")])
    return Orbitals(columns[:, frozen], columns[:, active], irreps[active], ())
