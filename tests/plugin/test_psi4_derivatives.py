"""Gradients, geometries and frequencies by differences of energies, without noise."""

import numpy as np
import pytest

import diagccmc
from diagccmc_core.machine.ledger import Ledger
from diagccmc_core.routes.exact.route import ExactRoute
from reference_cases import CASES

pytestmark = pytest.mark.filterwarnings("error:diagccmc")
GRADIENTS = [
    pytest.param(name, level, marks=[pytest.mark.slow] * (name != "hf-dz"))
    for name, case in CASES.items()
    for level in case.gradient
]


@pytest.mark.parametrize(("name", "level"), GRADIENTS)
def test_reference_gradients(psi4, name, level):
    case = CASES[name]
    psi4.geometry(case.molecule)
    psi4.set_options(case.options | {"points": 5})
    with diagccmc.recording() as results:
        gradient = psi4.gradient(
            "diagccmc-cc({})".format(str(level).replace("(4)", ")(4")), dertype=0
        )
    assert {result.route for result in results} == {"exact"}
    np.testing.assert_allclose(gradient, case.gradient[level], atol=1e-5)


@pytest.mark.slow
def test_water_optimises(psi4):
    water = psi4.geometry("O\nH 1 1.0\nH 1 1.0 2 100")
    psi4.set_options({"basis": "sto-3g", "guess": "core"})
    start, final = psi4.energy("diagccmc-ccsdt"), psi4.optimize("diagccmc-ccsdt", dertype=0)
    assert final < start - 1e-3
    # The triples move this minimum by less than the optimiser's own tolerance.
    assert np.abs(psi4.gradient("ccsd", molecule=water).np).max() < 1e-3


@pytest.mark.slow
def test_the_full_level_has_the_fci_gradient_and_frequency(psi4):
    psi4.geometry("Li\nH 1 1.55")
    psi4.set_options({"basis": "sto-3g", "r_convergence": 1e-8, "ci_maxiter": 100})
    ours, fci = (
        psi4.frequency(name, dertype=0, return_wfn=True)[1] for name in ("diagccmc-ccsdtq", "fci")
    )
    np.testing.assert_allclose(ours.gradient(), fci.gradient(), atol=3e-7)
    np.testing.assert_allclose(ours.hessian(), fci.hessian(), atol=1e-5)
    np.testing.assert_allclose(ours.frequencies(), fci.frequencies(), atol=0.05)


def test_a_small_displacement_tightens_the_energies(psi4):
    psi4.geometry("Li\nH 1 1.8")
    psi4.set_options({"basis": "sto-3g", "guess": "core", "disp_size": 1e-4})
    expected = np.array(psi4.gradient("diagccmc-ccsdt(q)", dertype=0, target_error=1e-11))
    np.testing.assert_allclose(psi4.gradient("diagccmc-ccsdt(q)", dertype=0), expected, atol=3e-7)


@pytest.mark.slow
def test_where_the_exact_route_does_not_fit_only_a_small_target_is_sampled(psi4, monkeypatch):
    (huge := Ledger()).add("the amplitudes", 1e12)
    monkeypatch.setattr(ExactRoute, "ledger", lambda *_: huge)
    psi4.geometry("Li\nH 1 1.8")
    with pytest.raises(psi4.ValidationError, match=r"not enough memory.*Ask for"):
        psi4.gradient("diagccmc-ccsdt/sto-3g")
    with pytest.warns(RuntimeWarning, match="noise of about"):
        psi4.gradient("diagccmc-ccsdt/sto-3g", target_error=5e-6, seed=1)
