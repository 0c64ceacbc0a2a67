"""The corrections with Λ, against Psi4's own and other programs' values."""

import pytest

import diagccmc
from diagccmc_psi4.request.callers import HAS_PLANS
from reference_cases import CASES
from reference_runs import scf


@pytest.mark.parametrize("freeze_core", [False, True])
def test_triples_equal_those_of_psi4(psi4, freeze_core):
    psi4.geometry("O\nH 1 1.2\nH 1 1.2 2 104.5")
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "freeze_core": freeze_core})
    psi4.set_options({"r_convergence": 1e-9, "d_convergence": 1e-9})
    theirs, plain = (psi4.energy(name) for name in ("ccsd(at)", "ccsd(t)"))
    psi4.core.clean_variables()
    assert psi4.energy("diagccmc-ccsd(t)_l") == pytest.approx(theirs, abs=2e-8) != plain
    for name, value in {
        "A-CCSD(T) TOTAL ENERGY": theirs,
        "A-CCSD(T) CORRELATION ENERGY": theirs - psi4.variable("SCF TOTAL ENERGY"),
        "A-(T) CORRECTION ENERGY": theirs - psi4.variable("CCSD TOTAL ENERGY"),
        "CCSD(T) TOTAL ENERGY": plain,
    }.items():
        assert psi4.variable(name) == pytest.approx(value, abs=2e-8)


@pytest.mark.parametrize(
    ("case", "published"),
    [
        ("hf-dz", -0.208759412836),
        ("hf-dz-ae", -0.210704709509),
        ("bh3p-uhf", -0.08175892866),
        ("bh3p-rohf", -0.084271416926),
    ],
)
def test_published_triples(psi4, case, published):
    """MolSSI/QCEngine@a97b4695 qcengine/programs/tests/standard_suite_ref.py."""
    psi4.energy("diagccmc-ccsd(t)_l", ref_wfn=scf(case))
    assert psi4.variable("A-CCSD(T) CORRELATION ENERGY") == pytest.approx(published, abs=1e-8)


@pytest.mark.parametrize(
    ("basis", "published"), [("6-31g", -457.583683e-6), ("sto-3g", -15.604671e-6)]
)
def test_quadruples_equal_those_of_mrcc(psi4, basis, published):
    """xubwa/zccsdt@56f7dc9 docs/lambda.md, section 5."""
    psi4.geometry(CASES["h2o-631g"].molecule)
    psi4.set_options({"basis": basis, "scf_type": "pk", "d_convergence": 1e-9})
    total = psi4.energy("ccsdt(q)_l", target_error=1e-6)
    assert psi4.variable("CCSDT(Q)_L TOTAL ENERGY") == total
    assert psi4.variable("(Q)_L CORRECTION ENERGY") == pytest.approx(published, abs=1e-8)
    assert abs(psi4.variable("(Q) CORRECTION ENERGY") - published) > 1e-7


def test_drawn_quadruples_come_with_the_plain_ones(psi4):
    reference, known = scf("h2o-631g"), CASES["h2o-631g"].correlation_energy
    options = {"route": "hybrid", "target_error": 5e-6, "seed": 1, "return_wfn": True}
    result = psi4.energy("diagccmc-ccsdt(q)_l", ref_wfn=reference, **options)[1].diagccmc
    plain, with_lambda = (psi4.variable(f"{x} CORRECTION ENERGY") for x in ("(Q)", "(Q)_L"))
    assert abs(with_lambda + 457.58e-6) < 4 * result.standard_error <= 2e-5
    assert abs(plain - known["3(4)"] + known[3]) < 4 * result.level_errors["CCSDT(Q)"] < 3e-5


def test_a_composite_takes_its_lower_levels_from_the_one_job(psi4):
    psi4.geometry("F\nH 1 0.917")
    psi4.set_options({"freeze_core": True, "scf_type": "pk"})
    with diagccmc.recording() as results:
        total = psi4.energy("diagccmc-ccsd(t)/cc-pvdz + D:diagccmc-ccsdt(q)_l/6-31g")
    assert len(results) == 3 - HAS_PLANS
    large, top, small = map(
        psi4.energy, ("diagccmc-ccsd(t)/cc-pvdz", "ccsdt(q)_l/6-31g", "diagccmc-ccsd(t)/6-31g")
    )
    assert total == pytest.approx(large + top - small, abs=2e-6)
