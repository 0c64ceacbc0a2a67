"""Large molecules with published energies, each with its SCF, which is made once and kept."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import NamedTuple

import psi4

from reference_cases import CASES

FOLDER = Path(__file__).parents[1] / "build" / "large"
_BENZENE = CASES["benzene-1.397"]
_CFOUR = _BENZENE.scf_energy + _BENZENE.correlation_energy["3(4)"]


class Large(NamedTuple):
    molecule: str
    basis: str
    target: float
    published: float  # the total energy
    method: str = "ccsdt(q)"


def _stacked(bohr: float) -> str:
    atoms = [x.split()[:3] for x in _BENZENE.molecule.splitlines() if len(x.split()) == 4]
    lines = (f"{' '.join(atom)} {z}" for z in (bohr / 2, -bohr / 2) for atom in atoms)
    return "\n".join(["units bohr", *lines])


# With its energies, from the supporting information of doi 10.1021/acs.jpca.7b05945, as
# zadorlab/KinBot@7dacacb transcribes it.
_ETHANE = """
    C 0 0 -0.7632756988\nC 0 0 0.7632756988
    H 1.0169667994 0 -1.1578258559\nH -1.0169667994 0 1.1578258559
    H -0.5084833997 -0.8807190831 -1.1578258559\nH 0.5084833997 0.8807190831 1.1578258559
    H -0.5084833997 0.8807190831 -1.1578258559\nH 0.5084833997 -0.8807190831 1.1578258559
"""
LARGE = {
    "benzene": Large(_BENZENE.molecule, "cc-pvdz", 1e-4, _CFOUR),
    "two-benzenes": Large(
        _stacked(1000 / psi4.constants.bohr2angstroms), "cc-pvdz", 3e-4, 2 * _CFOUR
    ),
    "ethane-tz": Large(_ETHANE, "cc-pvtz", 1e-4, -79.675402085034),
    "ethane-qp": Large(_ETHANE, "cc-pvdz", 2e-5, -79.583204093642, "ccsdtq(p)"),
}


def path_of(name: str) -> Path:
    return FOLDER / f"scf-{name}.npy"


def options_of(name: str) -> dict[str, object]:
    return {"basis": LARGE[name].basis, "freeze_core": True, "scf_type": "direct"}


def make_scf(name: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    psi4.core.set_output_file(str(FOLDER / f"scf-{name}.out"), False)
    psi4.core.set_memory_bytes(6 * 10**9, quiet=True)
    psi4.set_options(options_of(name) | {"d_convergence": 1e-7})
    molecule = psi4.geometry(LARGE[name].molecule)
    psi4.energy("scf", molecule=molecule, return_wfn=True)[1].to_file(str(path_of(name)))


if __name__ == "__main__":
    make_scf(sys.argv[1])
