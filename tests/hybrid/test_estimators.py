"""Each estimator of the kernel, against the same sum with the top rank stored."""

import numpy as np
import pytest
from scipy import stats

from diagccmc_core import solve
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.problem.job import Job
from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.routes.hybrid import sources, stages, top_rank
from diagccmc_core.routes.hybrid.drawing import Drawing
from diagccmc_core.routes.hybrid.effort import Effort
from diagccmc_core.routes.hybrid.plan import is_ladder, plan_of
from diagccmc_core.routes.hybrid.top_rank import Branch, TopRank
from diagccmc_core.tensors.spin import SpinProjector
from diagccmc_core.tensors.tensor import Tensor
from drawn_models import REFERENCES, assert_mean, outcome, problem
from series import DenseSeries
from small_cases import SMALL, problem_of


def aligned(series, t, couplings):
    """The Λ for which this term is largest, and so is known best: its source."""
    left = series.source(t, series.amplitudes(t, couplings + 1)[-1])
    return left, series.dot(left, left)


def drawn(series, t, left, plan=None):
    equations, level = series.equations, series.rank - 1
    plan = plan or plan_of(equations.tensors.costs, series.rank, False)
    by_rank = equations.by_rank(t, level)
    return TopRank(equations, plan, by_rank, equations.by_rank(left, level), by_rank[2])


def every_term(series):
    plan = plan_of(series.equations.tensors.costs, series.rank, False)
    return plan._replace(residual=[each._replace(probability=1.0) for each in plan.residual])


@pytest.mark.parametrize("laid_out", [True, False])
@pytest.mark.parametrize(
    ("reference", "rank"), [("rhf", 3), ("rhf", 4), ("uhf", 4), ("rohf", 4), ("uhf", 5)]
)
def test_each_excitor_gets_all_its_diagrams(reference, rank, laid_out, monkeypatch):
    """With every term evaluated, a sample is one of the excitors' shares over its probability."""
    monkeypatch.setattr(top_rank, "LARGEST_PANEL", np.inf if laid_out else 0)
    series, t = problem(reference, rank)
    left, expected = aligned(series, t, 0)
    draws = drawn(series, t, left, every_term(series)).sample(
        Branch(False, 0, 1), Branch(True, 0, 1), Effort(), 200_000, 1
    )
    assert_mean(draws.values, expected, 0.15)
    # A sample's size is |ω| / √(D p), so this ratio is |L / ω| whatever the probability was.
    kept = draws.sizes > 0
    found = np.unique(abs(draws.values[kept]) / draws.sizes[kept] ** 2)
    residual = series.residual(t, np.zeros_like(series.gaps))
    partners = [series.dot(left, series.source(t, unit)) for unit in symmetric_units(series)]
    exact = abs(np.array(partners) / residual)
    assert len(found) > len(exact) / 4
    assert np.median(abs(found[:, None] / exact - 1).min(axis=1)) < 1e-5


def symmetric_units(series):
    """Each stored excitor with its twin, such that the two add up to one."""
    for k, unit in enumerate(np.eye(len(series.gaps))):
        Tensor(series.layout, unit).symmetrize()
        yield unit / (1 + (k >= series.layout.own_twins))


@pytest.mark.parametrize("reference", REFERENCES)
def test_costly_terms_and_small_factors_that_are_drawn_by_chance(reference):
    series, t = problem(reference, 4)
    left, expected = aligned(series, t, 0)
    estimator, branches = drawn(series, t, left), (Branch(True, 0, 1), Branch(False, 0, 0.5))
    pilot = estimator.sample(*branches, Effort(), 2000, 1)
    taken = pilot.sizes > 0
    effort = Effort(0.3, 0.3 / pilot.glimpses[taken].mean(), pilot.sizes[taken].mean())
    draws = estimator.sample(*branches, effort, 600_000, 2)
    assert np.mean(draws.sizes > 0) < 0.7 * taken.mean()
    assert_mean(draws.values, expected, 0.15)


def coupled_factors(reference, is_left, couplings, size, rank=4, **changes):
    """For some excitors, each with many walkers: the kernel's factor, and the exact one."""
    series, t = problem(reference, rank, size)
    left, bare = aligned(series, t, 0)[0], series.residual(t, np.zeros_like(series.gaps))
    vectors = list(symmetric_units(series))
    partners = [np.array([series.dot(left, series.source(t, each)) for each in vectors])]
    for _ in range(couplings * is_left):
        vectors = [each - (series.residual(t, each) - bare) / series.gaps for each in vectors]
    partners.append(np.array([series.dot(left, series.source(t, each)) for each in vectors]))
    residuals = bare, -series.gaps * series.amplitudes(t, couplings + 1)[-1]
    (plain, exact), other = (partners, bare) if is_left else (residuals, partners[0])

    estimator, first = (
        drawn(series, t, left, every_term(series)._replace(**changes)),
        Branch(not is_left, 0, 1),
    )
    without, with_them = (
        estimator.sample(
            first, Branch(is_left, k, 4000 if couplings == 1 else 1500), Effort(), 600, 1
        )
        for k in (0, couplings)
    )
    kept = without.values != 0
    ratios = abs(without.values[kept]) / without.sizes[kept] ** 2
    excitors = abs(ratios[:, None] / abs(plain / other) - 1).argmin(axis=1)
    return plain[excitors] * with_them.values[kept] / without.values[kept], exact[excitors]


def share_found(found, exact):
    """The slope of one against the other, and how far chance could move it."""
    fit = stats.linregress(exact, found)
    return fit.slope, stats.t.isf(1e-4, len(found) - 2) * fit.stderr


@pytest.mark.parametrize(
    ("reference", "couplings"), [("rhf", 1), ("uhf", 1), ("rohf", 1), ("uhf", 2)]
)
@pytest.mark.parametrize("is_left", [True, False])
def test_the_couplings_of_each_excitor(reference, is_left, couplings):
    slope, margin = share_found(*coupled_factors(reference, is_left, couplings, 0.02))
    assert abs(slope - 1) < margin < (0.06 if couplings == 1 else 0.3)


@pytest.mark.parametrize("is_left", [True, False])
def test_the_three_body_couplings(is_left):
    """With large doubles, what the others leave unexplained is theirs."""
    (found, exact), (others, _) = (
        coupled_factors("rhf", is_left, 1, 0.3, **x) for x in ({}, {"chains": []})
    )
    slope, margin = share_found(found - others, exact - others)
    assert abs(slope - 1) < margin < 0.5


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("is_left", [True, False])
def test_the_couplings_by_factors(reference, is_left, factored):
    """What the others leave unexplained is the dressed vvvv vertex's."""
    series = problem(reference, 3)[0]
    three_body = [x for x in every_term(series).chains if not is_ladder(x)]
    (found, exact), (others, _) = (
        coupled_factors(reference, is_left, 1, 0.3, 3, **x)
        for x in ({}, {"chains": three_body, "is_factored": False})
    )
    slope, margin = share_found(found - others, exact - others)
    assert abs(slope - 1) < margin < 0.2


def test_threads_change_no_sample(monkeypatch):
    series, t = problem("rhf", 4)
    branches = Branch(False, 1, 4), Branch(True, 1, 4)
    first = drawn(series, t, t).sample(*branches, Effort(), 500, 1).values
    monkeypatch.setattr(series.equations.tensors, "threads", 3)
    assert (drawn(series, t, t).sample(*branches, Effort(), 500, 1).values == first).all()
    assert first.any()


@pytest.mark.parametrize("by_left", [True, False], ids=["T", "Λ"])
@pytest.mark.parametrize(
    ("reference", "rank", "laid_out"), [("rhf", 3, True), ("rhf", 4, False), ("rohf", 4, True)]
)
def test_the_sources_of_the_response(reference, rank, laid_out, by_left, monkeypatch):
    monkeypatch.setattr(top_rank, "LARGEST_PANEL", np.inf if laid_out else 0)
    series, t = problem(reference, rank)
    left, equations = aligned(series, t, 0)[0], series.equations
    expected = left if by_left else series.source_of_left(t, left)
    drawing = Drawing(
        Job(equations.hamiltonian, Method(rank), Options(seed=1)), drawn(series, t, left), 1
    )
    sweep = Sweep(equations)
    runs = [outcome(sources.sampled(drawing, sweep, by_left, 16_000, 1.0, k)) for k in range(64)]

    def weights(vector):
        return np.array(
            [sweep.precondition(x, 1.0) for x in equations.by_rank(vector, rank - 1)[1:]]
        )

    noise = np.mean([each.noise for each in runs], axis=0)
    assert np.mean([weights(each.values - expected) for each in runs], axis=0) == pytest.approx(
        noise, rel=0.7
    )
    miss = weights(np.mean([each.values for each in runs], axis=0) - expected)
    # A wrong sign or weight of any one diagram would leave far more.
    assert (miss <= 4 * noise / len(runs)).all() and (miss <= 0.03 * weights(expected.copy())).all()


def test_two_sources_are_pooled_by_their_samples():
    few, many = (
        sources.Source(np.full(2, x), np.ones(1), np.array([6 / n]))
        for x, n in ((4.0, 1), (8.0, 3))
    )
    values, signal, noise = many.pooled(few, 1 / 4)
    assert [*values, *signal, *noise] == pytest.approx([7, 7, 1, 6 / 4])


def test_a_drawn_source_leaves_a_singlet_a_singlet(monkeypatch):
    """Or else the sums over its independent rows would be wrong."""
    reached, steps = [], stages.Summing.steps

    def noting(stage, ground):
        reached.append((ground.ladder.by_rank(), stage.terms.response))
        return steps(stage, ground)

    monkeypatch.setattr(stages.Summing, "steps", noting)
    solve(problem_of(SMALL["water"]), "ccsdtq", route="hybrid", corrections=False, seed=1)
    t, response = reached[0]
    assert response.noise > 0
    for tensor in t[2:]:
        SpinProjector(tensor.layout, 0)(singlet := tensor.copy())
        assert np.allclose(singlet.values, tensor.values, rtol=0, atol=1e-7)


def test_the_source_of_the_multipliers_is_a_derivative():
    series, t = problem("rhf", 4)
    left, step = aligned(series, t, 0)[0], 1e-5 * problem("rhf", 4, 1.0)[1][::-1]
    series.equations.symmetrize(step, 3)
    up, down = (series.terms(t + sign * step, left, 1)[0] for sign in (1, -1))
    assert series.dot(series.source_of_left(t, left), step) == pytest.approx((up - down) / 2)


@pytest.mark.parametrize(("case", "target"), [("N2", 1e-4), ("ScH", 1e-4)])
def test_both_respond_and_leave_a_small_share_of_their_gain(case, target, monkeypatch):
    """The series is summed without noise, at the amplitudes and Λ that a run has reached."""
    reached, steps = [], stages.Summing.steps

    def noting(stage, ground):
        ladder = ground.ladder
        reached[:] = ground.job.hamiltonian, ladder.amplitudes, ladder.multipliers, stage.terms
        return steps(stage, ground)

    monkeypatch.setattr(stages.Summing, "steps", noting)
    hamiltonian = problem_of(SMALL[case])
    solve(hamiltonian, "ccsdt", route="hybrid", seed=1, target_error=target)
    hamiltonian, t, left, found = reached
    series, exact = (
        DenseSeries(hamiltonian, 3, t.dtype),
        solve(hamiltonian, "ccsdt").correlation_energy,
    )
    miss = found.response.lagrangian + sum(series.terms(t, left, 12)) - exact
    rest = found.bar.rest
    assert abs(miss + rest.estimate) < 2 * rest.uncertainty < abs(found.response.gain) / 3
