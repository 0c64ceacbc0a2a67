"""Kohn-Sham orbitals as a reference: their determinant, with its own Fock matrices and energy."""

from __future__ import annotations

import numpy as np
from psi4 import core

from diagccmc_core.results.formatting import paragraph

from ..request.purpose import OF_KOHN_SHAM


def determinant_of(source: core.Wavefunction) -> core.Wavefunction:
    """A copy whose Fock matrices and energy are those of the Hamiltonian, with exact integrals."""
    found = core.Wavefunction.build(source.molecule(), source.basisset())
    found.deep_copy(source)
    builder = core.JK.build(source.basisset(), jk_type="DIRECT")
    builder.set_memory(core.get_memory() // 16)
    builder.initialize()
    filled = source.Ca_subset("SO", "OCC"), source.Cb_subset("SO", "OCC")
    for columns in filled:
        builder.C_left_add(columns)
    builder.compute()
    energy = source.variable("NUCLEAR REPULSION ENERGY")
    for fock, exchange, columns in zip((found.Fa(), found.Fb()), builder.K(), filled, strict=True):
        blocks = (each.nph for each in (fock, source.H(), *builder.J(), exchange, columns))
        for out, bare, of_alpha, of_beta, of_own_spin, c in zip(*blocks, strict=True):
            if out.size:
                out[:] = bare + of_alpha + of_beta - of_own_spin
                energy += np.vdot(c, (bare + out) @ c) / 2 if c.size else 0
    builder.finalize()
    found.set_energy(energy)
    found.set_variable(OF_KOHN_SHAM, source.scalar_variables().get(OF_KOHN_SHAM, 0.0))
    note = f"The orbitals are Kohn-Sham's. The reference is their determinant, at {energy:.10f}."
    core.print_out(f"\n{paragraph(note)}")
    return found
