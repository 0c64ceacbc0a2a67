"""Bond-breaking curves in a minimal basis, small enough for FCI."""

import math
from functools import cache

import psi4

from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from psi4_session import clean_psi4


def ring(count, r):
    radius, turn = r / 2 / math.sin(math.pi / count), 2 * math.pi / count
    return "\n".join(
        f"H {radius * math.cos(k * turn):.12f} {radius * math.sin(k * turn):.12f} 0"
        for k in range(count)
    )


def rectangle(r):
    return "\n".join(f"H {x} {y * r / 2} 0" for x in (-0.75, 0.75) for y in (-1, 1))


# For a length in ångström: the molecule, and the occupation at equilibrium.
CURVES = {
    "N2": lambda r: (f"N\nN 1 {r}", [3, 0, 0, 0, 0, 2, 1, 1]),
    "water": lambda r: (f"O\nH 1 {r}\nH 1 {r} 2 104.5", [3, 0, 1, 1]),
    "C2": lambda r: (f"C\nC 1 {r}", [2, 0, 0, 0, 0, 2, 1, 1]),
    "H4": lambda r: (rectangle(r), None),
    "H6 ring": lambda r: (ring(6, r), None),
    "H6 chain": lambda r: ("\n".join(f"H 0 0 {k * r}" for k in range(6)), None),
    "CO": lambda r: (f"C\nO 1 {r}", [5, 0, 1, 1]),
    "BeH2": lambda r: (f"Be 0 0 0\nH 0 {1.344 - 0.46 * r} {r}\nH 0 {0.46 * r - 1.344} {r}", None),
    "NH3": lambda r: (f"N\nH 1 {r}\nH 1 {r} 2 107\nH 1 {r} 2 107 3 114.4", None),
}


@cache
def point(name, r):
    molecule, docc = CURVES[name](r)
    with clean_psi4():
        psi4.set_options({"basis": "sto-3g", "scf_type": "pk", "freeze_core": True})
        psi4.set_options({"d_convergence": 1e-8, "maxiter": 500} | ({"docc": docc} if docc else {}))
        wavefunction = psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1]
        return build_hamiltonian(wavefunction)
