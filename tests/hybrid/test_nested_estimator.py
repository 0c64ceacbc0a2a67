"""A correction on amplitudes that are made on demand, against the same sum with them stored.

One seed draws the same excitors each time. So the ratio of two samples is that of their excitor's
two shares, whatever its probability was.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from diagccmc_core.equations import perturbative
from diagccmc_core.orbitals.semicanonical import semicanonical
from diagccmc_core.routes.hybrid.effort import Effort
from diagccmc_core.routes.hybrid.middle_rows import MiddleRows
from diagccmc_core.routes.hybrid.nested_rank import NestedRank
from diagccmc_core.routes.hybrid.plan import plan_of
from diagccmc_core.routes.hybrid.top_rank import TopRank
from diagccmc_core.team import Team
from diagccmc_core.tensors.tensor import Tensor
from drawn_models import REFERENCES, assert_mean, model, problem
from fitted_models import both as both_stores
from models import chain
from series import DenseSeries
from small_cases import SMALL, problem_of

KINDS = [
    ("rhf", 3, "original"),
    ("uhf", 3, "a"),
    ("rohf", 3, "b"),
    ("uhf", 4, "original"),
    ("uhf", 4, "b"),
]
ALL_READS, FEW_READS, COUNT = 1e30, 24, 60_000


class Compared:
    def __init__(self, reference, rank, variant):
        self.series, t = problem(reference, rank)
        equations, self.variant = self.series.equations, variant
        self.stored = stored = equations.by_rank(t, rank - 1)
        below, above = (
            plan._replace(residual=[each._replace(probability=1.0) for each in plan.residual])
            for plan in (plan_of(equations.tensors.costs, rank + k, bool(k)) for k in (0, 1))
        )
        middle = TopRank(equations, below, stored, stored, stored[2])
        left = perturbative.left_amplitudes(equations, stored, variant)
        self.nested = NestedRank(equations, above, stored, left, middle, variant)
        (self.x,) = self.series.amplitudes(t, 1)
        bare, whole = self.sample(0.0).values, self.sample(1.0).values
        self.kept, self.bare = bare != 0, self.shares(0 * self.x)
        ratios = whole[self.kept] / bare[self.kept]
        self.excitors = abs(ratios[:, None] - self.shares(self.x) / self.bare).argmin(axis=1)
        self.weights = bare[self.kept] / self.bare[self.excitors]

    def sample(self, scale, reads=ALL_READS):
        return self.nested.sample_nested(scale, reads, Effort(), COUNT, 1)

    def shares(self, amplitudes):
        """-L ω / D for each excitor."""
        equations, t = self.series.equations, [*self.stored, Tensor(self.series.layout, amplitudes)]
        right, bare = perturbative.lowest_order_plan(equations.tensors.costs, len(t))
        residual = equations.value(right, t)
        left = perturbative.left_amplitudes(equations, t, self.variant)
        return residual.values * perturbative._first_order(equations, bare, left, len(t)).values

    def expected(self, shares):
        return self.weights * shares[self.excitors]


compared = cache(Compared)


def assert_unbiased(found, expected, resolution):
    """Their products with the expected sign do not cancel, so a wrong diagram would show."""
    misses = (found - expected) * np.sign(expected)
    margin = stats.norm.isf(1e-5) * stats.sem(misses)
    assert abs(misses.mean()) < margin < resolution * abs(expected).mean()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_each_excitor_reads_the_right_amplitudes(kind):
    both = compared(*kind)
    draws, expected = both.sample(-2.0), both.expected(both.shares(-2 * both.x))
    assert np.quantile(abs(draws.values[both.kept] / expected - 1), 0.9) < 1e-3
    square = (both.shares(2 * both.x) + both.shares(-2 * both.x)) / 2 - both.bare
    size = abs(expected).sum()
    linear = both.shares(-2 * both.x) - both.bare - square
    parts = [both.expected(each).sum() for each in (both.bare, linear, square)]
    assert draws.parts == pytest.approx([COUNT, *parts], abs=1e-3 * size)


@pytest.mark.parametrize("kind", KINDS[:4], ids=str)
def test_each_excitor_reads_the_vvvv_vertex_from_its_factors(kind, factored):
    """The random integrals are indefinite, so these factors have signs."""
    both = Compared(*kind)
    found, expected = both.sample(-2.0).values[both.kept], both.expected(both.shares(-2 * both.x))
    assert both.nested.plan.is_factored
    assert np.quantile(abs(found / expected - 1), 0.9) < 1e-3


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_reads_that_are_left_to_chance_add_no_bias(kind):
    """At this scale the squares dominate, in which a read meets itself."""
    both = compared(*kind)
    found = both.sample(30.0, FEW_READS).values[both.kept]
    assert_unbiased(found, both.expected(both.shares(30 * both.x)), 0.4)


class Chosen:
    """In place of a generator: it takes this row, and a neighbour if its chance is above `luck`."""

    def __init__(self, row, luck):
        self.choice, self.random = lambda *_, p: row, lambda size: np.full(size, luck)


def whole_row(step, layout):
    (slab,), found = step.change.slabs(), layout.zeros(float)
    (own,) = (x for x in layout.slabs(1) if (x.charge, *x.rows) == (slab.charge, *slab.rows))
    found.values[own.span] = step.chance * step.change.values
    return found.values, own.span


def rows_of(series, t, scale):
    equations = series.equations
    stored, plan = (
        equations.by_rank(t, series.rank - 1),
        plan_of(equations.tensors.costs, series.rank, False),
    )
    return MiddleRows(TopRank(equations, plan, stored, stored, stored[2]), scale)


def many_holes():
    series = DenseSeries(semicanonical(chain(12), Team()), 3)
    return series, series.solve_lower_ranks(1e-4)[1]


@pytest.mark.parametrize("kind", [*sorted({each[:2] for each in KINDS}), None], ids=str)
def test_a_row_is_one_step_of_the_middle_rank(kind):
    """Its mean over the luck of its neighbours is a sum, as it changes only at their chances."""
    series, t = problem(*kind) if kind else many_holes()
    (x, coupled), scale = series.amplitudes(t, 2), 1.5
    rows = rows_of(series, t, scale)
    expected, count = (1 - scale) * x + scale * coupled, len(series.layout.slabs(1))
    for row in range(0, count, 1 if kind else 40):
        both = rows.draw(Chosen(row, 0.0)).holes
        edges = np.unique([0, 1, *1 / rows._neighbours(both, Chosen(row, 0.0))[1]])
        assert kind or len(edges) > 3
        steps = [rows.draw(Chosen(row, luck)) for luck in (edges[1:] + edges[:-1]) / 2]
        found, spans = zip(*(whole_row(each, series.layout) for each in steps), strict=True)
        assert abs((np.diff(edges) @ found - expected)[spans[0]]).max() < 1e-10 * abs(x).max()


@pytest.mark.parametrize("case", ["rhf", "uhf", "rohf", "water", "fitted", "OH"])
def test_a_row_takes_the_dressed_vvvv_vertex_from_its_factors(case, factored, build):
    """Those of the random models have signs, and those of the molecules are Cholesky's."""
    if case in REFERENCES:
        series = DenseSeries(model(case), 3)
    else:
        given = both_stores("rhf", True)[0] if case == "fitted" else problem_of(SMALL[case])
        series = DenseSeries(given, 3)
    t = np.random.default_rng(1).choice([-0.2, 0.2], series.equations.size(2))
    series.equations.symmetrize(t, 2)
    (x, coupled), rows = series.amplitudes(t, 2), rows_of(series, t, 1.0)
    drawn = rows._neighbours
    rows._neighbours = lambda *given: (taken := drawn(*given)[0], np.ones(len(taken)))
    for row in range(0, len(series.layout.slabs(1)), 3):
        found, span = whole_row(rows.draw(Chosen(row, 0.0)), series.layout)
        assert abs(found - coupled)[span].max() < 1e-4 * abs(x).max()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_change_by_a_row_is_the_derivative_of_the_correction(kind):
    """Along the derivative itself, so that no diagram's share cancels."""
    both, scale = compared(*kind), 1.5
    layout, start = both.series.layout, scale * both.x
    step = rows_of(both.series, problem(*kind[:2])[1], scale).draw(np.random.default_rng(1))
    span, top = whole_row(step, layout)[1], both.series.equations.tensors.of_rank(kind[1] + 1)

    def change(direction):
        shares = (both.shares(start + direction) - both.shares(start - direction)) / 2
        return Tensor(top, shares).dot(Tensor(top, np.ones_like(shares)))

    units = np.eye(len(start))[span]
    step.change.values[:] = [change(each) for each in units]
    values = [both.nested.change_by(step, scale, FEW_READS, 20_000, seed)[0] for seed in range(40)]
    assert_mean(np.array(values), change(step.change.values @ units), 0.3)
