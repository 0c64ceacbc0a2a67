"""CCSD and its Λ as large products, beside the general sums."""

import sys
from pathlib import Path

import numpy as np
import pytest

from commands import MPIEXEC, output_of
from diagccmc_core import make_hamiltonian, solve
from diagccmc_core.equations import spin_free_ccsd
from diagccmc_core.equations.adjoint import Adjoint
from diagccmc_core.equations.equations import Equations
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.machine.scratch import History
from diagccmc_core.tensors.costs import Costs
from diagccmc_core.tensors.tensors import Tensors
from fitted_models import both

stores = pytest.mark.parametrize("store", [0, 1], ids=["fitted", "packed"])


@pytest.fixture
def short_cut(monkeypatch):
    def take(is_taken):
        monkeypatch.setattr(spin_free_ccsd, "FEWEST_SINGLES", 0 if is_taken else np.inf)

    return take


def singlets(equations, seed):
    vector = 0.1 * np.random.default_rng(seed).normal(size=equations.size(2))
    for tensor in equations.by_rank(vector, 2):
        tensor.symmetrize()
        equations.complete(tensor)
    return vector


@stores
@pytest.mark.parametrize("keeps", [True, False], ids=["kept", "made anew"])
@pytest.mark.parametrize("symmetric", [True, False], ids=["symmetric", "plain"])
def test_each_sum_equals_the_general_one(store, keeps, symmetric, short_cut):
    problem = both("rhf", symmetric, 12)[store]
    equations = Equations(problem, Tensors(problem, Costs.of(problem, 2), keeps_ovvv=keeps))
    equations.spin_adapted, found = True, []
    for is_taken in True, False:
        short_cut(is_taken)
        assert equations.is_spin_free(2) == is_taken
        t = equations.by_rank(singlets(equations, 1), 2)
        residuals, multipliers = np.empty(equations.size(2)), singlets(equations, 2)
        for rank in 1, 2:
            equations.residual(t, rank, equations.by_rank(residuals, 2)[rank])
        adjoint = Adjoint(Sweep(equations), t, source=singlets(equations, 3))
        density, _ = (
            adjoint.density(multipliers),
            next(adjoint.solve(multipliers, History(3), -1.0)),
        )
        found.append([equations.energy(t), residuals, density, multipliers])
    for quick, general in zip(*found, strict=True):
        np.testing.assert_allclose(quick, general, atol=1e-12)
        assert np.abs(general).max() > 1e-3


@stores
def test_every_build_gives_the_general_energy_and_density(store, build, short_cut):
    problem, found = both("rhf", False, 23)[store], []
    for is_taken in True, False:
        short_cut(is_taken)
        found.append(solve(problem, "ccsd(t)", density=True, target_error=1e-8))
    assert found[0].total_energy == pytest.approx(found[1].total_energy, abs=1e-10)
    np.testing.assert_allclose(found[0].density, found[1].density, atol=1e-8)


@stores
@pytest.mark.parametrize("method", ["ccsd(t)_l", "ccsdt"])
def test_threads_give_the_same_bits(store, method):
    problem = both("rhf", False, 37 if "(" in method else 14)[store]
    one, three = (solve(problem, method, route="exact", seed=1, threads=n) for n in (1, 3))
    assert one.to_dict() == three.to_dict()


def test_a_triples_correction_in_single_precision_keeps_the_promise():
    problem = both("rhf", False, 14)[0]
    single, double = (
        solve(problem, "ccsd(t)", route="exact", target_error=x) for x in (1e-6, 1e-7)
    )
    assert 0 < abs(single.total_energy - double.total_energy) < 1e-9


@pytest.mark.parametrize(("n", "tolerance"), [(169, "1e-09"), (170, "1e-06")])
def test_ccsd_goes_past_the_promise_only_with_up_to_500_singles(n, tolerance, capsys):
    solve(pairs_of_three(n), "ccsd", output=sys.stdout)
    assert f"an error of {tolerance} left" in capsys.readouterr().out


def pairs_of_three(n):
    factors = np.random.default_rng(0).normal(size=(1, n, n)) / n
    return make_hamiltonian(
        np.diag(np.arange(n) * 1.0), None, 6, factors=factors + factors.swapaxes(1, 2)
    )


ON_RANKS = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1] / "helpers")!r})
from diagccmc_core import solve
from diagccmc_core.team import current_team
from diagccmc_core.tensors import footprint, spatial
from fitted_models import both

spatial.LEAST_SHARED_WORK, spatial.MOVE = 0, 1
for footprint.MOST_KEPT_BYTES in 0, 1e9:
    result = solve(both("rhf", True, 37)[0], "ccsd(t)_l", route="exact", target_error=1e-8)
    if current_team().leads:
        print(result.total_energy)
"""


@pytest.mark.parametrize("count", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_ranks_share_the_products_even_if_they_outnumber_the_holes(count):
    alone = solve(both("rhf", True, 37)[0], "ccsd(t)_l", route="exact", target_error=1e-8)
    found = output_of(MPIEXEC, "-n", count, sys.executable, "-c", ON_RANKS).split()
    assert list(map(float, found)) == pytest.approx([alone.total_energy] * 2, abs=1e-10)


@pytest.mark.parametrize(
    ("n", "n_irreps", "applies"), [(36, 1, False), (37, 1, True), (43, 4, True), (43, 8, False)]
)
def test_it_serves_from_100_singles_and_with_little_symmetry(n, n_irreps, applies):
    levels, irreps = np.diag(np.arange(n) * 1.0), np.arange(n) % n_irreps
    problem = make_hamiltonian(levels, None, 6, irreps=irreps, factors=np.eye(n)[None])
    assert spin_free_ccsd.applies(problem) == applies
