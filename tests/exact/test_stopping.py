"""The promise of target_error / 100, and what the iteration does when it stalls."""

import gc
import weakref

import numpy as np
import pytest
from scipy import sparse

from diagccmc_core import ConvergenceError, InputError, make_hamiltonian, solve
from diagccmc_core.equations import iteration
from diagccmc_core.tensors.tensors import Tensors
from models import chain
from oracle import with_one_body
from small_cases import SHAPING, SMALL, misses, problem_of

QUICK = "S singlet", "CH", "Ti+", "BH 3.0", "OF2"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in SMALL]
)
def test_every_level_is_within_a_microhartree(name):
    assert max(map(abs, misses(SMALL[name]))) < 1e-6


def test_an_excited_configuration_of_an_atom_gives_an_error_that_names_the_cause():
    excited = SHAPING["V"]._replace(socc=(1, 0, 1, 0, 0, 0, 1, 0))  # 3d² 4s² 4p
    with pytest.raises(ConvergenceError, match=r"degenerate|another occupation"):
        solve(problem_of(excited), "ccsdt", route="exact")


# The totals are PySCF 2.15's.
@pytest.mark.parametrize(
    ("name", "method", "total"),
    [("O singlet", "cc(6)", -74.75628293), ("LiF 2.5", "ccsdtq", -106.978462)],
)
def test_a_level_that_adds_little_and_an_ionic_bond(name, method, total):
    found = solve(problem_of(SHAPING[name]), method, route="exact").total_energy
    assert found == pytest.approx(total, abs=1e-6 if name == "O singlet" else 2e-6)


def test_the_density_of_an_ionic_bond():
    """At the default target, it gives the energy's derivative to 1e-5."""
    h, step = problem_of(SHAPING["LiF 2.5"]), 2e-5
    random = np.random.default_rng(0).normal(size=(h.n_orbitals,) * 2)
    operator = (random + random.T) / 2 * (h.irreps[0][:, None] == h.irreps[0])

    def energy(field):
        perturbed = with_one_body(h, *(h.one_body + field * operator))
        return solve(perturbed, "ccsdt", route="exact", target_error=1e-9).total_energy

    derivative = (energy(step) - energy(-step)) / (2 * step)
    density = sum(solve(h, "ccsdt", density=True).density)
    assert np.vdot(density, operator) == pytest.approx(derivative, abs=1e-5)


def test_a_stall_with_small_amplitudes_blames_no_bond(monkeypatch):
    monkeypatch.setattr(iteration, "MOST_ITERATIONS", 1)
    with pytest.raises(ConvergenceError, match="no amplitude is large") as caught:
        solve(chain(), "ccsd")
    assert "bond" not in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        {"route": "exact", "density": True},
        {"route": "hybrid"},
        {"route": "sampled"},
        {"max_time": 1e-9},
    ],
    ids=str,
)
def test_a_finished_run_frees_its_memory_without_the_collector(options, monkeypatch):
    made, make = [], Tensors.__init__

    def noting(tensors, *arguments, **named):
        made.append(weakref.ref(tensors))
        make(tensors, *arguments, **named)

    monkeypatch.setattr(Tensors, "__init__", noting)
    gc.disable()
    try:
        result = solve(chain(6), "ccsdt", seed=1, **options)
        assert made and not any(each() for each in made)
    finally:
        gc.enable()
    assert result.steps


@pytest.mark.parametrize(
    "way", [{"route": "exact"}, {"stored_rank": 3}, {"stored_rank": 2}], ids=str
)
@pytest.mark.parametrize("n", [100, 200])
def test_an_oversized_correction_is_refused(way, n):
    same = np.arange(n) * (n + 1)
    two_body = sparse.csr_array((np.full(n, 0.2), (same, same)), shape=(n * n, n * n))
    problem = make_hamiltonian(np.diag(np.r_[-2, -2, np.linspace(1, 2, n - 2)]), two_body, 4)
    with pytest.raises(InputError, match=r"needs about \S+ [MG]B"):
        solve(problem, "ccsdt(q)", memory="300 MB", **way)
