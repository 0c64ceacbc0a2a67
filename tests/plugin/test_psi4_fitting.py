"""`cc_type df`, against Psi4's module dfocc."""

import numpy as np
import pytest

import diagccmc
from diagccmc_core.equations import spin_free_ccsd
from diagccmc_psi4.request.callers import HAS_PLANS

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"


@pytest.fixture
def output(psi4, tmp_path):
    psi4.core.set_output_file(str(path := tmp_path / "output.dat"), False)
    psi4.set_options({"basis": "cc-pvdz", "freeze_core": True, "cc_type": "df"})
    psi4.set_options({"scf__d_convergence": 1e-9})
    return lambda: psi4.core.flush_outfile() or " ".join(path.read_text().split())


@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        (WATER, {}),
        (WATER + "\nsymmetry c1", {"basis": "aug-cc-pvdz", "df_basis_cc": "cc-pvtz-ri"}),
        ("C\nO 1 1.3", {"freeze_core": False, "basis": "6-31g*"}),
        pytest.param(
            "1 2\n" + WATER,
            {"reference": "uhf"},
            marks=pytest.mark.skipif(not HAS_PLANS, reason="Psi4 1.3 fits only closed shells"),
        ),
    ],
)
def test_ccsd_t_equals_dfoccs(psi4, output, molecule, options, monkeypatch):
    monkeypatch.setattr(spin_free_ccsd, "FEWEST_SINGLES", 0)
    psi4.geometry(molecule)
    psi4.set_options(options)
    names = "SCF TOTAL ENERGY", "MP2 TOTAL ENERGY", "CCSD TOTAL ENERGY", "CCSD(T) TOTAL ENERGY"
    psi4.energy("diagccmc-ccsd(t)", route="exact")
    ours = list(map(psi4.variable, names))
    assert not psi4.core.has_global_option_changed("SCF_TYPE")
    assert "Integrals fitted in " + options.get("df_basis_cc", "cc-pvdz-ri") in output()
    psi4.core.clean()
    psi4.set_options({"qc_module": "occ", "r_convergence": 1e-8, "e_convergence": 1e-10})
    psi4.energy("ccsd(t)")
    assert ours == pytest.approx(list(map(psi4.variable, names)), abs=1e-8)


@pytest.mark.parametrize("reference", ["rhf", "uhf", "rohf"])
@pytest.mark.parametrize("name", ["ccsdt(q)", "eom-ccsdt"])
def test_a_large_auxiliary_basis_gives_the_exact_energies(psi4, output, reference, name):
    psi4.geometry("1 2\n" * (reference != "rhf") + WATER)
    psi4.set_options({"basis": "6-31g", "reference": reference, "scf_type": "pk"})
    psi4.set_options({"df_basis_cc": "aug-cc-pv5z-ri"})
    scf, found = psi4.energy("scf", return_wfn=True)[1], []
    options = {"density": True, "route": "exact", "target_error": 1e-7}  # below the fit's error
    for kind in "df", "conv":
        psi4.set_options({"cc_type": kind})
        found.append(psi4.energy(f"diagccmc-{name}", ref_wfn=scf, return_wfn=True, **options))
    (fitted, ours), (exact, theirs) = found
    assert 1e-8 < abs(fitted - exact) < 3e-5 and "Integrals exact" in output()
    assert ours.diagccmc.states_by_rank == theirs.diagccmc.states_by_rank  # the symmetry is kept
    np.testing.assert_allclose(ours.diagccmc.density, theirs.diagccmc.density, atol=5e-5)


def test_localised_orbitals_give_the_same_energy(psi4, output):
    psi4.geometry(WATER)
    plain, local = (psi4.energy("diagccmc-ccsd", localize=x) for x in ("none", "boys"))
    assert local == pytest.approx(plain, abs=1e-8)


@pytest.mark.skipif(not HAS_PLANS, reason="Psi4 1.3 takes differences of every method")
def test_a_gradient_takes_differences_and_says_so(psi4, output):
    psi4.geometry("Li\nH 1 1.8")
    psi4.set_options({"basis": "def2-svp", "freeze_core": False, "points": 5})
    with diagccmc.recording() as results:
        ours = np.array(psi4.gradient("diagccmc-ccsd"))
    assert len(results) > 2 and "by differences: fitted integrals have none" in output()
    psi4.set_options({"qc_module": "occ"})
    np.testing.assert_allclose(ours, psi4.gradient("ccsd"), atol=1e-6)


def test_a_missing_auxiliary_basis_is_refused_before_the_scf(psi4, output):
    psi4.geometry("K\nH 1 2.2")
    psi4.set_options({"basis": "6-31g", "df_basis_cc": "cc-pvdz-ri"})
    with pytest.raises(psi4.ValidationError, match=r"none named cc-pvdz-ri.*Set df_basis_cc"):
        psi4.energy("diagccmc-ccsd")
    assert "Iterations" not in output()


def test_fitted_and_exact_runs_have_their_own_checkpoints(psi4, output, tmp_path):
    psi4.geometry(WATER)
    psi4.set_options({"basis": "6-31g", "scf_type": "pk"})
    energies = []
    for kind in "df", "conv", "df":
        psi4.set_options({"cc_type": kind})
        energies.append(psi4.energy("diagccmc-ccsd", checkpoint=tmp_path))
    assert energies[0] == energies[2] != energies[1] and len(list(tmp_path.glob("*.h5"))) == 2
