"""An unfinished energy never passes for a finished one."""

import pytest

from diagccmc_core import load

DIMER = "H 0 0.8027 1.6953\nF 0 -0.0460 1.3403\n--\nH 0 -0.1204 -0.4908\nF 0 0.0098 -1.4042"
NO_TIME = 1e-9


@pytest.fixture(autouse=True)
def dimer(psi4):
    psi4.geometry(DIMER)
    psi4.set_options({"basis": "sto-3g", "freeze_core": True})


@pytest.mark.parametrize("route", ["exact", "hybrid"])
def test_a_plain_call_warns_and_sets_no_variable_of_the_method(psi4, route):
    with pytest.warns(RuntimeWarning, match=r"CCSDT\(Q\) is unfinished"):
        energy, wavefunction = psi4.energy(
            "diagccmc-ccsdt(q)", route=route, max_time=NO_TIME, return_wfn=True
        )
    assert energy == wavefunction.diagccmc.total_energy == psi4.variable("CURRENT ENERGY")
    for variables in psi4.core.variables(), wavefunction.variables():
        assert "MP2 TOTAL ENERGY" in variables and not [x for x in variables if "CCSDT" in x]


@pytest.mark.filterwarnings("error:diagccmc")
def test_a_run_of_the_steps_that_were_asked_for_is_finished_if_it_has_an_error_bar(psi4):
    energy = psi4.energy("diagccmc-ccsdt", steps=150, seed=1, target_error=1e-7)
    assert psi4.variable("CCSDT TOTAL ENERGY") == energy
    with pytest.warns(RuntimeWarning, match="no error bar"):
        energy = psi4.energy("diagccmc-ccsdt", steps=3, seed=1)
    assert psi4.variable("CCSDT TOTAL ENERGY") == energy


@pytest.mark.parametrize(
    ("call", "name", "keywords"),
    [
        ("energy", "diagccmc-ccsdt(q)", {"bsse_type": "cp"}),
        ("energy", "mp2/6-31g + D:diagccmc-ccsdt/sto-3g", {}),
        ("gradient", "diagccmc-ccsdt", {"dertype": 0}),
    ],
)
def test_a_sub_job_is_saved_and_then_the_convergence_error(psi4, tmp_path, call, name, keywords):
    with pytest.raises(psi4.ConvergenceError, match=r"a sub-job has not finished.*max_time"):
        getattr(psi4, call)(name, max_time=NO_TIME, checkpoint=tmp_path, **keywords)
    assert not load(tmp_path).converged
