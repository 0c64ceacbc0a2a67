"""The reference, and the reasons to refuse one before any time is spent on it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import psi4
from psi4 import core
from psi4.driver import psifiles

from diagccmc_core.errors import InputError
from diagccmc_core.problem.hamiltonian import check_size

from ..hamiltonian.fitting import auxiliary_basis
from ..publishing.variables import scf_behind
from ..request.purpose import is_kohn_sham
from ..request.settings import is_fitting_asked_for
from .kohn_sham import determinant_of

_NO_DFT = (
    "a DFT reference must be given as ref_wfn: take the second value of a call such as "
    "energy('b3lyp', return_wfn=True)."
)
# Each model's option, and the variable that it leaves on a wavefunction.
_SOLVENT_MODELS = {
    "PCM": "PCM POLARIZATION ENERGY",
    "PE": "PE ENERGY",
    "DDX": "DD SOLVATION ENERGY",
}


def reference_wavefunction(name: str, keywords: Mapping[str, Any]) -> core.Wavefunction:
    """The `ref_wfn` among the keywords of `energy()`, or else a new SCF."""
    reference = keywords.get("ref_wfn")
    if reference is None:
        _check_request(keywords)
        _forget_one_electron_file()
        reference = _scf(name, keywords)
    elif isinstance(reference, core.Wavefunction) and reference.name().startswith("DIAGCCMC-"):
        reference = scf_behind(reference)
    _check_wavefunction(reference)
    return determinant_of(reference) if is_kohn_sham(reference) else reference


def auxiliary_for(reference: core.Wavefunction) -> core.BasisSet | None:
    """None if the integrals are to be exact."""
    if not is_fitting_asked_for():
        return None
    # A wavefunction may have a basis of its own. That of a block in the input has no such name.
    own, named = reference.basisset().name(), core.get_global_option("BASIS")
    return auxiliary_basis(reference.molecule(), named if own.upper() in (named, "") else own)


def _scf(name: str, keywords: Mapping[str, Any]) -> core.Wavefunction:
    """As for Psi4's own methods, cc_type df fits the SCF too, unless scf_type is set."""
    before = psi4.driver.p4util.OptionsState(["SCF_TYPE"])
    try:
        if is_fitting_asked_for() and not core.has_global_option_changed("SCF_TYPE"):
            core.set_global_option("SCF_TYPE", "DISK_DF")
        return psi4.driver.scf_helper(name, **keywords)
    finally:
        before.restore()


def is_rohf(reference: core.Wavefunction) -> bool:
    """Also after Psi4's own CCSD(T) has made its orbitals differ between the spins."""
    return isinstance(reference, core.ROHF) and reference.nalpha() != reference.nbeta()


def _forget_one_electron_file() -> None:
    """In Psi4 1.3 an SCF fails, for good, on the scratch file of an earlier and smaller job."""
    files, unit = core.IO.shared_object(), psifiles.PSIF_OEI
    if not files.open_check(unit):
        files.open(unit, 0)  # anew
        files.close(unit, 0)  # and deleted


def _check_request(keywords: Mapping[str, Any]) -> None:
    if keywords.get("dft_functional") or core.get_option("SCF", "REFERENCE").endswith("KS"):
        raise InputError(_NO_DFT)
    known = core.get_global_option_list()
    molecule = keywords.get("molecule") or core.get_active_molecule()
    _check_vacuum(
        molecule, [model for model in _SOLVENT_MODELS if model in known and _is_on(model)]
    )
    basis = core.BasisSet.build(molecule, "ORBITAL", core.get_global_option("BASIS"), quiet=True)
    frozen_core = n_frozen("DOCC") or basis.n_frozen_core("", molecule)
    check_size(basis.nbf() - frozen_core - n_frozen("UOCC"))
    if is_fitting_asked_for():
        auxiliary_basis(molecule, core.get_global_option("BASIS"))


def _is_on(model: str) -> bool:
    return bool(core.get_option("SCF", model))


def n_frozen(kind: str) -> int:
    by_irrep = core.get_global_option(f"FROZEN_{kind}")
    return int(sum(by_irrep) or core.get_global_option(f"NUM_FROZEN_{kind}"))


def _check_wavefunction(reference: object) -> None:
    if not isinstance(reference, core.Wavefunction):
        raise InputError(
            f"ref_wfn must be a wavefunction, not a {type(reference).__name__}: "
            "take the second value of energy('scf', return_wfn=True)."
        )
    if not reference.has_variable("NUCLEAR REPULSION ENERGY"):
        raise InputError("ref_wfn must come from a finished SCF calculation.")
    # Psi4 1.3 sets the PCM energy to zero in a vacuum.
    energies = reference.scalar_variables()
    models = [model for model, variable in _SOLVENT_MODELS.items() if energies.get(variable)]
    _check_vacuum(reference.molecule(), models)


def _check_vacuum(molecule: core.Molecule, models: list[str]) -> None:
    if hasattr(molecule, "EFP"):
        models = [*models, "EFP"]
    if models:
        raise InputError(
            f"a solvent or embedding model ({', '.join(models)}) is not supported: "
            "its energy is no part of the Hamiltonian."
        )
