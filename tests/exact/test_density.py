"""The one-particle density is the energy's derivative by the one-body integrals."""

import signal

import numpy as np
import pytest

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import InputError, load, make_hamiltonian, solve
from diagccmc_core.equations.adjoint import Adjoint
from diagccmc_core.run import interrupts
from models import chain, chain_integrals, write_chain
from oracle import weakly_correlated, with_one_body

REFERENCES = {"rhf": ((3, 3), True), "rohf": ((3, 2), True), "uhf": ((3, 2), False)}
TIGHT = {"density": True, "target_error": 1e-8}


def symmetric(rng, n):
    matrix = rng.normal(size=(n, n))
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize("level", [2, 3, 4, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("reference", REFERENCES)
def test_the_trace_with_an_operator_is_the_energys_derivative(reference, level):
    rng = np.random.default_rng(level)
    h = weakly_correlated(*REFERENCES[reference], rng)
    operator = np.array([symmetric(rng, 6), symmetric(rng, 6)])
    if h.restricted:
        operator[1] = operator[0]

    def energy(field):
        perturbed = with_one_body(h, *(h.one_body + field * operator))
        return solve(perturbed, level, route="exact", target_error=1e-11).total_energy

    density, step = np.array(solve(h, level, **TIGHT).density), 2e-5
    derivative = (energy(step) - energy(-step)) / (2 * step)
    assert np.vdot(density, operator) == pytest.approx(derivative, abs=1e-7)
    assert np.einsum("spp->s", density) == pytest.approx(h.n_occupied, abs=1e-10)
    assert abs(np.einsum("spp,sp", operator, h.filled) - derivative) > 1e-3


def test_the_spins_of_restricted_orbitals_each_have_their_own_density():
    h, g = chain_integrals(5)
    restricted = solve(make_hamiltonian(h, g, (3, 2)), "ccsdt", **TIGHT)
    operator, step = symmetric(np.random.default_rng(0), 5), 2e-5

    def energy(field):
        free = make_hamiltonian((h + field * operator, h - field * operator), (g, g, g), (3, 2))
        return solve(free, "ccsdt", route="exact", target_error=1e-11).total_energy

    derivative = (energy(step) - energy(-step)) / (2 * step)
    spin = np.subtract(*restricted.density)
    assert np.vdot(spin, operator) == pytest.approx(derivative, abs=1e-7)


@pytest.fixture(scope="module")
def expected():
    return np.array(solve(chain(6), "ccsdt", **TIGHT).density)


def test_a_finished_energy_gains_its_density(tmp_path, expected):
    saved = solve(chain(6), "ccsdt", target_error=1e-9, checkpoint=tmp_path)
    found = solve(chain(6), "ccsdt", checkpoint=tmp_path, **TIGHT)
    assert saved.density is None
    assert abs(found.trace["energy"][saved.steps :] - saved.correlation_energy).max() < 1e-9
    np.testing.assert_allclose(found.density, expected, atol=1e-8)
    np.testing.assert_array_equal(load(tmp_path).density, found.density)


def test_a_run_that_is_stopped_within_lambda_resumes(tmp_path, expected, monkeypatch):
    whole, solve_adjoint = solve(chain(6), "ccsdt", **TIGHT), Adjoint.solve

    def interrupted(*arguments):
        for count, error in enumerate(solve_adjoint(*arguments)):
            if count == 8:
                signal.raise_signal(signal.SIGINT)
            yield error

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Adjoint, "solve", interrupted)
        solve(chain(6), "ccsdt", checkpoint=tmp_path, **TIGHT)
    stopped = load(tmp_path)
    assert stopped.density is None
    assert not stopped.converged
    found = solve(chain(6), "ccsdt", checkpoint=tmp_path, **TIGHT)
    np.testing.assert_allclose(found.density, expected, atol=1e-8)
    assert found.steps < whole.steps + 8


def test_a_run_cut_short_has_none(monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 0)
    assert solve(chain(6), "ccsdt", density=True, max_time=1e-9).density is None


@pytest.mark.parametrize("launcher", [(), (MPIEXEC, "-n", 2)], ids=["alone", "two ranks"])
def test_the_command(tmp_path, expected, launcher):
    flags = "--method", "ccsdt", "--target-error", 1e-8, "--density", "true", "--json"
    found = json_of(*launcher, DIAGCCMC, "run", write_chain(tmp_path, 6), *flags)
    np.testing.assert_allclose(found["density"], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccsdt", {"route": "sampled"}),
        ("ccsdt", {"steps": 5}),
        ("ccsd(t)", {"route": "hybrid"}),
        ("ccsd(t)_l", {}),
    ],
)
def test_what_has_no_density_says_what_to_set(method, options):
    with pytest.raises(InputError, match=r"has no density.*route exact"):
        solve(chain(), method, density=True, **options)
