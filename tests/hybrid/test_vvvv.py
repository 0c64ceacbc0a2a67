"""Whole runs that read the vvvv vertex from its factors, and those factors."""

import numpy as np
import pytest

from diagccmc_core import solve
from diagccmc_core.integrals.factors import TOLERANCE, factors_of
from diagccmc_core.routes.hybrid.plan import plan_of
from diagccmc_core.tensors.costs import Costs
from diagccmc_core.tensors.interaction import Interaction
from diagccmc_core.tensors.plan import VVVV
from drawn_models import model
from fitted_models import both
from small_cases import SMALL, problem_of


@pytest.mark.parametrize(("n_virtuals", "is_factored"), [(40, False), (42, True)])
def test_only_a_large_vertex_is_factored_and_none_in_a_higher_series(n_virtuals, is_factored):
    costs = Costs(((0, 1) * 4, (0, 1) * n_virtuals), True, 6)
    assert (
        plan_of(costs, 3, False).is_factored == plan_of(costs, 4, True).is_factored == is_factored
    )
    assert not plan_of(costs, 4, False).is_factored


@pytest.mark.parametrize("case", ["water", "OH", "indefinite"])
def test_the_factors_give_every_integral(case):
    store = (model("rhf") if case == "indefinite" else problem_of(SMALL[case])).indexed()
    factors = factors_of(store)
    assert any((each.signs < 0).any() for each in factors) == (case == "indefinite")
    for irrep, (vectors, signs) in enumerate(factors):
        pairs = np.flatnonzero(store.pairs.irreps == irrep)
        misses = vectors * signs @ vectors.T - store.take(pairs, pairs)
        assert abs(misses).max(initial=0) < 2 * TOLERANCE


@pytest.mark.parametrize(("case", "stored_rank"), [("water", 2), ("water", 3), ("OH", 2)])
def test_a_whole_run(case, stored_rank, factored):
    problem = problem_of(SMALL[case])
    found = solve(problem, "ccsdt(q)", stored_rank=stored_rank, target_error=1e-5, seed=1)
    exact = solve(problem, "ccsdt(q)", route="exact", target_error=1e-6)
    assert abs(found.total_energy - exact.total_energy) < 4 * found.standard_error <= 4e-5


@pytest.mark.parametrize("reference", ["rhf", "uhf", "rohf"])
def test_fitted_integrals_never_make_the_vertex(reference, factored, monkeypatch):
    made, tensor = set(), Interaction.tensor
    monkeypatch.setattr(Interaction, "tensor", lambda *x: (made.add(x[1]), tensor(*x))[1])
    options = {"stored_rank": 2, "target_error": 1e-3, "seed": 1}
    first, again = (
        solve(both(reference, True)[0], "ccsdt(q)", threads=n, **options) for n in (1, 2)
    )
    assert made and VVVV not in made
    assert first.converged and first.to_dict() == again.to_dict()
