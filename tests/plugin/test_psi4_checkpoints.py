"""A checkpoint serves the same Hamiltonian, and no other."""

import numpy as np
import pytest

from diagccmc_core import make_hamiltonian, solve
from diagccmc_core.routes.hybrid.route import HybridRoute
from diagccmc_core.routes.protocol import Status
from diagccmc_core.run import choice
from diagccmc_psi4.request.callers import HAS_PLANS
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


WATER = "O 0 0 0\nH 0 .76 .59\nH 0 -.76 .59\n"
C1 = "symmetry c1"
PI = {"reference": "rohf", "roots_per_irrep": [0, 0, 1, 0]}


def job(psi4, geometry, options, call, name, **keywords):
    psi4.core.clean()
    psi4.core.clean_options()
    psi4.geometry(geometry)
    psi4.set_options({"basis": "sto-3g"} | options)
    return getattr(psi4, call)(f"diagccmc-{name}", return_wfn=True, **keywords)


@pytest.mark.skipif(not HAS_PLANS, reason="the gradient is analytic from Psi4 1.11")
@pytest.mark.parametrize(("first", "second"), [(C1, ""), ("", C1)])
def test_another_point_group_is_another_problem(psi4, tmp_path, first, second):
    job(psi4, WATER + first, {}, "energy", "ccsd", checkpoint=tmp_path)
    gradient = job(psi4, WATER + second, {}, "gradient", "ccsd", checkpoint=tmp_path)[0]
    assert gradient.get(0, 2) == pytest.approx(0.1039725, abs=1e-6)  # Psi4's own CCSD
    assert n_files(tmp_path) == 2


@pytest.mark.parametrize(
    ("first", "second", "keywords", "energy"),
    [
        ((WATER + C1, {}), (WATER, {"prop_sym": 1}), {"roots": 4}, -74.418314),
        ((WATER, {}), (WATER + C1, {}), {"roots": 4}, -74.319519),
        (
            ("0 2\nO\nH 1 0.97", PI | {"docc": [3, 0, 1, 0], "socc": [0, 0, 0, 1]}),
            ("0 2\nO\nH 1 0.97", PI | {"docc": [3, 0, 0, 1], "socc": [0, 0, 1, 0]}),
            {},
            -73.868148,
        ),
    ],
)
def test_states_have_the_names_of_a_fresh_run(psi4, tmp_path, first, second, keywords, energy):
    job(psi4, *first, "energy", "eom-ccsd", checkpoint=tmp_path, **keywords)
    (found, resumed), (_, fresh) = (
        job(psi4, *second, "energy", "eom-ccsd", checkpoint=folder, **keywords)
        for folder in (tmp_path, None)
    )
    assert found == pytest.approx(energy, abs=1e-5)
    assert [x.irrep for x in resumed.diagccmc.roots] == [x.irrep for x in fresh.diagccmc.roots]


def test_a_tighter_target_tightens_the_lower_levels(psi4, tmp_path):
    options = {"basis": "6-31g", "freeze_core": True, "reference": "rohf"}
    for target in 1e-2, 1e-6:
        keywords = {"route": "exact", "target_error": target, "checkpoint": tmp_path}
        job(psi4, "0 2\nO\nH 1 1.2125", options, "energy", "ccsdtq", **keywords)
    assert psi4.variable("CCSDT TOTAL ENERGY") == pytest.approx(-75.441314704, abs=2e-8)
    assert n_files(tmp_path) == 1


def test_a_job_that_the_hybrid_route_handed_back_gives_the_fresh_density(
    psi4, tmp_path, monkeypatch
):
    """That route has turned the orbitals to semicanonical ones."""
    radical, options = "0 2\nO\nH 1 0.97", {"basis": "6-31g", "reference": "rohf"}
    options |= {"freeze_core": True, "d_convergence": 1e-9}
    with monkeypatch.context() as patch:
        status = HybridRoute.status
        patch.setattr(choice, "_choice", lambda *_: (choice._Way("hybrid"), ""))
        patch.setattr(
            HybridRoute,
            "status",
            lambda x: Status(0, obstacle="No.") if len(x.trace) else status(x),
        )
        first = job(psi4, radical, options, "energy", "ccsdt", checkpoint=tmp_path)[1]
    assert first.diagccmc.route == "exact"
    resumed, fresh = (
        job(psi4, radical, options, "energy", "ccsdt", density=True, checkpoint=x)[1]
        for x in (tmp_path, None)
    )
    assert n_files(tmp_path) == 1
    np.testing.assert_allclose(resumed.diagccmc.density, fresh.diagccmc.density, atol=1e-5)
    np.testing.assert_allclose(*(x.Db().nph[0] for x in (resumed, fresh)), atol=1e-5)
