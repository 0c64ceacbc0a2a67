"""What a user of Psi4's own coupled cluster methods expects of ours."""

import os
import sys

import numpy as np
import pytest

import diagccmc
from commands import output_of
from diagccmc_psi4.request.callers import HAS_PLANS

WATER = "O\nH 1 1\nH 1 1 2 104"
PARTS = ["CORRELATION", "SAME-SPIN CORRELATION", "OPPOSITE-SPIN CORRELATION"]
PARTS += ["SINGLES", "DOUBLES"] * HAS_PLANS


@pytest.fixture
def output(psi4, tmp_path):
    """A function that gives the output so far, as one line."""
    psi4.core.set_output_file(str(tmp_path / "output.dat"), False)
    yield lambda: " ".join((tmp_path / "output.dat").read_text().split())
    psi4.core.be_quiet()


@pytest.mark.parametrize("method", ["ccsd", "ccsd(t)"])
@pytest.mark.parametrize("reference", ["rhf", "uhf", "rohf"])
def test_the_variables_are_those_of_psi4s_own_code(psi4, reference, method):
    psi4.geometry(("0 1\n" if reference == "rhf" else "1 2\n") + WATER)
    psi4.set_options({"reference": reference, "basis": "6-31g", "r_convergence": 1e-8})
    psi4.set_options({"scf_type": "pk", "mp2_type": "conv"})
    psi4.energy("mp2")
    expected = {f"MP2 {part} ENERGY": psi4.variable(f"MP2 {part} ENERGY") for part in PARTS}
    psi4.core.clean()
    psi4.energy(method)
    names = ["CC T1 DIAGNOSTIC", *(f"CCSD {part} ENERGY" for part in PARTS)]
    # Psi4 has no D1 for unrestricted orbitals, which its ROHF (T) uses too.
    names += ["CC D1 DIAGNOSTIC"] * bool(psi4.variable("CC D1 DIAGNOSTIC"))
    expected |= {name: psi4.variable(name) for name in names}
    wavefunction = psi4.energy(f"diagccmc-{method}", return_wfn=True)[1]
    for holder in psi4.core, wavefunction:
        assert {name: holder.variable(name) for name in expected} == pytest.approx(
            expected, abs=1e-7
        )


@pytest.mark.parametrize(
    "keywords", [{"route": "hybrid"}, {"route": "sampled", "localize": "boys", "steps": 40}]
)
def test_every_route_gives_mp2_and_the_diagnostics(psi4, keywords):
    psi4.geometry(WATER)
    psi4.set_options({"basis": "6-31g", "freeze_core": True})
    psi4.energy("ccsd")
    mp2, d1 = map(psi4.variable, ("MP2 TOTAL ENERGY", "CC D1 DIAGNOSTIC"))
    psi4.energy("diagccmc-ccsdt", seed=1, **keywords)
    assert psi4.variable("MP2 TOTAL ENERGY") == pytest.approx(mp2, abs=1e-8)
    # The sampled route has only its own singles, which the triples have changed.
    change = 0.15 if keywords["route"] == "sampled" else 1e-3
    assert psi4.variable("CC D1 DIAGNOSTIC") == pytest.approx(d1, rel=change)


def test_a_resumed_run_still_has_the_variables_of_ccsd(psi4, tmp_path):
    psi4.geometry("Be")
    first, again = (
        psi4.energy("ccsdt/6-31g", checkpoint=tmp_path, return_wfn=True)[1] for _ in range(2)
    )
    assert "CCSD SAME-SPIN CORRELATION ENERGY" in first.scalar_variables()
    assert again.scalar_variables() == pytest.approx(first.scalar_variables(), abs=1e-9)


def test_the_dipole_has_psi4s_name_too(psi4):
    psi4.geometry("Li\nH 1 1.6")
    psi4.set_options({"basis": "sto-3g"})
    name, dipoles = "CC DIPOLE" if HAS_PLANS else "CC DIPOLE Z", []
    for method in "diagccmc-ccsd", "ccsd":
        psi4.core.clean_variables()
        psi4.properties(method, properties=["dipole"])
        dipoles.append(psi4.variable(name))
    np.testing.assert_allclose(*dipoles, atol=1e-5)


def test_a_composite_subtracts_the_conventional_mp2(psi4):
    psi4.geometry("F\nH 1 0.917")
    ours, theirs = (
        psi4.energy(f"mp2/cc-pvdz + D:{name}/6-31g") for name in ("diagccmc-ccsd(t)", "ccsd(t)")
    )
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_psi4s_own_method_may_have_used_the_reference(psi4):
    psi4.geometry("F\nH 1 0.917")
    psi4.set_options({"basis": "6-31g", "scf_type": "pk"})
    scf, reference = psi4.energy("scf", return_wfn=True)
    theirs = psi4.energy("ccsd(t)", ref_wfn=reference)
    assert psi4.energy("diagccmc-ccsd(t)", ref_wfn=reference) == pytest.approx(theirs, abs=1e-7)
    assert psi4.variable("SCF TOTAL ENERGY") == scf


def test_a_reference_that_cannot_reach_a_sub_job_is_named(psi4):
    psi4.geometry("Li\nH 1 1.6")
    psi4.set_options({"basis": "sto-3g"})
    reference = psi4.energy("scf", return_wfn=True)[1]
    with pytest.warns(RuntimeWarning, match="ref_wfn cannot reach a sub-job"):
        gradient = psi4.gradient("diagccmc-ccsd", ref_wfn=reference)
    assert gradient.np[0, 2] == pytest.approx(-0.0085906, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["ccsdt", "ccsdt(q)", "ccsdt(q)_l", "ccsdtq", "ccsdtq(p)", "ccsdtqph"]
)
def test_a_plain_name_is_exact_unless_a_route_is_set(psi4, name, monkeypatch):
    monkeypatch.setattr("diagccmc_core.run.choice.SHORT_WAIT", 0)
    monkeypatch.setattr("diagccmc_core.run.choice.WORTH_OF_EXACT", 1e-9)
    psi4.geometry("Be")
    psi4.set_options({"basis": "6-31g", "diagccmc_seed": 1})
    with diagccmc.recording() as results:
        energy = psi4.energy(name)
        assert energy == psi4.variable(f"{name.upper()} TOTAL ENERGY")
        psi4.energy(name, route="hybrid")
    assert [result.route for result in results] == ["exact", "hybrid"]
    assert energy == pytest.approx(psi4.energy(f"diagccmc-{name}", route="exact"), abs=1e-9)


@pytest.mark.skipif(not HAS_PLANS, reason="Psi4 1.3 has other names for MRCC's methods")
def test_the_plain_names_stay_with_mrcc(tmp_path):
    (tmp_path / "dmrcc").touch(0o755)
    script = "import psi4, diagccmc; print(psi4.procedures['energy']['ccsdt(q)'].__name__)"
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert "select_mrcc" in output_of(sys.executable, "-c", script, cwd=tmp_path, env=environment)


@pytest.mark.parametrize(("name", "value"), [("cc_type", "cd"), ("occ_tolerance", 1e-4)])
def test_the_output_names_an_option_that_is_not_honoured(psi4, output, name, value):
    psi4.geometry("He")
    psi4.energy("diagccmc-ccsd/6-31g")
    assert "not honoured" not in output()
    psi4.set_options({name: value})
    psi4.energy("diagccmc-ccsd/6-31g")
    assert output().count(f"option {name} is not honoured") == 1


@pytest.mark.parametrize(
    "name", ["e_convergence", "ccenergy__e_convergence", "r_convergence", None]
)
@pytest.mark.parametrize("method", ["ccsdt/6-31g", "mp2/6-31g + D:ccsdt/6-31g"])
def test_psi4s_convergence_counts_only_if_the_user_set_it(psi4, method, name):
    psi4.geometry(WATER)
    limit = psi4.energy("ccsdt/6-31g", target_error=1e-10, return_wfn=True)[1].diagccmc
    psi4.set_options({"diagccmc_target_error": 1e-1})
    if name:
        module, _, key = name.upper().rpartition("__")
        if module:
            psi4.core.set_local_option(module, key, 1e-9)
        else:
            psi4.core.set_global_option(key, 1e-9)
    with diagccmc.recording() as results:
        psi4.energy(method)
    miss = abs(results[0].correlation_energy - limit.correlation_energy)
    assert miss < 2e-9 if name else miss > 1e-6


def test_the_output_says_that_convergence_sets_no_error_bar(psi4, output):
    psi4.geometry("Be")
    psi4.energy("diagccmc-ccsdt/6-31g", route="sampled", seed=1)
    assert "Here target_error decides" not in output()
    psi4.set_options({"e_convergence": 1e-10})
    psi4.energy("diagccmc-ccsdt/6-31g", route="sampled", seed=1)
    assert "Here target_error decides" in output()


@pytest.mark.parametrize("name", ["diagccmc-ccsd/6-31g", "mp2/6-31g + D:diagccmc-ccsd/6-31g"])
@pytest.mark.parametrize(
    ("keyword", "value"), [("route", "nope"), ("sampler", "Yes"), ("diagccmc_steps", "Often")]
)
def test_a_bad_value_is_quoted_as_typed(psi4, name, keyword, value):
    psi4.geometry("He")
    with pytest.raises(psi4.ValidationError, match=f"cannot be '{value}'"):
        psi4.energy(name, **{keyword: value})


@pytest.mark.parametrize(
    "driver", ["counterpoise", *(pytest.param(x, marks=pytest.mark.slow) for x in ("opt", "freq"))]
)
def test_ccsd_t_equals_psi4s_own_in_its_drivers(psi4, driver):
    def outcome(name):
        psi4.core.clean()
        if driver == "counterpoise":
            molecule = psi4.geometry("F 0 0 0\nH 0 0 0.92\n--\nF 0 0 2.8\nH 0.85 0 3.15")
            return psi4.energy(name, bsse_type="cp", molecule=molecule)
        water = psi4.geometry(WATER)
        if driver == "opt":
            return [psi4.optimize(name), *water.distance_matrix().np.ravel() / 100]
        return psi4.frequency(name, dertype=0, return_wfn=True)[1].frequencies().np / 1e6

    psi4.set_options({"basis": "6-31g", "g_convergence": "gau_tight", "r_convergence": 1e-9})
    # That is 1e-5 bohr in a distance, and 0.1 in a wavenumber.
    np.testing.assert_allclose(outcome("diagccmc-ccsd(t)"), outcome("ccsd(t)"), atol=1e-7, rtol=0)
