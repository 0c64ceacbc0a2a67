"""Psi4's own options for coupled cluster: those that count here, and those that cannot."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import psi4
from psi4 import core

from diagccmc_core.equations.iteration import tolerance_for_update

from .callers import HAS_PLANS
from .names import served_names

_BY_OCCUPATION = "natural orbitals are kept by occ_tolerance"
# The module, the option, the values that change nothing, and what is done instead.
_NOT_HONOURED: tuple[tuple[str, str, tuple[Any, ...], str], ...] = (
    ("CCENERGY", "CC_TYPE", ("CONV", "DF"), "the integrals are exact"),
    ("FNOCC", "DFCC", (False,), "cc_type df fits the integrals"),
    ("FNOCC", "OCC_PERCENTAGE", (), _BY_OCCUPATION),
    ("FNOCC", "ACTIVE_NAT_ORBS", (), _BY_OCCUPATION),
    ("CCENERGY", "LOCAL", (False,), "no local approximation is made"),
    ("CCENERGY", "SCS_CCSD", (False,), "no spin component is scaled"),
    ("CCENERGY", "QC_MODULE", ("",), "diagccmc does the work"),
    ("CCEOM", "RHF_TRIPLETS", (False,), "root_multiplicity sets the spin"),
    ("MRCC", "MRCC_LEVEL", (), "the method's name sets the level"),
    ("MRCC", "MRCC_METHOD", (), "the method's name sets the kind"),
)


def notes_on_settings(keeps_all_virtuals: bool) -> list[str]:
    ignored = [
        (key, instead)
        for module, key, harmless, instead in _NOT_HONOURED
        if (value := if_set(module, key)) is not None and value not in harmless
    ]
    if keeps_all_virtuals and occ_tolerance_asked_for():
        ignored.append(("NAT_ORBS", "densities and states need all the virtual orbitals"))
    elif keeps_all_virtuals and if_set("FNOCC", "OCC_TOLERANCE"):
        ignored.append(("OCC_TOLERANCE", "it counts only with nat_orbs true"))
    return [f"Psi4's option {key.lower()} is not honoured: {instead}." for key, instead in ignored]


def is_fitting_asked_for() -> bool:
    return bool(core.get_option("DFOCC", "CC_TYPE") == "DF")


def occ_tolerance_asked_for() -> float | None:
    modules = (module for module in ("FNOCC", "DFOCC") if if_set(module, "NAT_ORBS"))
    return next((core.get_option(module, "OCC_TOLERANCE") for module in modules), None)


def tolerance_asked_for() -> float:
    """The error in the energy that meets both e_convergence and r_convergence, where set."""
    energies = [if_set(module, "E_CONVERGENCE") for module in ("CCENERGY", "MRCC")]
    update = if_set("CCENERGY", "R_CONVERGENCE")
    return float(min(filter(None, [*energies, update and tolerance_for_update(update), math.inf])))


def leave_convergence_unset() -> None:
    """The driver would set e_convergence for our methods, and it would pass for the user's."""
    driver = psi4.driver
    if HAS_PLANS:
        negotiate = _sparing_ours(driver.driver_util.negotiate_convergence_criterion)
        driver.driver_util.negotiate_convergence_criterion = negotiate
        driver.task_planner.negotiate_convergence_criterion = negotiate
    else:
        negotiate = _sparing_ours(driver.driver_util._set_convergence_criterion)
        driver.driver_util._set_convergence_criterion = negotiate


def _sparing_ours(negotiate: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(negotiate)
    def sparing(purpose: Any, method: Any, *arguments: Any, **keywords: Any) -> Any:
        was_set = core.has_global_option_changed("E_CONVERGENCE")
        outcome = negotiate(purpose, method, *arguments, **keywords)
        if method in served_names() and not was_set:
            if isinstance(outcome, dict):
                outcome.pop("E_CONVERGENCE", None)
            core.revoke_global_option_changed("E_CONVERGENCE")
        return outcome

    return sparing


@contextmanager
def holding_basis(name: str) -> Iterator[None]:
    """As in 'method/basis'. Without a name, the option stays as it is."""
    before = psi4.driver.p4util.OptionsState(["BASIS"])
    try:
        if name:
            core.set_global_option("BASIS", name)
        yield
    finally:
        before.restore()


def if_set(module: str, key: str) -> Any:
    """None also where this version's module lacks the option."""
    try:
        return core.get_option(module, key) if core.has_option_changed(module, key) else None
    except RuntimeError:
        return None
