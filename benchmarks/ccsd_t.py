"""CCSD(T) beside both of Psi4's modules with exact integrals, on one thread, from one SCF."""

from __future__ import annotations

import time

import psi4

import diagccmc  # noqa: F401
from reference_cases import CASES

from . import tables
from .job import PROGRESS

JOBS = {
    "benzene, cc-pVDZ": CASES["benzene-1.397"].molecule,
    "formaldehyde, aug-cc-pVTZ": "C 0 0 -0.53\nO 0 0 0.675\nH 0 0.935 -1.11\nH 0 -0.935 -1.11",
}


def timed(method: str, reference: psi4.core.Wavefunction) -> tuple[float, float]:
    began = time.process_time()
    energy = psi4.energy(method, ref_wfn=reference)
    return energy, time.process_time() - began


if __name__ == "__main__":
    PROGRESS.parent.mkdir(exist_ok=True)
    psi4.core.set_output_file(str(PROGRESS), False)
    psi4.core.set_memory_bytes(8 * 10**9, quiet=True)
    tables.header("CCSD(T)", "ccenergy CPU s", "fnocc", "ours", "times quicker", "miss / µEh")
    for job, molecule in JOBS.items():
        psi4.core.clean_options()
        psi4.set_options({"basis": job.split()[1], "freeze_core": True, "scf_type": "pk"})
        reference = psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1]
        (energy, ours), theirs = timed("diagccmc-ccsd(t)", reference), []
        for module in "ccenergy", "fnocc":
            psi4.set_options({"qc_module": module, "e_convergence": 1e-8, "r_convergence": 1e-6})
            theirs.append(timed("ccsd(t)", reference))
        seconds = [each[1] for each in theirs]
        tables.row(
            *(job, *(f"{each:.1f}" for each in (*seconds, ours)), f"{min(seconds) / ours:.1f}"),
            f"{1e6 * (energy - theirs[0][0]):+.2f}",
        )
        psi4.core.clean()
