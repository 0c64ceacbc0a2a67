"""The method inside Psi4's drivers: composite, counterpoise and finite-difference jobs."""

import math

import numpy as np
import pytest

import diagccmc
from diagccmc_core.routes.sampled.route import SampledRoute
from diagccmc_psi4.request.options import read_options

DIMER = "Be 0 0 0\n--\nBe 0 0 3"


def changed_options(psi4):
    return dict(psi4.driver.p4util.prepare_options_for_modules(changedOnly=True))


def test_a_basis_in_the_name_and_fitted_orbitals(psi4):
    psi4.geometry("Li\nH 1 1.6")
    exact = psi4.energy("ccsd/cc-pvdz")
    energy, wavefunction = psi4.energy("diagccmc-ccsd/cc-pvdz", return_wfn=True)
    assert energy == wavefunction.diagccmc.total_energy == pytest.approx(exact, abs=1e-7)
    psi4.set_options({"scf_type": "df"})
    assert psi4.energy("diagccmc-ccsd/cc-pvdz") == pytest.approx(exact, abs=1e-6)


def test_keywords_reach_the_sub_jobs_of_a_composite_energy(psi4):
    psi4.geometry("Be")
    psi4.set_options({"scf_type": "pk", "mp2_type": "conv", "diagccmc_route": "sampled"})
    with diagccmc.recording() as results:
        ours = psi4.energy("mp2/cc-pvdz + D:diagccmc-ccsdtq/6-31g", seed=5, target_error=2e-5)
    (result,) = results
    assert result.seed == 5
    exact = psi4.energy("mp2/cc-pvdz") + psi4.energy("fci/6-31g") - psi4.energy("mp2/6-31g")
    assert abs(ours - exact) < 4 * result.standard_error <= 8e-5
    with pytest.raises(psi4.ValidationError, match="Did you mean seed"):
        psi4.energy("mp2/cc-pvdz + D:diagccmc-ccsdtq/6-31g", diagccmc_sed=5)


def test_keywords_arrive_as_they_were_typed(psi4, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    psi4.geometry("Be")
    keywords = {"seed": 0, "steps": 1, "localize": "none", "checkpoint": "Notes"}
    result = psi4.energy("diagccmc-ccsdt/sto-3g", return_wfn=True, **keywords)[1].diagccmc
    assert (result.seed, result.steps) == (0, 1)
    assert list((tmp_path / "Notes").glob("*.h5"))
    with pytest.raises(psi4.ValidationError, match="Psi4's own setting"):
        psi4.energy("diagccmc-ccsdt/sto-3g", threads=2)


def test_counterpoise_sub_jobs_have_their_own_streams_and_files(psi4, tmp_path):
    psi4.set_options({"basis": "6-31g", "freeze_core": False, "diagccmc_seed": 3})
    psi4.set_options({"diagccmc_checkpoint": tmp_path, "diagccmc_route": "sampled"})

    def interaction(method):
        with diagccmc.recording() as results:
            return psi4.energy(method, bsse_type="cp", molecule=psi4.geometry(DIMER)), results

    ours, results = interaction("diagccmc-ccsdt")
    # Psi4 1.3 also computes each monomer in its own basis, where its energy is higher.
    *_, first, second, dimer = sorted(results, key=lambda each: -each.total_energy)
    assert ours == pytest.approx(dimer.total_energy - first.total_energy - second.total_energy)
    # The monomers are mirror images: one stream would give them the same noise.
    miss = abs(first.total_energy - second.total_energy)
    assert 1e-10 < miss < 4 * math.hypot(first.standard_error, second.standard_error)
    assert len(list(tmp_path.glob("*.h5"))) == len(results)
    psi4.set_options({"diagccmc_seed": "auto"})
    assert interaction("diagccmc-ccsdt")[0] == ours
    assert interaction("diagccmc-ccsd")[0] == pytest.approx(interaction("ccsd")[0], abs=1e-6)


def test_options_survive_the_newer_drivers_sub_jobs(psi4):
    """From 1.9, they note the changed globals, clean, set them for the job, and restore them."""
    core = psi4.core
    psi4.set_options({"diagccmc__target_error": 1.234567891e-5, "diagccmc_checkpoint": "My Runs"})
    before = read_options()
    names = [name for name in core.get_global_option_list() if core.has_global_option_changed(name)]
    held = {name: core.get_global_option(name) for name in names}
    core.clean_options()
    psi4.set_options({name.lower(): value for name, value in held.items()})
    assert read_options() == before
    core.clean_options()
    for name, value in held.items():
        core.set_global_option(name, value)
    assert read_options() == before
    assert before.checkpoint == "My Runs"


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("name", ["diagccmc-ccsdt", "diagccmc-ccsdt/sto-3g"])
def test_a_failed_call_leaves_nothing_behind(psi4, monkeypatch, name, failure):
    psi4.geometry("Be")
    psi4.set_options({"basis": "6-31g", "diagccmc_seed": 1, "diagccmc_steps": 10})
    expected, options = psi4.energy("diagccmc-ccsdt"), changed_options(psi4)

    def fail(*_):
        raise failure

    seen = psi4.ValidationError if failure is MemoryError else failure
    with monkeypatch.context() as patch, pytest.raises(seen):
        patch.setattr(SampledRoute, "_watch", fail)
        psi4.energy(name, time_step=0.1)
    assert changed_options(psi4) == options
    assert psi4.energy("diagccmc-ccsdt") == expected


@pytest.mark.parametrize(
    ("driver", "name", "keywords"),
    [
        ("gradient", "diagccmc-ccsdt", {"route": "sampled"}),
        ("gradient", "diagccmc-ccsdt(q)", {"route": "hybrid"}),
        ("gradient", "diagccmc-ccsdt/sto-3g", {"dertype": 0, "steps": 100}),
        ("optimize", "diagccmc-ccsd", {"semistochastic": False}),
        ("frequency", "diagccmc-ccsdt", {"route": "sampled"}),
    ],
)
def test_a_derivative_that_would_be_noise_is_refused(psi4, driver, name, keywords):
    psi4.geometry("Li\nH 1 1.6")
    psi4.set_options({"basis": "sto-3g"})
    with pytest.raises(psi4.ValidationError, match=r"finite-difference .* noise"):
        getattr(psi4, driver)(name, **keywords)


def test_a_gradient_states_its_noise_unless_it_has_none(psi4, recwarn):
    psi4.geometry("Li\nH 1 1.8")
    psi4.set_options({"basis": "sto-3g"})
    exact = np.array(psi4.gradient("ccsd"))
    np.testing.assert_allclose(psi4.gradient("diagccmc-ccsd"), exact, atol=1e-5)
    assert not [each for each in recwarn if "noise" in str(each.message)]
    with pytest.warns(RuntimeWarning, match="noise of about"):
        ours = psi4.gradient("diagccmc-ccsdt", route="sampled", target_error=5e-6, seed=1)
    np.testing.assert_allclose(ours, exact, atol=4 * 5e-6 / 0.005)


def test_the_integrals_keep_to_psi4s_memory(psi4):
    psi4.set_options({"basis": "cc-pvdz"})
    reference = psi4.energy("scf", molecule=psi4.geometry("Ne"), return_wfn=True)[1]
    allowed = psi4.core.get_memory()
    psi4.core.set_memory_bytes(50_000)
    try:
        with pytest.raises(psi4.ValidationError, match=r"not enough memory.*Ask for"):
            psi4.energy("diagccmc-ccsd", ref_wfn=reference)
    finally:
        psi4.core.set_memory_bytes(allowed)


def test_the_result_is_valid_qcschema(psi4):
    molecule = psi4.geometry("Li 0 0 0\nH 0 0 1.6\n@He 0 0 4")
    psi4.set_options({"diagccmc_route": "sampled"})
    energy, wfn = psi4.energy("diagccmc-ccsdt/sto-3g", molecule=molecule, seed=1, return_wfn=True)
    record = wfn.diagccmc.to_qcschema()
    again = type(record).parse_raw(record.json())
    assert again.return_result == again.properties.ccsdt_total_energy == energy
    assert (again.model.method, again.model.basis) == ("diagccmc-ccsdt", "sto-3g")
    assert again.molecule.real.tolist() == [True, True, False]
    assert again.molecule.nuclear_repulsion_energy() == pytest.approx(
        molecule.nuclear_repulsion_energy()
    )
    assert again.extras["diagccmc"]["standard_error"] == wfn.diagccmc.standard_error
