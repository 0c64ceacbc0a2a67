"""A checkpoint serves the same Hamiltonian, and no other."""

import numpy as np
import pytest

from diagccmc_core import make_hamiltonian, solve
from models import chain_integrals, rotated


def n_files(folder):
    return len(list(folder.glob("*.h5")))


@pytest.mark.parametrize(("field", "target"), [(2e-4, 1e-9), (2e-4, 1e-4), (1e-8, 1e-3)])
def test_a_field_makes_another_problem(psi4, tmp_path, field, target):
    psi4.geometry("Ne\nsymmetry c1")
    psi4.set_options({"basis": "aug-cc-pvdz", "freeze_core": True, "d_convergence": 1e-9})
    psi4.set_options({"perturb_h": True, "perturb_with": "dipole"})
    energies = []
    for strength in 0.0, field, 0.0:
        psi4.set_options({"perturb_dipole": [0.0, 0.0, strength]})
        energies.append(psi4.energy("diagccmc-ccsd", target_error=target, checkpoint=tmp_path))
    assert n_files(tmp_path) == 2
    if target == 1e-9:  # PySCF 2.15
        assert energies[:2] == pytest.approx([-128.70650413111, -128.7065041705], abs=1e-9)
        assert 2 * (energies[0] - energies[1]) / field**2 == pytest.approx(1.97, abs=0.005)


def test_a_distant_charge_makes_another_problem(psi4, tmp_path):
    molecule = psi4.geometry("Li 0 0 0\nH 0 0 1.6\nsymmetry c1\nno_com\nno_reorient")
    psi4.set_options({"basis": "sto-3g"})
    for distance in 100, 100.001, 100:
        charges = psi4.core.ExternalPotential()
        charges.addCharge(0.1, 0, 0, distance)
        if hasattr(psi4.driver, "task_planner"):
            keywords = {"external_potentials": [[0.1, [0, 0, distance]]]}
        else:
            keywords = psi4.core.set_global_option_python("EXTERN", charges) or {}
        try:
            psi4.energy("diagccmc-ccsd", molecule=molecule, checkpoint=tmp_path, **keywords)
        finally:
            psi4.core.set_global_option_python("EXTERN", None)
            del psi4.core.EXTERN  # even None would clash with the keyword
    assert n_files(tmp_path) == 2


def test_the_smallest_displacement_makes_another_problem(psi4, tmp_path):
    for length in 1.6, 1.6 + 1e-8, 1.6:
        psi4.geometry(f"Li\nH 1 {length:.12f}")
        psi4.energy("diagccmc-ccsd/sto-3g", checkpoint=tmp_path)
    assert n_files(tmp_path) == 2


def test_a_hessian_is_the_same_from_its_checkpoints(psi4, tmp_path):
    psi4.geometry("H\nH 1 0.74")
    psi4.set_options({"basis": "6-31g", "disp_size": 2e-4})
    plain = np.array(psi4.hessian("diagccmc-ccsd"))
    counts = []
    for _ in range(2):
        saved = psi4.hessian("diagccmc-ccsd", checkpoint=tmp_path)
        np.testing.assert_allclose(saved, plain, atol=1e-5)
        counts.append(n_files(tmp_path))
    assert counts[0] == counts[1] >= 3


@pytest.mark.parametrize(("target", "files"), [(1e-4, 1), (1e-10, 2)])
def test_another_scf_resumes_if_it_is_as_accurate_as_the_target(psi4, tmp_path, target, files):
    psi4.geometry("O\nH 1 0.96\nH 1 0.96 2 104.5")
    psi4.set_options({"basis": "6-31g", "freeze_core": True, "d_convergence": 1e-7})
    for guess in "sad", "core", "sad":
        psi4.set_options({"guess": guess})
        psi4.energy("diagccmc-ccsd", checkpoint=tmp_path, target_error=target)
    assert n_files(tmp_path) == files


@pytest.mark.parametrize(("target", "files"), [(1e-4, 1), (1e-8, 2)])
def test_plain_integrals_may_differ_only_by_the_accuracy_asked_for(tmp_path, target, files):
    one_body, two_body = chain_integrals()
    for shift in 0, 1e-7:
        changed = rotated(one_body + np.diag([0, 0, 0, shift]), two_body, np.diag([1, -1, 1, 1]))
        solve(make_hamiltonian(*changed, 4), "ccsdt", checkpoint=tmp_path, target_error=target)
    assert n_files(tmp_path) == files
