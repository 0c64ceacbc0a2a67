"""What Psi4's driver needs to treat the methods as its own."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import psi4
from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.team import current_team

from ..gradient.analytic import obstacle, say_why_not
from ..gradient.job import run_gradient
from ..publishing.variables import MODULE
from ..request.callers import HAS_PLANS, innermost_call
from ..request.names import names_below, served_names
from ..request.options import register_options
from ..request.settings import leave_convergence_unset
from .plans import follow_plans

_Procedure = Callable[..., psi4.core.Wavefunction]


def register(energy: _Procedure, properties: _Procedure) -> None:
    """Add every method to Psi4's drivers and composite methods, and add the options."""
    register_options()
    # Under MPI, an error in the script before its first energy must already end all ranks.
    with suppress(InputError):
        current_team()
    for name in served_names():
        psi4.driver.procedures["energy"][name] = energy
        psi4.driver.procedures["properties"][name] = properties
        if HAS_PLANS:
            psi4.driver.procedures["gradient"][name] = select_gradient
        # Only a plan can tell a job which lower levels are wanted of it.
        given = ["hf", "mp2", *(names_below(name) if HAS_PLANS else ()), name]
        psi4.driver.driver_cbs.VARH[name] = {each: f"{each.upper()} TOTAL ENERGY" for each in given}
    leave_convergence_unset()
    if HAS_PLANS:
        follow_plans()
        _admit_to_fchk()


def select_gradient(name: str, probe: bool = False, **keywords: Any) -> Any:
    """Psi4 asks a procedure with this prefix, when it plans, whether it can serve."""
    if not probe:
        return run_gradient(name, **keywords)
    order, keywords = innermost_call()
    if order and keywords.get("dertype") != 0 and (reason := obstacle(name, keywords)):
        say_why_not(name, reason)
        facts = (
            "select_gradient",
            name,
            "CC_TYPE",
            "CONV",
            core.get_option("SCF", "REFERENCE"),
            MODULE,
        )
        raise psi4.driver.p4util.ManagedMethodError(facts)


def _admit_to_fchk() -> None:
    """Psi4's `fchk` writes nothing for a module that is not on its list."""
    write = psi4.fchk

    @wraps(write)
    def fchk(wfn: psi4.core.Wavefunction, *arguments: Any, **keywords: Any) -> Any:
        if wfn.module() != MODULE:
            return write(wfn, *arguments, **keywords)
        wfn.set_module("ccenergy")
        try:
            return write(wfn, *arguments, **keywords)
        finally:
            wfn.set_module(MODULE)

    # An input file has imported Psi4's names before it imports the plugin.
    for module in psi4, psi4.driver, sys.modules["__main__"]:
        if getattr(module, "fchk", None) is write:
            vars(module)["fchk"] = fchk
