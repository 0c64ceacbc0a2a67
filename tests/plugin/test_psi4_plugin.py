"""energy('diagccmc-...') from end to end: methods, variables and errors."""

from pathlib import Path

import psi4
import pytest

import diagccmc  # noqa: F401
from commands import PSI4, output_of
from diagccmc_core.run import interrupts
from psi4_session import clean_psi4
from reference_runs import scf


@pytest.fixture(autouse=True)
def _clean():
    with clean_psi4():
        yield


@pytest.mark.parametrize("name", ["diagccmc-ccsdt", "DIAGCCMC-CC(3)"])
def test_variables_are_on_core_and_on_the_wavefunction(name):
    reference = scf("be")
    untouched = reference.energy(), reference.scalar_variables()
    psi4.set_options({"diagccmc_steps": 60, "diagccmc_seed": 7})
    energy, wavefunction = psi4.energy(name, ref_wfn=reference, return_wfn=True)
    result = wavefunction.diagccmc
    assert (result.steps, result.seed) == (60, 7)
    assert energy == wavefunction.energy() == result.total_energy < reference.energy() - 0.04
    expected = {
        "CURRENT ENERGY": energy,
        "CURRENT REFERENCE ENERGY": reference.energy(),
        "CURRENT CORRELATION ENERGY": energy - reference.energy(),
        "CCSDT TOTAL ENERGY": energy,
        "CCSDT CORRELATION ENERGY": energy - reference.energy(),
        "DIAGCCMC-CCSDT TOTAL ENERGY": energy,
        "DIAGCCMC-CCSDT CORRELATION ENERGY": energy - reference.energy(),
        "DIAGCCMC STANDARD ERROR": result.standard_error,
        "DIAGCCMC COMBINED STANDARD ERROR": result.standard_error,
        "DIAGCCMC STEPS": 60,
        "DIAGCCMC STATES": result.n_states,
        "DIAGCCMC ATTEMPTS PER UNIT TIME": result.attempts_per_unit_time,
    }
    for holder in psi4.core, wavefunction:
        found = {key: holder.variable(key) for key in expected}
        assert found == pytest.approx(expected, abs=1e-10, nan_ok=True)
    assert (reference.energy(), reference.scalar_variables()) == untouched


@pytest.mark.parametrize(
    ("reference", "name"), [("uhf", "diagccmc-ccsdtqph"), ("rohf", "diagccmc-cc(20)")]
)
def test_a_hydrogen_atom_has_no_correlation(reference, name):
    psi4.set_options({"basis": "cc-pvdz", "reference": reference})
    assert psi4.energy(name, molecule=psi4.geometry("H")) == pytest.approx(-0.499278, abs=1e-6)
    assert psi4.variable("CURRENT CORRELATION ENERGY") == 0


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(("reference", "charge"), [("rhf", "0 1"), ("uhf", "1 2"), ("rohf", "1 2")])
def test_a_returned_wavefunction_serves_as_its_reference_does(
    reference, charge, from_file, tmp_path
):
    psi4.geometry(f"{charge}\nB\nH 1 1.2")
    psi4.set_options({"basis": "sto-3g", "reference": reference, "freeze_core": True})

    def triples(**keywords):
        psi4.core.clean_variables()
        energy, found = psi4.energy("diagccmc-ccsdt", seed=1, steps=20, return_wfn=True, **keywords)
        return {"energy": energy, **found.scalar_variables()}

    expected = triples()
    ours = psi4.energy("diagccmc-ccsd", return_wfn=True)[1]
    ours = psi4.energy("diagccmc-ccsd", ref_wfn=ours, return_wfn=True)[1]
    if from_file:
        ours.to_file(str(tmp_path / "saved"))
        ours = psi4.core.Wavefunction.from_file(str(tmp_path / "saved.npy"))
    untouched = ours.energy(), ours.scalar_variables()
    assert triples(ref_wfn=ours) == pytest.approx(expected, abs=1e-9, nan_ok=True)
    assert (ours.energy(), ours.scalar_variables()) == untouched


def test_the_output_says_that_properties_are_not_correlated(tmp_path):
    lines = "import diagccmc", "molecule {\nHe\n}", "energy('diagccmc-ccsd/6-31g')", ""
    (tmp_path / "input.dat").write_text("\n".join(lines))
    output_of(PSI4, cwd=tmp_path)
    output = " ".join((tmp_path / "output.dat").read_text().split())
    assert "oeprop" in output
    assert "is Hartree-Fock and not correlated" in output


def test_a_bad_option_is_refused_before_the_scf():
    psi4.set_options({"basis": "6-31g", "diagccmc_time_step": -0.5})
    with pytest.raises(psi4.ValidationError, match=r"time_step cannot be '-0\.5'.*above 0"):
        psi4.energy("diagccmc-ccsd", molecule=psi4.geometry("He"))
    assert not psi4.core.has_variable("SCF TOTAL ENERGY")


def test_the_example_input_runs_in_another_folder(tmp_path):
    example = (Path(__file__).parents[2] / "input.dat").read_text()
    (tmp_path / "input.dat").write_text(example.replace("6-31g", "sto-3g"))
    *_, ccsd, exact, sampled = map(str.split, output_of(PSI4, cwd=tmp_path).splitlines())
    assert 1e-5 < float(ccsd[2]) - float(exact[2]) < 1e-3
    assert float(sampled[3]) == pytest.approx(float(exact[2]), abs=4 * 5e-5)
    assert 0 < float(sampled[5]) <= 5e-5


def test_max_time_ends_the_integrals_unless_the_run_is_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 0)
    options = {"ref_wfn": scf("be"), "max_time": 1e-9}
    with pytest.raises(psi4.ConvergenceError, match="before the integrals"):
        psi4.energy("diagccmc-ccsd", **options)
    assert psi4.energy("diagccmc-ccsd", checkpoint=tmp_path, **options) <= scf("be").energy() + 1e-9
