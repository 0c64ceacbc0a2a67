"""A job from factors equals the same job from their product."""

import io

import numpy as np
import pytest

from diagccmc_core import InputError, load, make_hamiltonian, solve
from diagccmc_core.integrals.fitted import Fitted
from diagccmc_core.tensors import interaction
from diagccmc_core.tensors.costs import VVVV_FORM
from diagccmc_core.tensors.tensor import Layout
from fitted_models import FILLED, arrays, both

TIGHT = {"route": "exact", "target_error": 1e-8}
references = pytest.mark.parametrize("reference", FILLED)
symmetries = pytest.mark.parametrize("symmetric", [True, False], ids=["symmetric", "plain"])


@pytest.fixture(autouse=True)
def narrow_strips(monkeypatch):
    monkeypatch.setattr(interaction, "orbitals_per_strip", lambda pairs: 2)


@references
@symmetries
@pytest.mark.parametrize("method", ["ccsd(t)_l", "ccsdt(q)", "ccsdtq(p)", "ccsdtqp"])
def test_every_level_and_correction(reference, symmetric, method):
    fitted, exact = (solve(each, method, **TIGHT) for each in both(reference, symmetric))
    assert fitted.total_energy == pytest.approx(exact.total_energy, abs=1e-10)
    assert fitted.levels == pytest.approx(exact.levels, abs=1e-10)
    assert abs(exact.correlation_energy - exact.levels["CCSD"]) > 1e-6


@references
@pytest.mark.parametrize("prefix", ["eom-", "eom-ip-", "eom-ea-"])
@pytest.mark.parametrize("level", [2, 3, 4, pytest.param(5, marks=pytest.mark.slow)])
def test_states(reference, prefix, level):
    options = TIGHT | {"roots": 3, "density": level == 3}
    fitted, exact = (solve(x, f"{prefix}cc({level})", **options) for x in both(reference, True))
    for ours, theirs in zip(fitted.roots, exact.roots, strict=True):
        assert ours.total_energy == pytest.approx(theirs.total_energy, abs=2e-9)
        if theirs.transition_densities is not None:
            products = (np.multiply(*x.transition_densities) for x in (ours, theirs))
            np.testing.assert_allclose(*products, atol=1e-7)


@references
@pytest.mark.parametrize("method", ["ccsd", "ccsd(t)", "ccsdt", "ccsdt(q)"])
def test_densities(reference, method):
    fitted, exact = (solve(x, method, pair_density=True, **TIGHT) for x in both(reference, True))
    np.testing.assert_allclose(fitted.density, exact.density, atol=1e-8)
    np.testing.assert_allclose(fitted.pair_density, exact.pair_density, atol=1e-8)


@references
def test_natural_orbitals(reference):
    options = TIGHT | {"occ_tolerance": 7e-4}
    fitted, exact = (solve(x, "ccsdt", **options) for x in both(reference, True, 12))
    assert fitted.total_energy == pytest.approx(exact.total_energy, abs=1e-9)
    assert "natural ones are kept" in fitted.notes[-1]


@references
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccsdt", {"route": "sampled"}),
        ("ccsdtq", {"route": "hybrid"}),
        ("ccsdt(q)", {"stored_rank": 2}),
    ],
)
def test_the_routes_that_draw(reference, method, options):
    fitted, exact = both(reference, True)
    drawn = solve(fitted, method, seed=1, target_error=2e-5, **options)
    expected = solve(exact, method, **TIGHT)
    assert abs(drawn.total_energy - expected.total_energy) < 4 * drawn.standard_error + 2e-7
    assert abs(expected.correlation_energy - expected.levels["CCSD"]) > 10 * drawn.standard_error


@references
@pytest.mark.parametrize("method", ["ccsdtq(p)_l", "eom-ccsdtq", "eom-ea-ccsdt"])
def test_the_exact_route_makes_no_block_of_four_virtual_orbitals(reference, method, monkeypatch):
    def watched(make):
        def made(layout, dtype):
            assert layout.form != VVVV_FORM
            return make(layout, dtype)

        return made

    for name in "zeros", "empty":
        monkeypatch.setattr(Layout, name, watched(getattr(Layout, name)))
    monkeypatch.setattr(Fitted, "blocks", None)
    fitted, exact = both(reference, False)
    assert solve(fitted, method, route="exact", density="eom-c" in method).converged
    with pytest.raises(AssertionError):
        solve(exact, method, route="exact")


def test_the_factors_take_the_irreps_of_their_pairs():
    assert both("rhf", True)[0].two_body.n_factors == (5, 2, 2, 2, 0, 0, 0, 0)


@references
def test_a_checkpoint_holds_the_factors(reference, tmp_path):
    fitted, exact = both(reference, True)
    loose = solve(fitted, "ccsdt(q)", route="exact", target_error=1e-2, checkpoint=tmp_path)
    assert load(tmp_path).to_dict() == loose.to_dict()
    report = io.StringIO()
    resumed = solve(fitted, "ccsdt(q)", checkpoint=tmp_path, density=True, output=report, **TIGHT)
    assert "Resuming" in report.getvalue() and "fitted, with 11 factors" in report.getvalue()
    fresh = solve(exact, "ccsdt(q)", density=True, **TIGHT)
    assert resumed.total_energy == pytest.approx(fresh.total_energy, abs=1e-9)
    np.testing.assert_allclose(resumed.density, fresh.density, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"factors": None}, "either two_body or factors"),
        (lambda x: {"two_body": np.zeros((7,) * 4)}, "either two_body or factors"),
        (lambda x: {"factors": x[0]}, r"it must be \(Q, 7, 7\)"),
        (lambda x: {"factors": [x, x]}, r"it must be \(Q, 7, 7\)"),
        (lambda x: {"factors": np.triu(x)}, "factors lacks the symmetry"),
        (lambda x: {"factors": x * np.nan}, "factors holds NaN"),
        (lambda x: {"factors": x + 1e-3}, "the symmetry that irreps claims"),
    ],
)
def test_bad_factors_are_refused(change, message):
    cores, factors, irreps = arrays("rhf", True)
    given = {"two_body": None, "n_electrons": 6, "irreps": irreps, "factors": factors}
    with pytest.raises(InputError, match=message):
        make_hamiltonian(cores, **given | change(factors))
