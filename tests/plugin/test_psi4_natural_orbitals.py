"""Frozen natural orbitals, against Psi4's own."""

import warnings

import numpy as np
import pytest

from diagccmc_core import read_fcidump, solve
from diagccmc_core.orbitals.natural import NaturalOrbitals
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"


def prepare(psi4, molecule, basis="cc-pvdz", **options):
    psi4.geometry(molecule)
    tight = {"scf_type": "pk", "d_convergence": 1e-9, "freeze_core": True}
    psi4.set_options({"basis": basis, **tight, **options})


@pytest.mark.parametrize(("molecule", "tolerance"), [(WATER, 1e-3), ("N\nN 1 1.1", 2e-3)])
def test_ccsd_t_equals_psi4s_own(psi4, molecule, tolerance):
    prepare(psi4, molecule, occ_tolerance=tolerance, r_convergence=1e-9)
    whole = psi4.energy("diagccmc-ccsd(t)")
    psi4.energy("fno-ccsd(t)")
    names = [f"{x} ENERGY" for x in ("CCSD(T) TOTAL", "CCSD TOTAL", "MP2 TOTAL", "(T) CORRECTION")]
    names += [f"CCSD {x}-SPIN CORRELATION ENERGY" for x in ("SAME", "OPPOSITE")]
    expected = [psi4.variable(name) for name in names]
    assert abs(expected[0] - whole) > 1e-4
    for options in {"diagccmc_occ_tolerance": tolerance}, {"nat_orbs": True}:
        psi4.core.clean_variables()
        psi4.set_options({"diagccmc_occ_tolerance": "auto"} | options)
        psi4.energy("diagccmc-ccsd(t)")
        assert [psi4.variable(name) for name in names] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("molecule", "reference"),
    [(WATER, "rhf"), ("0 2\nN\nH 1 1\nH 1 1 2 103", "uhf"), ("0 3\nO\nO 1 1.2", "rohf")],
)
def test_symmetry_is_kept_and_changes_nothing(psi4, molecule, reference):
    results = []
    for symmetry in "", "\nsymmetry c1":
        prepare(psi4, molecule + symmetry, reference=reference)
        options = {"occ_tolerance": 2e-3, "target_error": 1e-6, "route": "exact"}
        results.append(psi4.energy("diagccmc-ccsdt", return_wfn=True, **options)[1].diagccmc)
    assert results[0].total_energy == pytest.approx(results[1].total_energy, abs=1e-7)
    assert results[0].n_states < results[1].n_states / 3
    assert "natural ones are kept" in results[0].notes[-1]


def test_a_cut_through_a_shell_keeps_it_whole(psi4):
    prepare(psi4, "Ne")
    natural = NaturalOrbitals(build_hamiltonian(psi4.energy("scf", return_wfn=True)[1]))
    counts = {natural.n_kept(x) for x in natural.occupations[0]}
    assert sorted(np.diff([4, *sorted(counts)])) == [1, 3, 5]


def test_a_fcidump_gives_the_same(psi4, tmp_path):
    prepare(psi4, WATER, freeze_core=False)
    reference = psi4.energy("scf", return_wfn=True)[1]
    expected = psi4.energy("diagccmc-ccsdt", ref_wfn=reference, occ_tolerance=1e-3)
    psi4.fcidump(reference, str(tmp_path / "FCIDUMP"))
    result = solve(read_fcidump(tmp_path / "FCIDUMP"), "ccsdt", occ_tolerance=1e-3)
    assert result.total_energy == pytest.approx(expected, abs=1e-6)


def test_a_composite_takes_the_difference_within_the_kept_orbitals(psi4):
    prepare(psi4, "F\nH 1 0.917")
    alone = psi4.energy("ccsdt(q)", occ_tolerance=1e-3)
    difference = alone - psi4.variable("CCSD(T) TOTAL ENERGY")
    lower = psi4.energy("ccsd(t)/6-31g")
    psi4.set_options({"diagccmc_occ_tolerance": 1e-3})
    total = psi4.energy("ccsd(t)/6-31g + D:diagccmc-ccsdt(q)/cc-pvdz")
    assert total - lower == pytest.approx(difference, abs=2e-6)


def test_psi4s_nat_orbs_leaves_a_density_its_orbitals(psi4):
    prepare(psi4, "Li\nH 1 1.6", "6-31g")
    whole = psi4.energy("diagccmc-ccsd")
    psi4.set_options({"nat_orbs": True, "occ_tolerance": 1e-2})
    assert psi4.properties("diagccmc-ccsd", properties=["dipole"]) == pytest.approx(whole, abs=1e-8)
    assert abs(psi4.energy("diagccmc-ccsd") - whole) > 1e-4


@pytest.mark.parametrize(("factor", "is_close"), [(1.005, True), (1.05, False)])
def test_finite_differences_warn_of_an_occupation_close_to_the_cut(psi4, factor, is_close):
    prepare(psi4, "H\nH 1 0.74")
    natural = NaturalOrbitals(build_hamiltonian(psi4.energy("scf", return_wfn=True)[1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        psi4.gradient("diagccmc-ccsd", occ_tolerance=factor * natural.occupations[0][1])
    assert any("Change occ_tolerance" in str(each.message) for each in caught) == is_close
