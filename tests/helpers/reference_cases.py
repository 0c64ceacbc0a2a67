"""Molecules with exact coupled cluster energies, in hartree, for the tests and the benchmarks."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

# A truncation level, or "3(4)" for CCSDT(Q) and so on.
Level = int | str


class Case(NamedTuple):
    molecule: str
    options: dict[str, Any]  # Psi4's; with these and scf_type pk, it finds scf_energy
    scf_energy: float
    correlation_energy: dict[Level, float]
    source: str
    note: str = ""
    dipole: Mapping[Level, float] = MappingProxyType({})  # unrelaxed, in atomic units
    gradient: Mapping[Level, list[list[float]]] = MappingProxyType({})  # by atom, in hartree/bohr


_PYSCF = "computed with PySCF 2.15.1 (CCSD, RCCSDT, RCCSDTQ)"
_UNPUBLISHED = "none: where an exact value is needed, route exact gives it"

_PRISM = """
    O -1.50 -0.19 1.43\nH -0.60 -0.60 1.55\nH -2.01 -0.42 2.22
    O -1.74 -0.38 -1.31\nH -1.89 -0.48 -0.35\nH -2.52 -0.77 -1.73
    O -0.56 2.02 -0.12\nH -0.95 1.53 0.63\nH -0.99 1.59 -0.88
    O 0.96 -1.17 1.44\nH 0.98 -1.52 0.53\nH 1.54 -0.39 1.34
    O 0.97 -1.40 -1.34\nH 0.07 -1.12 -1.52\nH 1.47 -0.57 -1.28
    O 2.00 1.06 -0.12\nH 1.14 1.53 -0.14\nH 2.67 1.74 -0.24
"""
_URACIL = """
    C 0.00736654 -1.73518482 0\nC -1.19717821 -1.13996274 0
    C -1.28354870 0.31207769 0\nC 1.21546657 0.36742476 0
    N 1.17464511 -1.01371910 0\nN -0.03545420 0.94554385 0
    O -2.30586920 0.96474781 0\nO 2.24971958 0.99592885 0
    H 0.12580426 -2.80509369 0\nH -2.10757513 -1.70607843 0
    H -0.04688026 1.95340523 0\nH 2.06899483 -1.46917356 0
"""


def _mirrored(*atoms: tuple[str, float, float], z: float = 0.0, shift: float = 0.0) -> str:
    """A planar molecule of D2h, from one quadrant."""
    images = {(x, s * a + shift, t * b) for x, a, b in atoms for s in (1, -1) for t in (1, -1)}
    return "".join(f"{x} {a} {b} {z}\n" for x, a, b in sorted(images))


_RING = ("C", 1.397, 0), ("C", 0.6985, 1.209837), ("H", 2.481, 0), ("H", 1.2405, 2.148609)
CASES = {
    "h4-square": Case(
        molecule="no_reorient\nH 0.75 0.75 0\nH 0.75 -0.75 0\nH -0.75 0.75 0\nH -0.75 -0.75 0",
        options={"basis": "6-31g"},
        scf_energy=-1.901392449,
        correlation_energy={2: -0.167460241, 3: -0.169980516, 4: -0.162228488},
        source="computed with PySCF 2.15.1 (CCSD, RCCSDT, RCCSDTQ); within 4e-7 of the paper's "
        "MRCC values",
        note="Without no_reorient Psi4 finds another RHF state (-1.855956), which is not the "
        "paper's.",
    ),
    "h2o-1.0re": Case(
        molecule="units bohr\nO 0 0 0\nH 0 1.515260829 1.049901197\nH 0 -1.515260829 1.049901197",
        options={"basis": "6-31g", "docc": [3, 0, 1, 1]},
        scf_energy=-75.98407991,
        correlation_energy={2: -0.136635226, 3: -0.137769448, 4: -0.138212899},
        source=_PYSCF,
        note="Dipoles are unrelaxed: PySCF energies in a finite field, with the orbitals held "
        "fixed.",
        dipole={2: 0.952519, 3: 0.950722, 4: 0.950701},
    ),
    "h2o-1.5re": Case(
        molecule="units bohr\nO 0 0 0\nH 0 2.272891244 1.574851795\nH 0 -2.272891244 1.574851795",
        options={"basis": "6-31g", "docc": [3, 0, 1, 1]},
        scf_energy=-75.780606571,
        correlation_energy={2: -0.194416617, 3: -0.19913486, 4: -0.200240895},
        source=_PYSCF,
    ),
    "h2o-2.0re": Case(
        molecule="units bohr\nO 0 0 0\nH 0 3.030521658 2.099802393\nH 0 -3.030521658 2.099802393",
        options={"basis": "6-31g", "docc": [3, 0, 1, 1]},
        scf_energy=-75.573409276,
        correlation_energy={2: -0.291219112, 3: -0.303762525, 4: -0.301153399},
        source=_PYSCF,
        note="The paper has no CCSDTQ value here.",
    ),
    "h2o-3.0re": Case(
        molecule="units bohr\nO 0 0 0\nH 0 4.545782487 3.149703590\nH 0 -4.545782487 3.149703590",
        options={"basis": "6-31g", "docc": [3, 0, 1, 1]},
        scf_energy=-75.327026967,
        correlation_energy={2: -0.53173348, 3: -0.551892561, 4: -0.513232004},
        source=_PYSCF,
        note="Roots found with DIIS. Imaginary time may leave them: the paper sees CCSD decay "
        "to -0.5192(8). It has no CCSDTQ value here.",
    ),
    "be": Case(
        molecule="Be",
        options={"basis": "cc-pvdz"},
        scf_energy=-14.572337631,
        correlation_energy={2: -0.045031383, 3: -0.045070008, 4: -0.045071875},
        source=_PYSCF,
    ),
    "h2o-dz": Case(
        molecule="units bohr\nO 0 0 0\nH 0 1.515260829 1.049901197\nH 0 -1.515260829 1.049901197",
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-76.024038595,
        correlation_energy={2: -0.212015986, 3: -0.215246634, 4: -0.215718535},
        source=_PYSCF,
    ),
    "n2-dz": Case(
        molecule="units bohr\nN 0 0 0\nN 0 0 2.118",
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-108.949377879,
        correlation_energy={2: -0.314492901, 3: -0.327121682, 4: -0.328732181},
        source=_PYSCF,
    ),
    "n2-tz": Case(
        molecule="units bohr\nN 0 0 0\nN 0 0 2.118",
        options={"basis": "cc-pvtz", "freeze_core": True},
        scf_energy=-108.977513586,
        correlation_energy={2: -0.376324314, 3: -0.395337575},
        source=_PYSCF,
    ),
    "n2-minimal": Case(
        molecule="N 0 0 0\nN 0 0 1.45",
        options={"basis": "sto-3g", "freeze_core": True, "docc": [3, 0, 0, 0, 0, 2, 1, 1]},
        scf_energy=-107.315757372,
        correlation_energy={
            2: -0.273735969,
            3: -0.276064317,
            4: -0.285857921,
            5: -0.286017725,
            6: -0.286597384,
        },
        source="computed by brute force in the full determinant space on PySCF integrals",
    ),
    "hf-dz": Case(
        molecule="0 1\nunits angstrom\nH\nF 1 0.917",
        options={"basis": "cc-pvdz", "reference": "rhf", "freeze_core": True},
        scf_energy=-100.019411269,
        correlation_energy={
            2: -0.206815204,
            3: -0.208825198,
            4: -0.209218171,
            "3(4)": -0.209238250051,
        },
        source="MolSSI/QCEngine@a97b4695 qcengine/programs/tests/standard_suite_ref.py line 6172",
        gradient={3: [[0, 0, 0.003519024898117], [0, 0, -0.003519024898117]]},
    ),
    "bh3p-uhf": Case(
        molecule="""
            1 2
            units angstrom
            B 0 0 0.10369114
            H 0 0 -1.13269886
            H 0 -0.37149 3.0
            H 0 0.37149 3.0
        """,
        options={"basis": "cc-pvdz", "reference": "uhf", "freeze_core": True},
        scf_energy=-25.945138429,
        correlation_energy={2: -0.081171056, 3: -0.082088212},
        source="MolSSI/QCEngine@a97b4695 qcengine/programs/tests/standard_suite_ref.py line 8204",
    ),
    "bh3p-rohf": Case(
        molecule="""
            1 2
            units angstrom
            B 0 0 0.10369114
            H 0 0 -1.13269886
            H 0 -0.37149 3.0
            H 0 0.37149 3.0
        """,
        options={"basis": "cc-pvdz", "reference": "rohf"},
        scf_energy=-25.943614319,
        correlation_energy={2: -0.083571606, 3: -0.08463563},
        source="MolSSI/QCEngine@a97b4695 qcengine/programs/tests/standard_suite_ref.py line 5080",
    ),
    "h2o-dimer": Case(
        molecule="""
            0 1
            units angstrom
            O -0.066999140 0 1.494354740
            H 0.815734270 0 1.865866390
            H 0.068855100 0 0.539142770
            O 0.062547750 0 -1.422632080
            H -0.406965400 -0.760178410 -1.771744500
            H -0.406965400 0.760178410 -1.771744500
        """,
        options={"basis": "cc-pvdz", "reference": "rhf", "freeze_core": True},
        scf_energy=-152.06248908,
        correlation_energy={3: -0.43112212, "3(4)": -0.432115118476},
        source="jinyuchem/Distributed-CC@eff7566 examples/00_rccsdt_q_water.py",
    ),
    "benzene": Case(
        molecule="""
            0 1
            units angstrom
            C 0 1.396792 0
            C 0 -1.396792 0
            C 1.209657 0.698396 0
            C -1.209657 -0.698396 0
            C -1.209657 0.698396 0
            C 1.209657 -0.698396 0
            H 0 2.484212 0
            H 2.15139 1.242106 0
            H -2.15139 -1.242106 0
            H -2.15139 1.242106 0
            H 2.15139 -1.242106 0
            H 0 -2.484212 0
        """,
        options={"basis": "cc-pvdz", "reference": "rhf", "freeze_core": True},
        scf_energy=-230.721819131,
        correlation_energy={4: -0.86237},
        source="Eriksen et al., JPCL 11, 8922 (2020), supporting information: "
        "januseriksen/SI-benzene-paper@6a12375 si.tex",
    ),
    "nh3-c1": Case(
        molecule="""
            0 1
            units angstrom
            N 0 0 0.11
            H 0 0.95 -0.27
            H 0.80 -0.46 -0.25
            H -0.83 -0.48 -0.29
        """,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-56.194317814,
        correlation_energy={3: -0.20700847, "3(4)": -0.2073465, 4: -0.20733085},
        source=_PYSCF,
    ),
    "h2o2-c1": Case(
        molecule="""
            0 1
            units angstrom
            O 0 0.735 -0.05
            O 0 -0.725 -0.06
            H 0.80 0.90 0.46
            H -0.78 -0.92 0.48
        """,
        options={"basis": "6-31g", "freeze_core": True},
        scf_energy=-150.708040848,
        correlation_energy={3: -0.26924925, "3(4)": -0.27052549, 4: -0.2704095},
        source=_PYSCF,
    ),
    "methanol-c1": Case(
        molecule="""
            0 1
            units angstrom
            C -0.047 0.665 0
            O -0.047 -0.758 0
            H -1.092 0.975 0.02
            H 0.44 1.08 0.89
            H 0.42 1.07 -0.90
            H 0.80 -1.05 0.33
        """,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-115.048498742,
        correlation_energy={3: -0.37129987},
        source=_PYSCF,
    ),
    "benzene-1.397": Case(
        molecule="""
            0 1
            units bohr
            C 2.639947396017 0 0
            C 1.319973698009 2.286260585365 0
            C -1.319973698009 2.286260585365 0
            C -2.639947396017 0 0
            C -1.319973698009 -2.286260585365 0
            C 1.319973698009 -2.286260585365 0
            H 4.688410515046 0 0
            H 2.344205257523 4.060282558776 0
            H -2.344205257523 4.060282558776 0
            H -4.688410515046 0 0
            H -2.344205257523 -4.060282558776 0
            H 2.344205257523 -4.060282558776 0
        """,
        options={"basis": "cc-pvdz", "reference": "rhf", "freeze_core": True},
        scf_energy=-230.721903098552,
        correlation_energy={3: -0.859518485292, "3(4)": -0.862260471099},
        source="xubwa/zccsdt@8e56d5d docs/ncc_scaling.md (energies), "
        "bench/ncc_scaling/geom/c6h6.bohr (geometry)",
        note="CFOUR ncc values as tabulated by that repository (not a raw output). "
        "r(CC)=1.397, r(CH)=1.084 angstrom. Not the geometry of the case benzene.",
    ),
    "h2o-631g": Case(
        molecule="""
            0 1
            units bohr
            O 0 0 0
            H 0 1.430522676295752 1.109269235119691
            H 0 -1.430522676295752 1.109269235119691
        """,
        options={"basis": "6-31g", "reference": "rhf", "freeze_core": False},
        scf_energy=-75.983948498106,
        correlation_energy={
            2: -0.135397885503,
            3: -0.136476743824,
            "3(4)": -0.136933248415,
            4: -0.136907619925,
            "4(5)": -0.136915885772,
        },
        source="xubwa/zccsdt@a7863e0 bench/refs/reference_energies.json (h2o_631g_pyscf_mdcint);"
        " geometry @1faf515 bench/refs/mrcc/h2o_631g/MINP.tqp.bohr; dipole @0c6db88 "
        "docs/lambda.md section 7",
        note="MRCC on PySCF integrals. MRCC with its own integrals and CFOUR's 6-31G digits "
        "(h2o_631g) gives correlation energies within 2e-10. Dipoles: nuclear part minus "
        "the tabulated electronic <z>, zccsdt's own unrelaxed values (CFOUR's 6-31G "
        "digits, so trust about 1e-7).",
        dipole={3: 0.9907145018},
    ),
    "hf-dz-ae": Case(
        molecule="0 1\nunits bohr\nno_reorient\nno_com\nH 0 0 -1.64558411\nF 0 0 0.08729475",
        options={"basis": "cc-pvdz", "reference": "rhf", "freeze_core": False},
        scf_energy=-100.0194112690227,
        correlation_energy={3: -0.210768503167476, "3(4)": -0.211183054148, 4: -0.211162705496338},
        source="MolSSI/QCEngine@a97b4695 qcengine/programs/tests/standard_suite_ref.py lines "
        "698-741",
        note="CFOUR ncc, all electrons, 0.917 angstrom.",
        gradient={
            3: [[0, 0, 0.003174888578646], [0, 0, -0.003174888578646]],
            "3(4)": [[0, 0, 0.003539304813171], [0, 0, -0.003539304813171]],
            4: [[0, 0, 0.003507320893113], [0, 0, -0.003507320893113]],
        },
    ),
    "n2-sto3g": Case(
        molecule="0 1\nunits angstrom\nN 0 0 0\nN 0 0 1.0977",
        options={"basis": "sto-3g", "reference": "rhf", "freeze_core": False},
        scf_energy=-107.49589330783493,
        correlation_energy={
            3: -0.15491892802,
            "3(4)": -0.156811789681,
            4: -0.156893840549,
            "4(5)": -0.156916925689,
        },
        source="xubwa/zccsdt@a7863e0 bench/refs/reference_energies.json (n2_sto3g)",
        note="MRCC, all electrons, PySCF's STO-3G digits.",
    ),
    "nh3-sto3g": Case(
        molecule="""
            0 1
            units bohr
            N 0 0 0.221664874411482
            H 0 1.771996187004659 -0.517218040293457
            H 1.534593713355195 -0.885998093502329 -0.517218040293457
            H -1.534593713355195 -0.885998093502329 -0.517218040293457
        """,
        options={"basis": "sto-3g", "reference": "rhf", "freeze_core": False},
        scf_energy=-55.4545383424,
        correlation_energy={4: -0.0658565168},
        source="xubwa/zccsdt@9cfbbe3 docs/lambda.md section 13.4; geometry @b6ab05e "
        "bench/refs/cfour/nh3_sto3g/ZMAT.ccsdtq_props.bohr",
        note="The unrelaxed dipole is zccsdt's own value; its relaxed one (0.6941912159) "
        "equals CFOUR's. Published total CCSDTQ energy -55.520394859243 (CFOUR); "
        "scf_energy is not published, it is from Psi4 1.3.2, and the correlation energy "
        "is the difference.",
        dipole={4: 0.694190145023},
    ),
    "hcn": Case(
        molecule="H 0 0 -1.065\nC 0 0 0\nN 0 0 1.153",
        options={"basis": "6-31g", "freeze_core": True},
        scf_energy=-92.827996658,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "nh2-uhf": Case(
        molecule="0 2\nN\nH 1 1.02\nH 1 1.02 2 103",
        options={"basis": "6-31g", "reference": "uhf", "freeze_core": True},
        scf_energy=-55.53223821,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "ethene": Case(
        molecule="""
            C 0 0 0.667
            C 0 0 -0.667
            H 0 0.923 1.232
            H 0 -0.923 1.232
            H 0 0.923 -1.232
            H 0 -0.923 -1.232
        """,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-78.039939891,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "formaldehyde-atz": Case(
        molecule="C 0 0 -0.53\nO 0 0 0.675\nH 0 0.935 -1.11\nH 0 -0.935 -1.11",
        options={"basis": "aug-cc-pvtz", "freeze_core": True},
        scf_energy=-113.913967974,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "waters-4": Case(
        molecule="\n".join(_PRISM.strip().splitlines()[:12]),
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-304.1330848,
        correlation_energy={2: -0.8594504534, "2(3)": -0.8737640568},
        source="route exact in double precision; PySCF 2.15.1 agrees to 1e-7",
    ),
    "waters-6": Case(
        molecule=_PRISM,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-456.236596458,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "uracil": Case(
        molecule=_URACIL,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-412.506454301,
        correlation_energy={},
        source=_UNPUBLISHED,
        note="The geometry is that of QUESTDB (pfloos/QUESTDB@460482b).",
    ),
    "methyloxirane": Case(
        molecule="""
            O 0.828 -0.789 -0.243\nC -0.152 -0.037 0.487\nC 1.041 0.616 -0.060
            C -1.507 0.099 -0.149\nH -0.153 -0.254 1.557\nH 1.869 0.880 0.597
            H 0.952 1.218 -0.963\nH -2.077 -0.830 -0.048\nH -1.412 0.327 -1.214
            H -2.078 0.902 0.329
        """,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-191.922002498,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "naphthalene": Case(
        molecule=_mirrored(
            *(("C", 0.0, 0.70909466), ("C", 1.23710924, 1.39618894), ("C", 2.42344523, 0.70691193)),
            *(("H", 1.23239098, 2.47628065), ("H", 3.35966014, 1.24119368)),
        ),
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-383.384338183,
        correlation_energy={},
        source=_UNPUBLISHED,
        note="The geometry is that of QUESTDB (pfloos/QUESTDB@460482b).",
    ),
    "benzene-tz": Case(
        molecule=_mirrored(*_RING),
        options={"basis": "cc-pvtz", "freeze_core": True, "scf_type": "df"},
        scf_energy=-230.778686740,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
    "benzene-dimer": Case(
        molecule=_mirrored(*_RING, z=1.7, shift=0.8) + _mirrored(*_RING, z=-1.7, shift=-0.8),
        options={"basis": "cc-pvdz", "freeze_core": True, "scf_type": "df"},
        scf_energy=-461.436549849,
        correlation_energy={},
        source=_UNPUBLISHED,
        note="Parallel-displaced.",
    ),
    "butadiene": Case(
        molecule="""
            C 0.602 1.748 0
            C -0.602 -1.748 0
            C 0.602 0.407 0
            C -0.602 -0.407 0
            H 1.524 2.319 0
            H -1.524 -2.319 0
            H -0.325 2.315 0
            H 0.325 -2.315 0
            H 1.550 -0.128 0
            H -1.550 0.128 0
        """,
        options={"basis": "cc-pvdz", "freeze_core": True},
        scf_energy=-154.934286186,
        correlation_energy={},
        source=_UNPUBLISHED,
    ),
}
