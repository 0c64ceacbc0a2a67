"""CPU time to build the Hamiltonian, beside Psi4's MintsHelper.mo_eri, on one thread."""

from __future__ import annotations

import time

import numpy as np
from psi4 import core

from diagccmc_core.machine.blas import blas_threads
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from diagccmc_psi4.hamiltonian.orbitals import orbitals_of
from reference_runs import scf

from . import tables

SMALL = ("h2o-1.0re", "h2o-dz", "n2-dz", "n2-tz", "methanol-c1", "h2o-dimer")


def small() -> None:
    tables.header("case", "orbitals", "ours (CPU s)", "mo_eri (CPU s)", "largest difference")
    for case in SMALL:
        wavefunction = scf(case)
        columns = core.Matrix.from_array(orbitals_of(wavefunction)[0].active)
        start = time.process_time()
        hamiltonian = build_hamiltonian(wavefunction)
        middle = time.process_time()
        theirs = core.MintsHelper(wavefunction.basisset()).mo_eri(*[columns] * 4)
        times = middle - start, time.process_time() - middle
        ours = hamiltonian.two_body.blocks[0].toarray()
        gap = np.abs(ours - theirs.np.reshape(ours.shape)).max()
        tables.row(case, hamiltonian.n_orbitals, *(f"{t:.2f}" for t in times), f"{gap:.0e}")


def benzene() -> None:
    """Without mo_eri, which would need about 3 GB."""
    tables.header("case", "orbitals", "ours (CPU s)", "reference energy - SCF (Eh)")
    wavefunction = scf("benzene")
    start = time.process_time()
    hamiltonian = build_hamiltonian(wavefunction)
    seconds = time.process_time() - start
    gap = hamiltonian.reference_energy - wavefunction.energy()
    tables.row("benzene", hamiltonian.n_orbitals, f"{seconds:.2f}", f"{gap:.0e}")


if __name__ == "__main__":
    core.set_num_threads(1)
    with blas_threads(1):
        tables.run_parts(__doc__, [small, benzene])
