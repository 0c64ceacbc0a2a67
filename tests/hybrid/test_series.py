"""The tally of independent samples, and what the series makes of its terms."""

import math

import numpy as np
import pytest
from scipy import stats

from diagccmc_core.routes.hybrid.effort import LEAST_CHANCES, Draws, Effort, fitted
from diagccmc_core.routes.hybrid.nested_series import NestedSeries
from diagccmc_core.routes.hybrid.remainder import Response, Spectrum, of_correction
from diagccmc_core.routes.hybrid.series import Series, SeriesTerm
from diagccmc_core.routes.hybrid.tail import tail_of
from diagccmc_core.run.checkpoint import older_series
from diagccmc_core.statistics.tally import Tally
from diagccmc_core.team import Team

# In µEh, from `DenseSeries`: some terms, and the sum of the further ones.
EXACT = {
    "triples of Sc": ([-262.2, -124.3, -66.0, -38.5], -79.5),
    "triples of V": ([-459.9, -160.6, -67.6, -34.0], -59),
    "triples of BO": ([-8849, 516, -283, 14.7], -19),
    "triples of CO2": ([-19805, 403, -520, 56, -36], 3),
    "quadruples of CO": ([-582.9, -160.3, -7.6, -9.6, -2.2], -2.0),
}


def piece(mean, error):
    noise = np.random.default_rng(1).normal(size=10_000)
    return SeriesTerm(Effort(), Tally.of(mean + 100 * error * stats.zscore(noise, ddof=1)), 1.0)


def series(means, error=1e-9, gain=0.0, defect=0.0, rank=3):
    found = Series([piece(mean, error) for mean in means], Response(rank, 0.0, 0.0, gain))
    found.response.energy = sum(means) + tail_of(rank, *found.terms).estimate - defect
    return found


def tail(means, error=1e-9, rank=3):
    return tail_of(rank, *(piece(mean, error).tally for mean in means))


def test_a_tally_in_parts_is_scipys():
    samples = np.random.default_rng(1).exponential(size=1000)
    tally = Tally.of(samples[:300]).plus(Tally.of(samples[300:]).sums)
    assert (tally.mean, tally.error) == pytest.approx((samples.mean(), stats.sem(samples)))
    scatter = (stats.kurtosis(samples) + 2) / len(samples)
    assert tally.variance_of_variance / tally.variance**2 == pytest.approx(scatter)


def test_a_variance_that_rests_on_a_few_samples_stops_no_run():
    samples = np.random.default_rng(1).normal(size=10_000)
    assert Series([SeriesTerm(Effort(), Tally.of(samples), 1.0)]).meets(0.1)
    samples[0] = 200
    spiked = Series([SeriesTerm(Effort(), Tally.of(samples), 1.0)])
    assert spiked.error < 0.1
    assert spiked.next_piece(0.1) == 0


@pytest.mark.parametrize("ratio", [0.1, 0.4, 0.6, -0.5])
def test_the_estimate_of_the_tail_covers_a_geometric_one(ratio):
    found = series(1e-3 * ratio ** np.arange(3))
    assert abs(1e-3 / (1 - ratio) - found.total) < 1.5 * found.bar.tail.uncertainty < 1e-3
    assert found.error >= found.bar.tail.uncertainty


@pytest.mark.parametrize("count", [3, 4, 5])
@pytest.mark.parametrize(("mean", "width"), [(0.0, 0.15), (0.05, 0.15), (0.1, 0.12), (0.3, 0.1)])
def test_the_tail_of_a_bell_shaped_spectrum(mean, width, count):
    couplings = mean + width * stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    moments = [np.mean(couplings**k) for k in range(count)]
    estimate, uncertainty, _ = tail(moments)
    assert abs(np.mean(1 / (1 - couplings)) - sum(moments) - estimate) < 2 * uncertainty
    assert uncertainty < moments[2] / 2 ** (count - 2)


@pytest.mark.parametrize("name", EXACT)
def test_the_tails_of_molecules_are_covered_and_shrink(name):
    (terms, further), uncertainties = EXACT[name], []
    for count in range(3, len(terms) + 1):
        estimate, uncertainty, _ = tail(terms[:count], rank=3 + ("quadruples" in name))
        assert abs(estimate - further - sum(terms[count:])) < 3 * uncertainty
        uncertainties.append(uncertainty)
    assert uncertainties[-1] < uncertainties[0]


@pytest.mark.parametrize("count", [4, 5])
def test_the_tail_after_a_term_that_nearly_cancels_brings_the_sum_closer(count):
    terms, further = EXACT["quadruples of CO"]
    assert tail(terms[:count], rank=4).estimate == pytest.approx(
        sum(terms[count:]) + further, rel=0.5
    )


def test_the_even_terms_go_on_where_the_odd_ones_cancel():
    terms, further = EXACT["triples of BO"]
    assert abs(tail(terms).estimate - further) < abs(further)


def test_the_tail_is_continuous_and_its_slopes_are_its_derivatives():
    thirds = np.linspace(-900, 100, 501)
    tails = [tail([-10000, -1000, third], 30) for third in thirds]
    estimates, uncertainties = np.array([each[:2] for each in tails]).T
    slopes = np.array([each.slopes[2] for each in tails])
    assert np.gradient(estimates, thirds) == pytest.approx(slopes, abs=0.02)
    assert abs(np.diff(uncertainties)).max() < 0.02 * uncertainties.max()


def test_the_noise_of_the_total_is_its_scatter():
    means, error = np.array([-1e-2, -1.1e-3, -2.3e-4]), 3e-5
    draws = means + error * np.random.default_rng(1).normal(size=(200, 3))
    found = [series(each, error) for each in draws]
    scatter = np.std([each.total for each in found], ddof=1)
    assert np.mean([each.bar.noise for each in found]) == pytest.approx(scatter, rel=3 / 400**0.5)
    assert scatter > 1.1 * 3**0.5 * error


def test_a_first_term_that_is_hardly_known_stops_no_run():
    assert not series([1e-5, 2e-6, 5e-7], error=2e-6).meets(1e-4)
    assert series([1e-4, 2e-5, 5e-6], error=2e-6).meets(1e-4)
    assert series([1e-6, 3e-7, 1e-7], error=2e-7).meets(1e-4)


def test_a_first_term_that_is_lost_in_noise_is_no_sign_of_divergence():
    found = series([-2e-6, -6e-6, -2e-6], error=1e-6)
    found.pieces[0] = piece(-2e-6, 3e-6)
    assert found.next_piece(1e-4) == 0


def test_terms_that_are_lost_in_noise_give_a_modest_tail():
    assert abs(tail([1e-3, 1e-6, 3e-5], error=3e-5).estimate) < 3e-5


def test_a_term_that_is_small_by_cancellation_hides_no_tail():
    assert tail([1e-3, 3e-4, 0]).uncertainty > 2e-5


def test_a_term_that_is_small_by_cancellation_is_no_sign_of_divergence():
    assert series([1e-3, 1e-8, 1e-5]).meets(1e-4)


def test_a_large_second_term_asks_for_a_fourth_and_then_counts_no_more():
    """Carbon monoxide in 6-31G, from `DenseSeries`."""
    terms = 1e-6 * np.array([-520.3, -173.9, -6.0, -9.9])
    assert series(terms[:3], rank=4).next_piece(2e-5) == 3
    assert series(terms, rank=4).meets(2e-5)


def test_a_tail_that_is_far_off_is_mended_by_a_further_term():
    """The triples of BeS in 6-31G*, from `DenseSeries`. Its spectrum leans the other way."""
    terms, further = 1e-6 * np.array([-13556, 771, -888, 246]), -113e-6
    three, four = series(terms[:3], 3e-5), series(terms, 3e-5)
    assert abs(three.bar.tail.estimate - terms[3] - further) > 3 * three.bar.tail.uncertainty
    assert three.error < 1e-4 and three.next_piece(1e-4) == 3
    assert abs(four.bar.tail.estimate - further) < four.bar.tail.uncertainty


def test_the_tail_may_take_two_thirds_of_the_target():
    found = series([1e-3, 2e-4, 4e-5])
    tail = found.bar.tail.uncertainty
    assert (found.next_piece(1.49 * tail), found.next_piece(1.51 * tail)) == (3, None)


def test_no_term_is_added_while_samples_are_needed_anyway():
    found = series([4e-3, 1e-3, 5e-4])
    assert found.next_piece(8e-5) == 3
    found.pieces[0] = piece(4e-3, 1e-4)
    assert found.next_piece(8e-5) == 0


def test_the_rest_of_the_response_follows_its_gain_and_its_defect():
    """N2 in cc-pVDZ, from `DenseSeries`: -6 µEh is left of a gain of -710."""
    terms = 1e-6 * np.array([-12475, -661, -200, -38])
    estimate, uncertainty = series(terms, gain=-710e-6).bar.rest
    assert abs(estimate + 6e-6) < uncertainty < 10e-6 and estimate < 0
    with_defect = series(terms, gain=-710e-6, defect=0.1 * terms[0]).bar.rest
    assert with_defect == pytest.approx((estimate, math.hypot(uncertainty, 71e-6)), rel=1e-4)


def test_a_gain_that_is_small_by_cancellation_leaves_a_doubt():
    assert series([-1e-3, -1e-4, -3e-5]).bar.rest.uncertainty > 0


@pytest.mark.parametrize(("ratio", "shrinks"), [(0.69, True), (0.71, False), (-0.71, False)])
def test_a_series_that_falls_too_slowly_is_not_trusted(ratio, shrinks):
    assert series(1e-3 * ratio ** np.arange(3)).shrinks == shrinks


def test_a_tighter_target_takes_more_terms():
    found = series([1e-3, 2e-4, 4e-5])
    assert (found.next_piece(1e-4), found.next_piece(1e-6)) == (None, 3)


def test_what_no_sample_can_mend_ends_the_run_unconverged():
    for found in series([1e-3, 9e-4, 8e-4]), series([1e-3, 1e-4, 1e-5], gain=9e-4, defect=9e-4):
        assert found.next_piece(1e-4) is None
        assert not found.meets(1e-4)


@pytest.mark.parametrize("foretells", [True, False])
def test_glimpses_rule_excitors_out_only_if_they_foretell_the_samples(foretells):
    glimpses, others = np.random.default_rng(1).normal(size=(2, 10_000)) ** 2
    pilot = Draws(glimpses if foretells else others, glimpses, np.ones(10_000), 10.0, 1.0)
    assert (fitted(pilot, Team(), LEAST_CHANCES).least_chance < 0.5) == foretells
    assert fitted(pilot, Team()) == Effort(1, 0, 1)


def test_the_rest_of_a_correction_is_exact_to_second_order_in_a_model():
    """Its linear part lies along x₀, and its quadratic one is the norm."""
    couplings = 0.1 + 0.05 * stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    spectrum = Spectrum.of([piece(np.mean(couplings**k), 1e-9).tally for k in range(3)])
    scale, linear, quadratic = spectrum.scale, -1.0, 0.8
    exact = np.mean(0.3 + linear / (1 - couplings) + quadratic / (1 - couplings) ** 2)
    parts = 0.3, linear * scale, quadratic * scale**2
    step = (linear + 2 * quadratic * scale) * (1 - scale + scale * couplings.mean())
    estimate, uncertainty = of_correction(spectrum, 0.1, 0.0, parts, step)
    assert estimate == pytest.approx(exact - sum(parts) - step, rel=0.05)
    assert of_correction(spectrum, 0.1, 0.1, parts, step).uncertainty > 3 * uncertainty


def test_a_tail_that_would_dominate_an_unreachable_bar_gets_another_term():
    found = series(1e-6 * np.array([-13100, -3000, -1500]), error=2e-5, gain=-2e-3)
    assert found.bar.tail.uncertainty > found.bar.rest.uncertainty > 1e-4
    assert found.next_piece(1e-4) == 3


@pytest.mark.parametrize(
    ("terms", "is_nested", "total", "error"),
    [
        ([-10000, -1000, -590], True, -13797.140229, 108.577055),
        ([-10000, -1000, -610], True, -15019.987924, 1006.822113),
        ([-10000, -1000, -300, -70], True, -13300.056814, 37.913151),
        ([-8849, 516, -283, 14.7], False, -8634.398534, 30.872392),
        ([-262.2, -124.3, -66.0], False, -1034.540138, 447.786616),
    ],
)
def test_a_series_of_format_3_keeps_its_total_and_its_bar(terms, is_nested, total, error):
    """As the release that wrote that format gives them."""

    def saved(means):
        own = {"effort": [1, 0, 0], "work": 1.0, "squares": -600.0}
        return [own | {"tally": list(Tally.of(x + np.array([-5.0, 5])))} for x in means]

    response = {"lagrangian": 0, "gain": -600, "noise": 50, "next_gain": -30, "missing": -10}
    header = {"pieces": saved(terms), "response": response | {"bias": 2}, "adds_remainder": True}
    header |= {"correction": saved([-1800, -60]), "scale": 1.1} if is_nested else {}
    older_series.upgrade(header, 3)
    found = (NestedSeries if is_nested else Series).from_dict(header)
    assert (found.total, found.error) == pytest.approx((total, error), abs=1e-6)
