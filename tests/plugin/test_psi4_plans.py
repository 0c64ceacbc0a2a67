"""Sub-jobs of the versions that plan them: what reaches them, and what comes back."""

import json
import os
import sys

import numpy as np
import psi4 as installed
import pytest

import diagccmc
from commands import MPIEXEC, PSI4, output_of
from diagccmc_psi4.request.callers import HAS_PLANS

pytestmark = pytest.mark.skipif(not HAS_PLANS, reason="Psi4 1.3 plans no jobs")
LIH = {"symbols": ["Li", "H"], "geometry": [0, 0, 0, 0, 0, 3]}


def computed(plan):
    plan.compute()
    return plan


@pytest.mark.parametrize("dertype", [0, 1])
def test_a_hessian_that_is_run_later_is_tight(psi4, dertype):
    psi4.geometry("N\nN 1 1.13")
    psi4.set_options({"basis": "6-31g", "freeze_core": True})
    plan = psi4.hessian("diagccmc-ccsdt", dertype=dertype, return_plan=True)
    assert computed(plan).get_psi_results().np[2, 2] == pytest.approx(1.35233, abs=2e-5)


def test_a_sub_job_carries_its_purpose_into_any_launcher(psi4):
    psi4.geometry("Li\nH 1 1.6")
    psi4.set_options({"disp_size": 1e-3})
    plan = psi4.hessian("diagccmc-ccsdt/sto-3g", seed=2**64 - 1, dertype=0, return_plan=True)
    sent = plan.plan()[-1]
    sent = json.loads(sent.model_dump_json() if hasattr(sent, "specification") else sent.json())
    with diagccmc.recording() as results:
        output = psi4.schema_wrapper.run_qcschema(sent).stdout
    assert "finite-difference Hessian, route is exact and target_error is 1.9e-10" in output
    assert results[0].seed == 2**64 - 1


@pytest.mark.parametrize(
    ("driver", "name", "keywords"),
    [
        ("gradient", "diagccmc-ccsdt", {}),
        ("gradient", "mp2/6-31g + D:diagccmc-ccsdt/sto-3g", {}),
        ("hessian", "diagccmc-ccsdt", {"bsse_type": "nocp"}),
    ],
)
def test_a_planned_derivative_that_would_be_noise_is_refused(psi4, driver, name, keywords):
    psi4.geometry("Be\n--\nBe 1 3")
    psi4.set_options({"basis": "sto-3g"})
    plan = getattr(psi4, driver)(name, route="sampled", return_plan=True, **keywords)
    with pytest.raises(psi4.ValidationError, match=r"finite-difference .* noise"):
        plan.compute()


def test_a_planned_energy_keeps_its_keywords_and_is_no_derivative(psi4, tmp_path):
    psi4.geometry("Be")
    keywords = {"route": "sampled", "seed": 3, "checkpoint": tmp_path / "Saved"}
    with diagccmc.recording() as results:
        computed(psi4.energy("diagccmc-ccsdt/6-31g", return_plan=True, **keywords))
    assert (results[0].route, results[0].seed) == ("sampled", 3)
    assert list((tmp_path / "Saved").glob("*.h5"))


def test_a_refusal_is_short_and_psi4_goes_on(tmp_path):
    script = """
import psi4, diagccmc
psi4.set_output_file("out.dat", False)
psi4.geometry("Li\\nH 1 1.6")
psi4.set_options({"diagccmc_target_error": 1e-3})
try:
    psi4.optimize("diagccmc-ccsdt/sto-3g", route="sampled")
except psi4.ValidationError as error:
    print(len(str(error)))
print(psi4.energy("scf/sto-3g"), psi4.core.get_global_option("DIAGCCMC_TARGET_ERROR"))
print(psi4.core.has_global_option_changed("PARENT_SYMMETRY"))
"""
    printed = output_of(sys.executable, "-c", script, cwd=tmp_path).split()[-4:]
    assert int(printed[0]) < 400
    assert float(printed[1]) == pytest.approx(-7.8619, abs=1e-4)
    assert printed[2:] == ["0.001", "False"]
    assert "would have noise" in (tmp_path / "out.dat").read_text()


def test_another_psi4_on_the_path_does_no_harm(tmp_path):
    (tmp_path / "psi4").write_text("#!/bin/sh\necho 1.3.2\n")
    (tmp_path / "psi4").chmod(0o755)
    lines = "import diagccmc", "molecule {\nLi\nH 1 1.6\n}"
    last = "print(gradient('diagccmc-ccsd/sto-3g', dertype=0).np[0, 2])\n"
    (tmp_path / "input.dat").write_text("\n".join([*lines, last]))
    environment = os.environ | {"PATH": f"{tmp_path}:/usr/bin:/bin"}
    printed = output_of(sys.executable, installed.executable, cwd=tmp_path, env=environment)
    assert float(printed.split()[-1]) == pytest.approx(-0.0085906, abs=1e-7)


def test_a_focal_point_sum_runs_one_job_for_each_basis(psi4):
    psi4.geometry("F\nH 1 0.917")
    psi4.set_options({"freeze_core": True, "mp2_type": "conv", "scf_type": "pk"})
    stages = ["ccsd", "ccsd(t)", "diagccmc-cc(3)", "ccsdt(q)", "diagccmc-ccsdtq"]
    metadata = [{"wfn": "hf", "basis": "cc-pvdz"}, {"wfn": "mp2", "basis": "cc-pvdz"}]
    metadata += [{"wfn": each, "basis": "6-31g"} for each in stages]
    with diagccmc.recording() as results:
        total = psi4.energy("cbs", cbs_metadata=metadata, route="exact")
    assert (len(results), psi4.variable("CBS NUMBER")) == (1, 2)
    added = psi4.variable("CBS DELTA4 TOTAL ENERGY")
    parts = [psi4.energy(each) for each in ("mp2/cc-pvdz", "mp2/6-31g", "ccsdtq/6-31g")]
    assert total == pytest.approx(parts[0] - parts[1] + parts[2], abs=1e-7)
    assert added == pytest.approx(
        psi4.energy("ccsdt(q)/6-31g") - psi4.energy("ccsdt/6-31g"), abs=1e-6
    )


@pytest.mark.parametrize(("reference", "route"), [("rhf", "sampled"), ("rohf", "exact")])
def test_a_level_that_the_route_passes_by_is_solved_apart(psi4, reference, route):
    psi4.geometry("Be" if reference == "rhf" else "B")
    psi4.set_options({"reference": reference, "basis": "6-31g"})
    triples = psi4.energy("diagccmc-ccsd(t)")
    with diagccmc.recording() as results:
        psi4.energy("ccsd(t)/6-31g + D:diagccmc-ccsdt/6-31g", route=route, seed=1)
    assert {result.method: result.route for result in results} == {
        "CCSD(T)": "exact",
        "CCSDT": route,
    }
    assert psi4.variable("CBS NUMBER") == 1
    added = psi4.variable("CBS DELTA1 TOTAL ENERGY")
    assert added == pytest.approx(results[-1].total_energy - triples, abs=1e-8)


def test_two_spellings_of_one_method_cancel(psi4):
    psi4.geometry("Be")
    total = psi4.energy("diagccmc-ccsdt/6-31g + D:diagccmc-cc(3)/6-31g")
    assert total == pytest.approx(psi4.energy("diagccmc-ccsdt/6-31g"), abs=1e-9)


@pytest.mark.parametrize("driver", ["energy", "gradient", "properties"])
@pytest.mark.parametrize("launcher", ["run_qcschema", "qcengine"])
def test_qcschema_equals_psi4s_own_ccsd(psi4, launcher, driver):
    import qcengine

    def result(method):
        job = {"molecule": LIH, "driver": driver, "model": {"method": method, "basis": "sto-3g"}}
        job["keywords"] = {"points": 5, "r_convergence": 1e-8}
        if launcher == "run_qcschema":
            return psi4.schema_wrapper.run_qcschema(job).return_result
        job["extras"] = {"psiapi": True}
        found = qcengine.compute(job, "psi4", raise_error=True, task_config={"ncores": 1})
        return found["return_result"] if isinstance(found, dict) else found.return_result

    memory = psi4.core.get_memory()
    try:
        ours, theirs = result("diagccmc-cc(2)"), result("ccsd")
    finally:
        psi4.core.set_memory_bytes(memory, True)
    if driver == "properties":
        ours, theirs = ([*x["dipole"], *np.ravel(x["quadrupole"])] for x in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_fchk_writes_the_correlated_density(tmp_path):
    lines = "import diagccmc", "molecule {\nLi\nH 1 1.6\n}", "set basis sto-3g"
    calls = [
        f"fchk(properties({name!r}, properties=['dipole'], return_wfn=True)[1], '{file}.fchk')"
        for name, file in (("diagccmc-ccsd", "ours"), ("ccsd", "theirs"))
    ]
    (tmp_path / "input.dat").write_text("\n".join([*lines, *calls, ""]))
    output_of(PSI4, cwd=tmp_path)
    ours, theirs = (
        np.array((tmp_path / name).read_text().split("CC Density")[1].split()[3:24], float)
        for name in ("ours.fchk", "theirs.fchk")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_sub_jobs_run_under_mpi_and_report_once(tmp_path):
    lines = "import sys, diagccmc", "molecule {\nLi\nH 1 1.6\n}"
    # Unbuffered, print() could let the other rank's number in before its newline.
    last = "sys.stdout.write('%s\\n' % gradient('diagccmc-ccsd/sto-3g', dertype=0).np[0, 2])\n"
    (tmp_path / "input.dat").write_text("\n".join([*lines, last]))
    printed = output_of(MPIEXEC, "-n", 2, PSI4, cwd=tmp_path).split()
    assert [float(x) for x in printed] == pytest.approx([-0.0085906] * 2, abs=1e-7)
    assert (tmp_path / "output.dat").read_text().count("Please cite: C. J. C.") == 3
