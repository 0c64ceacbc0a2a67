"""Twelve molecules that were chosen after the rule for the hybrid route's error bar was fixed."""

from __future__ import annotations

from small_cases import Small, diatomic

_VINYL = "0 2\nC\nC 1 1.31\nH 1 1.08 2 137\nH 2 1.09 1 122 3 0\nH 2 1.09 1 121 3 180"
_TITANIUM_HYDRIDE = """
    Ti 0 0 0\nH 0.98 0.98 0.98\nH 0.98 -0.98 -0.98\nH -0.98 0.98 -0.98\nH -0.98 -0.98 0.98
"""
_ALLYL_ALCOHOL = """
    C\nC 1 1.34\nC 2 1.50 1 124\nO 3 1.43 2 112 1 122\nH 4 0.96 3 107 2 -56
    H 1 1.09 2 122 3 0\nH 1 1.09 2 121 3 180\nH 2 1.09 1 120 6 180
    H 3 1.10 2 110 1 3\nH 3 1.10 2 109 1 -114
"""
_ACETAMIDE = """
    C\nO 1 1.22\nN 1 1.37 2 122\nC 1 1.52 2 123 3 178\nH 3 1.01 1 118 2 8\nH 3 1.01 1 122 2 169
    H 4 1.09 1 109 2 25\nH 4 1.09 1 113 2 147\nH 4 1.09 1 109 2 -92
"""
_GLYCOLALDEHYDE = """
    C\nO 1 1.21\nC 1 1.51 2 122\nO 3 1.41 1 112 2 15\nH 4 0.97 3 106 1 -20
    H 1 1.11 2 121 3 180\nH 3 1.10 1 108 2 138\nH 3 1.10 1 108 2 -108
"""


def _small(
    molecule: str, basis: str = "6-31g", reference: str = "rhf", frozen: int | None = None
) -> Small:
    return Small("new", molecule, basis, reference, 3, frozen)


SMALL = {
    "HO2": _small("0 2\nO\nO 1 1.33\nH 1 0.97 2 104.3", "6-31g*", "uhf"),
    "vinyl": _small(_VINYL, reference="rohf"),
    "NF": _small(diatomic("0 3", "N", "F", 1.317), "cc-pvdz", "uhf"),
    "HCP": _small("C 0 0 0\nP 0 0 1.54\nH 0 0 -1.07", "6-31g*"),
    "HCCF": _small("C 0 0 0\nC 0 0 1.2\nF 0 0 2.48\nH 0 0 -1.06"),
    "OCN-": _small("-1 1\nC 0 0 0\nN 0 0 1.19\nO 0 0 -1.23", "6-31+g"),
    "LiOH": _small("O 0 0 0\nLi 0 0 1.58\nH 0 0 -0.95", "6-31g*"),
    "H2CS": _small("C 0 0 0\nS 0 0 1.61\nH 0 0.92 -0.57\nH 0 -0.92 -0.57", "cc-pvdz"),
    "TiH4": _small(_TITANIUM_HYDRIDE, frozen=9),
}
# With 12 pairs, and no symmetry.
LARGE = {
    "allyl alcohol": _small(_ALLYL_ALCOHOL),
    "acetamide": _small(_ACETAMIDE),
    "glycolaldehyde": _small(_GLYCOLALDEHYDE),
}
