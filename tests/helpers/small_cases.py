"""Small, awkward problems for the exact route's stopping rule and the hybrid route's error bar.

The stopping rule was shaped on SHAPING, and UNSEEN was first run after it was fixed. The error bar
was shaped on both.
"""

from functools import cache
from typing import NamedTuple

import psi4

from diagccmc_core import solve
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from psi4_session import clean_psi4


class Small(NamedTuple):
    kind: str
    molecule: str  # charge and multiplicity, then the atoms
    basis: str
    reference: str
    top_level: int
    frozen: int | None = None  # by default, Psi4's frozen core
    socc: tuple[int, ...] = ()  # of an atom with a full 4s, where the SCF's guess is another state


def diatomic(state, first, second, r):
    return f"{state}\n{first}\n{second} 1 {r}"


def bent(state, centre, outer, r, angle):
    return f"{state}\n{centre}\n{outer} 1 {r}\n{outer} 1 {r} 2 {angle}"


SHAPING = {
    "O singlet": Small("atom", "0 1\nO", "6-31g", "rhf", 6),
    "C singlet": Small("atom", "0 1\nC", "cc-pvdz", "rhf", 4),
    "Be": Small("atom", "0 1\nBe", "cc-pvdz", "rhf", 4, 0),
    "N": Small("atom", "0 4\nN", "cc-pvdz", "rohf", 5),
    "Ne": Small("atom", "0 1\nNe", "6-31g", "rhf", 6, 0),
    "Ar": Small("atom", "0 1\nAr", "6-31g", "rhf", 4, 0),
    "F-": Small("ion", "-1 1\nF", "6-31+g", "rhf", 5),
    "CH+": Small("ion", diatomic("1 1", "C", "H", 1.13), "cc-pvdz", "rhf", 4),
    "LiF 2.5": Small("ion", diatomic("0 1", "Li", "F", 2.5), "6-31g", "rhf", 4),
    "NaF 2.8": Small("ion", diatomic("0 1", "Na", "F", 2.8), "6-31g", "rhf", 4, 6),
    "BeO": Small("ion", diatomic("0 1", "Be", "O", 1.331), "6-31g", "rhf", 4),
    "OH": Small("radical", diatomic("0 2", "O", "H", 0.97), "6-31g", "uhf", 6),
    "CN": Small("radical", diatomic("0 2", "C", "N", 1.17), "sto-3g", "uhf", 6),
    "CN ROHF": Small("radical", diatomic("0 2", "C", "N", 1.17), "6-31g", "rohf", 4),
    "O2": Small("radical", diatomic("0 3", "O", "O", 1.21), "sto-3g", "rohf", 4),
    "Sc": Small("metal", "0 2\nSc", "6-31g", "rohf", 3, 9, (0, 1, 0, 0, 0, 0, 0, 0)),
    "Ti": Small("metal", "0 3\nTi", "6-31g", "uhf", 4, 9),
    "ScH": Small("metal", diatomic("0 1", "Sc", "H", 1.78), "6-31g", "rhf", 4, 9),
    "Cu": Small("metal", "0 2\nCu", "6-31g", "uhf", 3, 9),
    "N2 1.6": Small("stretched", diatomic("0 1", "N", "N", 1.6), "sto-3g", "rhf", 6),
    "HF 2.2": Small("stretched", diatomic("0 1", "F", "H", 2.2), "6-31g", "rhf", 6),
    "water 2.0": Small("stretched", bent("0 1", "O", "H", 2.0, 104.5), "6-31g", "rhf", 5),
    "water 1.5 UHF": Small("stretched", bent("1 2", "O", "H", 1.5, 104.5), "6-31g", "uhf", 5),
    "C2": Small("stretched", diatomic("0 1", "C", "C", 1.25), "sto-3g", "rhf", 6),
    "LiH 4": Small("stretched", diatomic("0 1", "Li", "H", 4), "6-31g", "rhf", 4, 0),
    "water": Small("plain", bent("0 1", "O", "H", 0.96, 104.5), "6-31g", "rhf", 6),
    "CO": Small("plain", diatomic("0 1", "C", "O", 1.13), "6-31g", "rhf", 4),
    "N2": Small("plain", diatomic("0 1", "N", "N", 1.1), "cc-pvdz", "rhf", 3),
    "S singlet": Small("atom", "0 1\nS", "6-31g", "rhf", 6),
    "Si singlet": Small("atom", "0 1\nSi", "cc-pvdz", "rhf", 4),
    "B": Small("atom", "0 2\nB", "cc-pvdz", "uhf", 5, 0),
    "Mg": Small("atom", "0 1\nMg", "6-31g", "rhf", 4, 1),
    "P": Small("atom", "0 4\nP", "cc-pvdz", "rohf", 5),
    "Cl": Small("atom", "0 2\nCl", "6-31g", "uhf", 6),
    "N- singlet": Small("ion", "-1 1\nN", "6-31+g", "rhf", 6),
    "F+ singlet": Small("ion", "1 1\nF", "6-31g", "rhf", 6),
    "OH-": Small("ion", diatomic("-1 1", "O", "H", 0.96), "6-31+g", "rhf", 4),
    "NO+": Small("ion", diatomic("1 1", "N", "O", 1.06), "sto-3g", "rhf", 6),
    "NaCl 3.4": Small("ion", diatomic("0 1", "Na", "Cl", 3.4), "6-31g", "rhf", 4, 10),
    "LiCl 3.0": Small("ion", diatomic("0 1", "Li", "Cl", 3.0), "6-31g", "rhf", 4),
    "MgO": Small("ion", diatomic("0 1", "Mg", "O", 1.75), "6-31g", "rhf", 4, 6),
    "CH": Small("radical", diatomic("0 2", "C", "H", 1.12), "6-31g", "rohf", 5),
    "NH": Small("radical", diatomic("0 3", "N", "H", 1.04), "6-31g", "uhf", 6),
    "NO": Small("radical", diatomic("0 2", "N", "O", 1.15), "sto-3g", "rohf", 5),
    "BO": Small("radical", diatomic("0 2", "B", "O", 1.2), "6-31g", "rohf", 4),
    "CH2": Small("radical", bent("0 3", "C", "H", 1.08, 134), "6-31g", "uhf", 6),
    "BeH": Small("radical", diatomic("0 2", "Be", "H", 1.34), "6-31g", "rohf", 5, 0),
    "V": Small("metal", "0 4\nV", "6-31g", "rohf", 5, 9, (0, 1, 1, 1, 0, 0, 0, 0)),
    "Cr": Small("metal", "0 7\nCr", "6-31g", "uhf", 5, 9),
    "Ti+": Small("metal", "1 4\nTi", "6-31g", "uhf", 3, 9),
    "TiH": Small("metal", diatomic("0 4", "Ti", "H", 1.8), "6-31g", "uhf", 4, 9),
    "Zn": Small("metal", "0 1\nZn", "6-31g", "rhf", 3, 9),
    "CuH": Small("metal", diatomic("0 1", "Cu", "H", 1.46), "6-31g", "rhf", 3, 9),
    "ScF": Small("metal", diatomic("0 1", "Sc", "F", 1.79), "sto-3g", "rhf", 4, 10),
    "F2 2.2": Small("stretched", diatomic("0 1", "F", "F", 2.2), "6-31g", "rhf", 4),
    "BH 3.0": Small("stretched", diatomic("0 1", "B", "H", 3.0), "6-31g", "rhf", 6, 0),
    "CO 1.6": Small("stretched", diatomic("0 1", "C", "O", 1.6), "sto-3g", "rhf", 6),
    "H2S 2.3": Small("stretched", bent("0 1", "S", "H", 2.3, 92), "6-31g", "rhf", 5),
    "BN": Small("stretched", diatomic("0 1", "B", "N", 1.28), "sto-3g", "rhf", 6),
    "OH 1.9": Small("stretched", diatomic("0 2", "O", "H", 1.9), "6-31g", "rohf", 6),
    "NH2 1.7": Small("stretched", bent("0 2", "N", "H", 1.7, 103), "6-31g", "uhf", 5),
    "ozone": Small("stretched", bent("0 1", "O", "O", 1.28, 117), "sto-3g", "rhf", 4),
}
UNSEEN = {
    "F": Small("atom", "0 2\nF", "6-311g*", "rohf", 5),
    "O": Small("atom", "0 3\nO", "6-31g*", "uhf", 6),
    "Al": Small("atom", "0 2\nAl", "3-21g", "rohf", 4, 2),
    "C": Small("atom", "0 3\nC", "aug-cc-pvdz", "rohf", 4),
    "Si": Small("atom", "0 3\nSi", "cc-pvtz", "uhf", 4),
    "Ca": Small("atom", "0 1\nCa", "6-31g", "rhf", 4, 6),
    "Cl-": Small("ion", "-1 1\nCl", "6-31+g*", "rhf", 4),
    "CN-": Small("ion", diatomic("-1 1", "C", "N", 1.23), "6-31+g", "rhf", 4),
    "NH2-": Small("ion", bent("-1 1", "N", "H", 1.07, 102), "6-31+g", "rhf", 5),
    "BH2+": Small("ion", bent("1 1", "B", "H", 1.22, 170), "cc-pvdz", "rhf", 4),
    "long NaH": Small("ion", diatomic("0 1", "Na", "H", 3.12), "6-31g", "rhf", 4, 2),
    "BeS": Small("ion", diatomic("0 1", "Be", "S", 1.81), "6-31g*", "rhf", 4),
    "long AlF": Small("ion", diatomic("0 1", "Al", "F", 2.29), "6-31g", "rhf", 4, 6),
    "CO+": Small("radical", diatomic("1 2", "C", "O", 1.16), "6-31g", "uhf", 4),
    "SH": Small("radical", diatomic("0 2", "S", "H", 1.39), "6-31g*", "rohf", 5),
    "BH2": Small("radical", bent("0 2", "B", "H", 1.23, 129), "6-31g", "uhf", 5),
    "B2": Small("radical", diatomic("0 3", "B", "B", 1.65), "6-31g", "uhf", 6),
    "PH": Small("radical", diatomic("0 3", "P", "H", 1.48), "cc-pvdz", "rohf", 5),
    "BeF": Small("radical", diatomic("0 2", "Be", "F", 1.41), "6-31g", "uhf", 4),
    "N2+": Small("radical", diatomic("1 2", "N", "N", 1.16), "6-31g", "rohf", 4),
    "Mn": Small("metal", "0 6\nMn", "3-21g", "uhf", 5, 9),
    "V+": Small("metal", "1 5\nV", "6-31g", "rohf", 4, 9),
    "Cu+": Small("metal", "1 1\nCu", "3-21g", "rhf", 4, 9),
    "ScH+": Small("metal", diatomic("1 2", "Sc", "H", 1.87), "3-21g", "uhf", 4, 6),
    "CrH": Small("metal", diatomic("0 6", "Cr", "H", 1.73), "6-31g", "uhf", 4, 9),
    "ZnH+": Small("metal", diatomic("1 1", "Zn", "H", 1.57), "3-21g", "rhf", 3, 9),
    "MnH": Small("metal", diatomic("0 7", "Mn", "H", 1.80), "3-21g", "rohf", 4, 9),
    "long HCl": Small("stretched", diatomic("0 1", "Cl", "H", 2.50), "6-31g*", "rhf", 5),
    "long P2": Small("stretched", diatomic("0 1", "P", "P", 2.39), "6-31g", "rhf", 4),
    "long SiO": Small("stretched", diatomic("0 1", "Si", "O", 1.87), "6-31g", "rhf", 4),
    "CH2 singlet": Small("stretched", bent("0 1", "C", "H", 1.56, 102), "6-31g", "rhf", 6),
    "long BeH2": Small("stretched", bent("0 1", "Be", "H", 2.50, 170), "6-31g", "rhf", 6, 0),
    "long Li2": Small("stretched", diatomic("0 1", "Li", "Li", 4.68), "6-31g", "rhf", 5, 0),
    "long CS": Small("stretched", diatomic("0 1", "C", "S", 1.87), "cc-pvdz", "rhf", 3),
    "SO2": Small("plain", bent("0 1", "S", "O", 1.49, 119), "6-31g", "rhf", 3),
    "OF2": Small("plain", bent("0 1", "O", "F", 1.47, 103), "6-31g", "rhf", 3),
    "BF": Small("plain", diatomic("0 1", "B", "F", 1.31), "cc-pvtz", "rhf", 3),
}
SMALL = SHAPING | UNSEEN


def options_of(case):
    options = {"basis": case.basis, "reference": case.reference, "scf_type": "pk"}
    # Any determinant makes a fair test, so an SCF that stalls will do.
    options |= {"d_convergence": 1e-7, "maxiter": 60, "fail_on_maxiter": False}
    options |= {"freeze_core": True} if case.frozen is None else {"num_frozen_docc": case.frozen}
    if case.socc:
        options |= {"docc": [4, 0, 0, 0, 0, 2, 2, 2], "socc": list(case.socc)}
    return options


@cache
def problem_of(case):
    with clean_psi4():
        psi4.set_options(options_of(case))
        molecule = psi4.geometry(case.molecule)
        return build_hamiltonian(psi4.energy("scf", molecule=molecule, return_wfn=True)[1])


def misses(case):
    """Of each level from CCSD up at default settings, from its value at a far tighter target."""
    loose, tight = (
        solve(problem_of(case), f"cc({case.top_level})", route="exact", target_error=target)
        for target in (1e-4, 1e-7)
    )
    assert list(loose.levels) == list(tight.levels)
    found = [loose.levels[name] - tight.levels[name] for name in loose.levels]
    return [*found, loose.correlation_energy - tight.correlation_energy]
