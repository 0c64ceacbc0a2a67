"""The tally of independent samples, and what the series makes of its terms."""

import numpy as np
import pytest
from scipy import stats

from diagccmc_core.routes.hybrid.effort import LEAST_CHANCES, Draws, Effort, fitted
from diagccmc_core.routes.hybrid.nested_remainder import closure, of_correction
from diagccmc_core.routes.hybrid.remainder import Response
from diagccmc_core.routes.hybrid.series import Series, SeriesTerm
from diagccmc_core.statistics.tally import Tally
from diagccmc_core.team import Team


def piece(mean, error):
    noise = np.random.default_rng(1).normal(size=10_000)
    return SeriesTerm(Effort(), Tally.of(mean + 100 * error * stats.zscore(noise, ddof=1)), 1.0)


def series(means, error=1e-9, gain=0.0):
    return Series(
        [piece(mean, error) for mean in means], Response(0.0, gain, 0.0, gain**2 / means[0])
    )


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


@pytest.mark.parametrize("ratio", [0.1, 0.4, 0.65, -0.5])
def test_the_estimate_of_the_tail_covers_a_geometric_one(ratio):
    found = series(1e-3 * ratio ** np.arange(3))
    assert abs(1e-3 / (1 - ratio) - found.total) < 1.1 * found.tail.uncertainty < 1e-3
    assert found.error >= found.tail.uncertainty


@pytest.mark.parametrize(
    ("terms", "tail"), [([-262.2, -124.3, -66.0], -118), ([-459.9, -160.6, -67.6], -93)]
)
def test_the_tail_of_a_slow_series_is_added(terms, tail):
    """The triples of Sc and V in 6-31G, in µEh, from `DenseSeries`."""
    found = series(1e-6 * np.array(terms))
    assert abs(found.tail.estimate - 1e-6 * tail) < found.tail.uncertainty / 2 < 1e-6 * abs(tail)
    assert found.total == pytest.approx(1e-6 * sum(terms) + found.tail.estimate)


def test_a_first_term_that_is_hardly_known_stops_no_run():
    assert not series([1e-5, 2e-6, 5e-7], error=2e-6).meets(1e-4)
    assert series([1e-4, 2e-5, 5e-6], error=2e-6).meets(1e-4)
    assert series([1e-6, 3e-7, 1e-7], error=2e-7).meets(1e-4)


def test_a_first_term_that_is_lost_in_noise_is_no_sign_of_divergence():
    found = series([-2e-6, -6e-6, -2e-6], error=1e-6)
    found.pieces[0] = piece(-2e-6, 3e-6)
    assert found.next_piece(1e-4) == 0


def test_a_slow_series_needs_each_term_well_and_one_term_more():
    terms = 1e-6 * np.array([-459.9, -160.6, -67.6, -34.0])
    assert series(terms[:3], error=1e-5).next_piece(1e-4) == 2
    assert series(terms[:3], error=1e-6).next_piece(1e-4) == 3
    assert series(terms, error=1e-6).meets(1e-4)


def test_a_slow_series_does_not_wait_for_a_term_that_vanishes():
    """The quadruples of CO in cc-pVTZ. Its response may put the target out of reach."""
    found = series(1e-6 * np.array([-525.5, -324.4, 0, -18.8]), error=2.5e-6)
    assert found.meets(5e-5)
    found.pieces[3] = piece(-18.8e-6, 5e-6)
    assert found.next_piece(5e-5) == 3
    found.response.bias = 6e-5
    assert found.next_piece(5e-5) is None


def test_the_even_terms_go_on_where_the_odd_ones_cancel():
    """The triples of BO in 6-31G, from `DenseSeries`. The further terms add up to -19 µEh."""
    estimate = series(1e-6 * np.array([-8849, 516, -283, 14.7])).tail.estimate
    assert estimate == pytest.approx(-19e-6, rel=0.3)


def test_terms_that_are_lost_in_noise_give_a_modest_tail_and_its_noise():
    found = series([1e-3, 1e-6, 3e-5], error=3e-5)
    assert 0 < found.tail.estimate < 3e-5
    assert found.noise > 1.1 * 3**0.5 * 3e-5


def test_a_term_that_is_small_by_cancellation_hides_no_tail():
    assert series([1e-3, 3e-4, 0]).tail.uncertainty == pytest.approx(0.4 * 9e-5, rel=1e-3)


def test_a_term_that_is_small_by_cancellation_is_no_sign_of_divergence():
    assert series([1e-3, 1e-8, 1e-5]).meets(1e-4)


def test_a_large_second_term_asks_for_a_fourth_and_then_counts_no_more():
    """Carbon monoxide in 6-31G, from `DenseSeries`."""
    terms = 1e-6 * np.array([-520.3, -173.9, -6.0, -9.9])
    assert series(terms[:3]).next_piece(2e-5) == 3
    assert series(terms).meets(2e-5)


# In µEh, from `DenseSeries`: the quadruples of SHAPING["CO"], and the sum of their further terms.
CO_TERMS, CO_TAIL = [-582.9, -160.3, -7.6, -9.6, -2.2], -2.0
OVERSHOOTS = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="a third term that nearly cancels is taken for a slow decay: -22 µEh for a true -4",
)


@pytest.mark.parametrize("count", [pytest.param(4, marks=OVERSHOOTS), 5])
def test_the_tail_after_a_term_that_nearly_cancels_brings_the_sum_closer(count):
    tail = 1e-6 * (sum(CO_TERMS[count:]) + CO_TAIL)
    assert series(1e-6 * np.array(CO_TERMS[:count])).tail.estimate == pytest.approx(tail, rel=0.5)


def test_the_uncertainty_allows_for_a_tail_that_overshoots():
    estimate, uncertainty = series(1e-6 * np.array(CO_TERMS[:4])).tail
    assert abs(estimate - 1e-6 * (CO_TERMS[4] + CO_TAIL)) < 1.3 * uncertainty


def test_no_term_is_added_for_a_tail_that_may_be_noise():
    found = series([4e-3, 5e-4, 2e-4])
    assert found.next_piece(8e-5) == 3
    found.pieces[2] = piece(1.4e-4, 5e-5)
    assert found.next_piece(8e-5) == 2
    found.pieces[0] = piece(4e-3, 1e-4)
    assert found.next_piece(8e-5) == 0


def test_a_tail_that_the_last_term_but_one_predicts_is_not_sought_in_the_last():
    found = series([2e-3, 8e-4, 0])
    found.pieces[2] = piece(1e-6, 5e-5)
    assert found.next_piece(1e-4) == 3


def test_the_rest_of_the_response_follows_its_gain():
    """N2 in cc-pVDZ, from `DenseSeries`: one round leaves -7 µEh of a gain of -620."""
    found = series(1e-6 * np.array([-11827, -675, -182, -38]), gain=-620e-6)
    estimate, uncertainty = found.rest_of_response
    assert abs(estimate + 7e-6) < uncertainty < 30e-6 and estimate < 0
    assert found.left_out > uncertainty


def test_a_checkpoint_whose_multipliers_have_not_responded_keeps_a_wider_rest():
    alike, opposed = (series([-1e-3, -1e-4, 0], gain=gain) for gain in (-1e-4, 5e-5))
    narrow = alike.rest_of_response.uncertainty
    alike.response.next_gain = opposed.response.next_gain = None
    assert alike.rest_of_response.estimate == pytest.approx(-2.2e-5)
    assert opposed.rest_of_response.estimate == pytest.approx(2.75e-6)
    assert alike.rest_of_response.uncertainty > 2e-5 > 4 * narrow


def test_a_tighter_target_takes_more_terms():
    found = series([1e-3, 2e-4, 4e-5])
    assert (found.next_piece(1e-4), found.next_piece(1e-5)) == (None, 3)


def test_what_no_sample_can_mend_ends_the_run_unconverged():
    for found in series([1e-3, 9e-4, 8e-4]), series([1e-3, 1e-4, 1e-5], gain=9e-4):
        assert found.next_piece(1e-4) is None
        assert not found.meets(1e-4)


@pytest.mark.parametrize("foretells", [True, False])
def test_glimpses_rule_excitors_out_only_if_they_foretell_the_samples(foretells):
    glimpses, others = np.random.default_rng(1).normal(size=(2, 10_000)) ** 2
    pilot = Draws(glimpses if foretells else others, glimpses, np.ones(10_000), 10.0, 1.0)
    assert (fitted(pilot, Team(), LEAST_CHANCES).least_chance < 0.5) == foretells
    assert fitted(pilot, Team()) == Effort(1, 0, 1)


@pytest.mark.parametrize(
    ("first", "second", "is_narrow"),
    [
        (0.19, 0.05, True),
        (0.21, 0.05, False),
        (-0.19, 0.05, True),
        (-0.21, 0.05, False),
        (0.1, 0.059, True),
        (0.1, 0.061, False),
        (0.1, -0.001, False),
    ],
)
def test_only_a_narrow_series_is_closed_by_its_moments(first, second, is_narrow):
    assert bool(closure(series(-1e-2 * np.array([1, first, second])).terms)) == is_narrow


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize(("mean", "width"), [(0.0, 0.15), (0.05, 0.15), (0.1, 0.12)])
def test_the_closure_covers_the_tail_of_a_bell_shaped_spectrum(mean, width, count):
    couplings = mean + width * stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    moments = [np.mean(couplings**k) for k in range(count)]
    tail = np.mean(1 / (1 - couplings)) - sum(moments)
    estimate, uncertainty = closure(series(moments).terms).tail
    assert abs(estimate - tail) < uncertainty < moments[2] / 5


def test_the_rest_of_a_correction_follows_its_coupling_and_doubts_a_large_response():
    terms, (first, second) = series([-1e-2, -1e-3, -3e-4]).terms, series([-1e-3, -8e-5]).terms

    def rest(gain, noise):
        return of_correction(terms, Response(0.0, gain, noise), 1.1, first, second, 0.0)

    assert rest(0, 0).estimate == pytest.approx(-8e-5 * 0.125 / 0.875)
    for wider in rest(-2e-3, 0), rest(0, 2e-3):
        assert wider.estimate == rest(0, 0).estimate
        assert wider.uncertainty > 2 * rest(0, 0).uncertainty


def test_a_coupling_that_rivals_its_correction_widens_the_rest():
    terms, response = series([-1.3e-2, 7e-4, -9e-4]).terms, Response(0.0, 0.0, 0.0)
    usual, ionic = (
        of_correction(terms, response, 1.0, *series([first, 1e-3]).terms, 0.0).uncertainty
        for first in (-2e-2, -1.6e-3)
    )
    assert ionic > 1.8 * usual


def test_a_tail_that_would_dominate_an_unreachable_bar_gets_another_term():
    """BeS in 6-31G*. Its second term is small by cancellation, so their ratio says nothing."""
    found = series(1e-6 * np.array([-13100, 730, -870]), error=5e-5, gain=-3e-3)
    assert found.tail.uncertainty > found.beyond_help.uncertainty > 1e-4
    assert found.next_piece(1e-4) == 3
