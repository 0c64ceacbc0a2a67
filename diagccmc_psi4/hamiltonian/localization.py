"""Localised orbitals. Mixing only orbitals of the same occupation leaves the energy as it is."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from psi4 import core

from .orbitals import Orbitals


def localized(
    orbitals: Orbitals, edges: list[int], wavefunction: core.Wavefunction, scheme: str
) -> Orbitals:
    """`edges` are where the occupation changes among the active orbitals."""
    basis, columns = wavefunction.basisset(), orbitals.active.copy()
    n = columns.shape[1]
    for first, end in pairwise(sorted({0, *edges, n})):
        if end - first > 1:
            # Symmetric orbitals can be a saddle point, at which the localiser would stay.
            nudge = 0.01 * np.random.default_rng(0).normal(size=(end - first,) * 2)
            start = columns[:, first:end] @ np.linalg.qr(np.eye(end - first) + nudge)[0]
            localizer = core.Localizer.build(scheme.upper(), basis, core.Matrix.from_array(start))
            localizer.localize()
            columns[:, first:end] = localizer.L.np
            if not localizer.converged:
                core.print_out("\n  The localisation is incomplete. That changes only the cost.\n")
    labels = _labels(columns, wavefunction)
    return Orbitals(orbitals.frozen_core, columns, np.zeros(n, dtype=int), labels)


def _labels(columns: np.ndarray, wavefunction: core.Wavefunction) -> tuple[str, ...]:
    """Each orbital's number, and the atom that holds most of it."""
    basis, molecule = wavefunction.basisset(), wavefunction.molecule()
    centres = [basis.function_to_center(k) for k in range(basis.nbf())]
    overlap = core.MintsHelper(basis).ao_overlap()
    atoms = [np.bincount(centres, c * (overlap.np @ c)).argmax() for c in columns.T]
    return tuple(
        f"{k}@{molecule.symbol(int(atom)).title()}{atom + 1}"
        for k, atom in enumerate(atoms, start=1)
    )
