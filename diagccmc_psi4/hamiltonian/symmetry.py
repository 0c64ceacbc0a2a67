"""How the point group permutes the shells of a basis, and its symmetry orbitals."""

from __future__ import annotations

import numpy as np
from psi4 import core

_ROUNDING = 1e-12


def no_symmetry(basis: core.BasisSet) -> np.ndarray:
    return np.arange(basis.nshell())[None]


def symmetry_blocks(to_irreps: core.Matrix, n_functions: int) -> list[np.ndarray]:
    """By irrep, as columns over the functions."""
    return [np.array(each).reshape(n_functions, -1) for each in to_irreps.nph]


def shell_images(wavefunction: core.Wavefunction, mints: core.MintsHelper) -> np.ndarray:
    """For each [operation, shell], the shell that it becomes. No permutation is repeated."""
    basis = wavefunction.basisset()
    # The orbitals' irreps come from these blocks, so no axis or origin need be assumed.
    blocks = enumerate(wavefunction.aotoso().nph)
    projectors = {irrep: block @ block.T for irrep, block in blocks if block.size}
    overlap = mints.ao_overlap().to_array()
    shells = np.array([basis.function_to_shell(k) for k in range(basis.nbf())])
    firsts = [basis.shell_to_basis_function(k) for k in range(basis.nshell())]
    images = []
    for operation in range(wavefunction.nirrep()):
        matrix = np.zeros_like(overlap)
        for irrep, projector in projectors.items():
            matrix += (-1) ** (irrep & operation).bit_count() * projector
        # Psi4 accepts a geometry that is only nearly symmetric.
        if np.abs(matrix @ overlap @ matrix.T - overlap).max() > _ROUNDING:
            return no_symmetry(basis)
        images.append(shells[np.abs(matrix[firsts]).argmax(axis=1)])
    return np.unique(images, axis=0)
