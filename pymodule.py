"""The procedure behind energy('diagccmc-...')."""

from __future__ import annotations

from typing import Any

from psi4 import core

from diagccmc_core.methods import truncation_level
from diagccmc_core.solver import run
from diagccmc_psi4.driver import psi4_errors
from diagccmc_psi4.integrals import build_hamiltonian
from diagccmc_psi4.options import read_options
from diagccmc_psi4.reference import reference_wavefunction
from diagccmc_psi4.variables import publish


def run_diagccmc(name: str, **kwargs: Any) -> core.Wavefunction:
    """Run the SCF unless `ref_wfn` is given, then sample the coupled cluster equations."""
    with psi4_errors(name):
        level = truncation_level(name)
        options = read_options(kwargs)
        reference = reference_wavefunction(name, kwargs)
        result = run(build_hamiltonian(reference), level, options, write=core.print_out)
    return publish(result, level, reference)
