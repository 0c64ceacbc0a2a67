"""Calculations on the reference cases, by name."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import psi4

from diagccmc_core import Hamiltonian, solve
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from psi4_session import clean_psi4
from reference_cases import CASES


@cache
def scf(name: str) -> psi4.core.Wavefunction:
    """The converged reference, to pass as `ref_wfn`. A first call resets Psi4's options."""
    case = CASES[name]
    with clean_psi4():
        psi4.set_options({"scf_type": "pk", "e_convergence": 1e-10, "d_convergence": 1e-9})
        psi4.set_options(case.options)
        molecule = psi4.geometry(case.molecule)
        energy, wavefunction = psi4.energy("scf", molecule=molecule, return_wfn=True)
    if abs(energy - case.scf_energy) > 1e-7:
        raise RuntimeError(f"the SCF of {name} gave {energy:.9f}, not {case.scf_energy:.9f}")
    return wavefunction


@cache
def hamiltonian(name: str) -> Hamiltonian:
    return build_hamiltonian(scf(name))


def z_scores(name: str, level: int, seeds: Iterable[int], **options: Any) -> np.ndarray:
    """Each seed's miss from the exact energy, in its own error bars. NaN if it did not converge."""
    exact = CASES[name].correlation_energy[level]
    options["route"] = "sampled"
    results = [solve(hamiltonian(name), f"cc({level})", seed=seed, **options) for seed in seeds]
    return np.array(
        [
            (r.correlation_energy - exact) / r.standard_error if r.converged else np.nan
            for r in results
        ]
    )
