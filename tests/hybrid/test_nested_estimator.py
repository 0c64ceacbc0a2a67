"""A correction on amplitudes that are made on demand, against the same sum with them stored.

One seed draws the same excitors each time. So the ratio of two samples is that of their excitor's
two shares, whatever its probability was.
"""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from diagccmc_core.equations import perturbative
from diagccmc_core.routes.hybrid.effort import Effort
from diagccmc_core.routes.hybrid.nested_rank import NestedRank
from diagccmc_core.routes.hybrid.plan import plan_of
from diagccmc_core.routes.hybrid.top_rank import TopRank
from diagccmc_core.tensors.tensor import Tensor
from drawn_models import problem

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
        self.x, self.coupled = self.series.amplitudes(t, 2)
        bare, whole = self.sample(0.0).values, self.sample(1.0).values
        self.kept, self.bare = bare != 0, self.shares(0 * self.x)
        ratios = whole[self.kept] / bare[self.kept]
        self.excitors = abs(ratios[:, None] - self.shares(self.x) / self.bare).argmin(axis=1)
        self.weights = bare[self.kept] / self.bare[self.excitors]

    def sample(self, scale, reads=ALL_READS, walkers=0, effort=None):
        return self.nested.sample_nested(scale, reads, walkers, effort or Effort(), COUNT, 1)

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
    assert draws.squares == pytest.approx(both.expected(square).sum(), abs=1e-3 * size)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_reads_that_are_left_to_chance_add_no_bias(kind):
    """At this scale the squares dominate, in which a read meets itself."""
    both = compared(*kind)
    found = both.sample(30.0, FEW_READS).values[both.kept]
    assert_unbiased(found, both.expected(both.shares(30 * both.x)), 0.4)


@pytest.mark.parametrize(
    ("kind", "scale", "walkers"),
    [
        *((kind, 1.5, 200) for kind in KINDS[:4]),
        *((kind, 1.0, 1500) for kind in KINDS[:3]),
        pytest.param(KINDS[3], 1.0, 6000, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_one_step_of_the_middle_rank(kind, scale, walkers):
    """At a scale of 1 the step is the coupling alone, which takes more walkers to resolve."""
    both = compared(*kind)
    start, step = scale * both.x, (1 - scale) * both.x + scale * both.coupled
    pilot = both.sample(scale, FEW_READS, 1)
    taken = pilot.sizes > 0
    effort = Effort(0.5, 0.3 / pilot.glimpses[taken].mean(), pilot.sizes[taken].mean())
    draws = both.sample(scale, FEW_READS, walkers, effort)
    assert np.mean(draws.sizes > 0) < 0.9 * taken.mean()
    change = (both.shares(start + step) - both.shares(start - step)) / 2
    assert_unbiased(draws.values[both.kept], both.expected(change), 0.4)
