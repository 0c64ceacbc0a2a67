"""The error bar of a sum of sub-jobs, beside the one worked by hand."""

import math

import pytest

import diagccmc
from diagccmc_psi4.request.callers import HAS_PLANS

COMBINED = "DIAGCCMC COMBINED STANDARD ERROR"
needs_plans = pytest.mark.skipif(not HAS_PLANS, reason="Psi4 1.3 plans no jobs")


def by_hand(*terms):
    noise = math.hypot(*(c * result.noise for c, result in terms))
    assert noise > 0
    return math.hypot(noise, sum(abs(c) * result.left_out for c, result in terms))


def run(psi4, name, atoms="Be", **keywords):
    """The results, the smallest job first, and the combined error."""
    psi4.geometry(atoms)
    psi4.set_options({"diagccmc_route": "hybrid", "diagccmc_seed": 1, "scf_type": "pk"})
    with diagccmc.recording() as results:
        wavefunction = psi4.energy(name, return_wfn=True, **keywords)[1]
    assert wavefunction.variable(COMBINED) == psi4.variable(COMBINED)
    return sorted(results, key=lambda x: x.n_states), psi4.variable(COMBINED)


@needs_plans
def test_an_extrapolation(psi4, tmp_path):
    psi4.core.set_output_file(str(output := tmp_path / "output.dat"), False)
    (double, triple), error = run(psi4, "diagccmc-ccsdt/cc-pv[dt]z")
    assert double.left_out > 0
    assert error == pytest.approx(by_hand((-8 / 19, double), (27 / 19, triple)), rel=1e-6)
    psi4.core.flush_outfile()
    assert f"standard error of this combined energy is {error:.8f} Eh" in output.read_text()


@needs_plans
def test_a_focal_point_sum_in_which_a_job_cancels(psi4):
    """CCSDT in 6-31G is added and taken away again, and the job above it runs it apart."""
    stages = [("mp2", "cc-pvdz"), ("diagccmc-ccsdt", "6-31g"), ("diagccmc-ccsdt(q)", "6-31g")]
    metadata = [{"wfn": method, "basis": basis} for method, basis in stages]
    metadata.append({"wfn": "diagccmc-ccsdt(q)", "wfn_lo": "diagccmc-ccsdt(q)"})
    metadata[-1] |= {"basis": "cc-pvdz", "basis_lo": "3-21g"}
    results, error = run(psi4, "cbs", cbs_metadata=metadata, stored_rank=2)
    counted = [(1, x) for x in results if x.method == "CCSDT(Q)"]
    assert len(counted) == 3 < len(results)
    assert error == pytest.approx(by_hand(*counted), rel=1e-6)


@needs_plans
@pytest.mark.parametrize("is_total", [False, True])
def test_a_counterpoise_job(psi4, is_total):
    """The total energy also takes the atoms in their own basis."""
    keywords = {"bsse_type": "cp", "return_total_data": is_total}
    results, error = run(psi4, "diagccmc-ccsd(t)/6-31g", "Be\n--\nBe 1 2.5", **keywords)
    assert len(results) == 3 + 2 * is_total
    assert error == pytest.approx(by_hand(*((1, x) for x in results)), rel=1e-6)


@needs_plans
def test_a_job_that_the_returned_energy_does_not_use_adds_nothing(psi4):
    keywords = {"bsse_type": ["nocp", "cp"], "return_total_data": True}
    results, error = run(psi4, "diagccmc-ccsd(t)/6-31g", "Be\n--\nBe 1 2.5", **keywords)
    assert len(results) == 5
    assert error == pytest.approx(results[-1].standard_error, rel=1e-6)


@needs_plans
def test_a_counterpoise_job_of_corrections(psi4):
    name = "mp2/6-31g + D:diagccmc-ccsd(t)/3-21g"
    results, error = run(psi4, name, "Be\n--\nBe 1 2.5", bsse_type="cp", return_total_data=False)
    assert error == pytest.approx(by_hand(*((1, x) for x in results)), rel=1e-6)


def test_no_sub_jobs_own_error_passes_for_that_of_the_sum(psi4):
    psi4.geometry("Be")
    psi4.energy("mp2/6-31g + D:diagccmc-ccsdt/3-21g")
    assert psi4.core.variables().get(COMBINED) == (0 if HAS_PLANS else None)
