"""The analytic gradient and the relaxed density, from the densities of a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from psi4 import core

from diagccmc_core.problem.response import relaxed
from diagccmc_core.results.result import Result

from .density import orbitals_of_run
from .derivative_integrals import contracted, spin_summed, write_pair_density
from .integrals import hamiltonian_over
from .orbitals import all_orbitals

# Beside the peak of all the integrals, the pair density is held in two bases and as records.
BYTES_PER_INTEGRAL_BYTE = 2.0


class Gradient(NamedTuple):
    by_atom: np.ndarray
    density: list[np.ndarray]  # relaxed, by spin, over the atomic orbitals


def peak_over_integrals(reference: core.Wavefunction) -> float:
    """The memory of the last stage, over the peak of the active integrals' transformation."""
    n_active = reference.nmo() - reference.frzcpi().sum() - reference.frzvpi().sum()
    return float(BYTES_PER_INTEGRAL_BYTE * (reference.nmo() / max(n_active, 1)) ** 2)


def gradient_of(result: Result, reference: core.Wavefunction) -> Gradient:
    assert result.density and result._pair_part
    active = [each for _, each in orbitals_of_run(result, reference)]
    spins, places = all_orbitals(reference, active, result._pair_part.pairs.sets)
    whole = hamiltonian_over(reference, spins)
    found = relaxed(whole, places, np.array(result.density), result._pair_part)
    columns = np.array([spins[0].active, spins[-1].active])
    scf = columns * whole.filled[:, None, :] @ columns.swapaxes(1, 2)
    density, energy_weighted = (columns @ each @ columns.swapaxes(1, 2) for each in found)
    size = whole.two_body.nbytes
    del whole
    write_pair_density(reference, spin_summed(reference, result._pair_part, active), scf, density)
    by_atom = contracted(reference, density, energy_weighted.sum(axis=0), max(size, 1e8))
    if charges := reference.external_pot():
        total = core.Matrix.from_array(density.sum(axis=0))
        by_atom += charges.computePotentialGradients(reference.basisset(), total).np
    return Gradient(by_atom, list(density))
