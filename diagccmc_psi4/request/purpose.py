"""What a job is asked for: the keywords of the user's call, and what its energy is for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.problem.method import Method

from . import callers

# The keyword under which a planned sub-job is given its purpose.
PURPOSE = "diagccmc_purpose"
# These belong to one geometry and basis, or cannot be sent on. Psi4's plans drop them.
UNSENDABLE = ("ref_wfn", "guess_wfn", "restart_file")
OF_KOHN_SHAM = "DFT XC ENERGY"  # the variable by which such orbitals are known
NO_KOHN_SHAM = (
    "Kohn-Sham orbitals cannot serve a derivative or a sub-job, which would run a Hartree-Fock SCF "
    "of its own. Run each energy with a ref_wfn of its own."
)


class Purpose(NamedTuple):
    """Only plain values, as a plan may be sent to another process."""

    order: int = 0  # 1 for the energies of a finite-difference gradient, and 2 for a Hessian's
    displacement: float = 0.0
    lower_names: tuple[str, ...] = ()  # the methods that a composite takes from this job too
    dropped: tuple[str, ...] = ()  # the keywords that could not come along
    drops_kohn_sham: bool = False  # Hartree-Fock orbitals would take the place of those
    is_part: bool = False  # of a sum or a difference
    centre: dict[str, Any] | None = None  # the molecule that the differences displace


class Request(NamedTuple):
    name: str  # as it was typed
    method: Method
    keywords: dict[str, Any]  # for the SCF
    calls: list[Mapping[str, Any]]  # the keywords that may hold options, outermost first
    purpose: Purpose


def is_kohn_sham(wavefunction: object) -> bool:
    """Also once it has been read from a file, or has been through a job."""
    if isinstance(wavefunction, core.HF):
        return bool(wavefunction.functional().needs_xc())
    return isinstance(wavefunction, core.Wavefunction) and wavefunction.has_variable(OF_KOHN_SHAM)


def request_of(name: str, given: Mapping[str, Any]) -> Request:
    request = _as_given(name, given)
    if request.purpose.drops_kohn_sham:
        raise InputError(NO_KOHN_SHAM)
    return request


def _as_given(name: str, given: Mapping[str, Any]) -> Request:
    method, keywords = Method.parse(name), dict(given)
    if callers.HAS_PLANS:
        return Request(name, method, keywords, [keywords], Purpose(**keywords.pop(PURPOSE, {})))
    order = callers.derivative_order()
    # Psi4 1.3 would give every displaced geometry the same reference.
    dropped = ("ref_wfn",) if order and keywords.pop("ref_wfn", None) is not None else ()
    centre = callers.undisplaced_molecule() if order else None
    purpose = Purpose(
        order,
        core.get_option("FINDIF", "DISP_SIZE"),
        dropped=dropped,
        drops_kohn_sham=bool(dropped) and is_kohn_sham(given["ref_wfn"]),
        is_part=bool(order) or callers.is_summing(),
        centre=centre and centre.to_schema(dtype=2),
    )
    return Request(name, method, keywords, [*callers.keywords_of_callers(), keywords], purpose)
