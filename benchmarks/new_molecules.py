"""Twelve molecules to which no constant of the hybrid route's error bar was fitted."""

from __future__ import annotations

from reference_cases import CASES
from small_cases import Small, bent, diatomic

_ACETONITRILE = """
    N 0 0 1.437\nC 0 0 0.280\nC 0 0 -1.181
    H 0 1.025 -1.555\nH 0.888 -0.5125 -1.555\nH -0.888 -0.5125 -1.555
"""
_GLYCINE = """
    N -1.94 0.02 0.13\nC -0.73 0.72 -0.17\nC 0.55 -0.11 -0.02\nO 0.59 -1.32 -0.06\nO 1.65 0.67 0.13
    H -1.99 -0.83 -0.42\nH -1.94 -0.28 1.10\nH -0.77 1.09 -1.20\nH -0.65 1.61 0.47\nH 2.41 0.07 0.20
"""
_FLUOROETHANOL = """
    C 0.68 0.57 0.28\nC -0.72 0.56 -0.28\nO 1.46 -0.52 -0.19\nF -1.37 -0.60 0.16\nH 0.63 0.56 1.38
    H 1.19 1.48 -0.04\nH -1.30 1.42 0.07\nH -0.71 0.53 -1.37\nH 0.97 -1.33 0.01
"""


def _small(molecule: str, reference: str = "rhf", frozen: int | None = None) -> Small:
    return Small("new", molecule, "6-31g", reference, 3, frozen)


SMALL = {
    "HCO": _small("0 2\nC\nO 1 1.18\nH 1 1.12 2 124.5", "uhf"),
    "NO2": _small(bent("0 2", "N", "O", 1.19, 134), "rohf"),
    "CCH": _small("0 2\nC 0 0 0\nC 0 0 1.21\nH 0 0 -1.06", "rohf"),
    "acetylene": _small("C 0 0 0.6\nC 0 0 -0.6\nH 0 0 1.66\nH 0 0 -1.66")._replace(basis="cc-pvdz"),
    "PN": _small(diatomic("0 1", "P", "N", 1.49))._replace(basis="6-31g*"),
    "acetonitrile": _small(_ACETONITRILE),
    "formate": _small("-1 1\nC 0 0 0.32\nH 0 0 1.45\nO 0 1.13 -0.21\nO 0 -1.13 -0.21"),
    "ZnH2": _small("Zn 0 0 0\nH 0 0 1.53\nH 0 0 -1.53", frozen=9),
    "CuF": _small(diatomic("0 1", "Cu", "F", 1.745), frozen=10),
}
# With 12 pairs or more, and no symmetry.
LARGE = {
    "methyloxirane/6-31G": _small(CASES["methyloxirane"].molecule),
    "2-fluoroethanol": _small(_FLUOROETHANOL),
    "glycine": _small(_GLYCINE),
}
