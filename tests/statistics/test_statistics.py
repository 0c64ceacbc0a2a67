"""The error bar and the equilibration cut, on series whose answer is known."""

import numpy as np
import pyblock
import pytest
from scipy import signal

from diagccmc_core.statistics.autocorrelation import blocking_curve, mean_with_error
from diagccmc_core.statistics.equilibration import earlier_plateau, equilibration
from diagccmc_core.statistics.estimate import estimate
from diagccmc_core.statistics.trace import record_type


def correlated(rng, n, time):
    """Unit variance and mean 0, with `time` steps for each independent sample."""
    memory = (time - 1) / (time + 1)
    noise = rng.normal(size=n + 20 * int(time + 1)) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise)[-n:]


@pytest.mark.parametrize(("n", "time"), [(28, 1), (50, 3), (200, 10), (2000, 10), (600, 30)])
def test_the_error_bar_covers_short_series(n, time):
    rng = np.random.default_rng(n)
    means = [mean_with_error(correlated(rng, n, time)) for _ in range(1000)]
    z = np.array([each.value / each.error for each in means])
    assert 0.75 < z.std() < 1.1
    assert np.mean(abs(z) > 3) < 0.01


def test_a_run_with_no_noise_ends():
    """Its last digits may wander, but that is no slow mode to wait for."""
    rows, steps = np.zeros(200, record_type(3)), np.arange(200)
    wandering = 1e-10 * 0.7**steps + 1e-17 * np.sin(steps / 60)
    rows["energy"] = rows["projected_energy"] = -0.0067 + wandering
    rows["norms"][:, 0], rows["norms"][:, 1] = 2e-7 - wandering, 0.1
    assert estimate(rows).meets(1e-9)


def test_a_weak_slow_mode_is_seen():
    """It holds a twentieth of the variance, and five sixths of the variance of the mean."""
    rng = np.random.default_rng(1)
    series = [rng.normal(size=4000) + 0.22 * correlated(rng, 4000, 100) for _ in range(300)]
    assert 0.75 < np.std([each.value / each.error for each in map(mean_with_error, series)]) < 1.3


@pytest.mark.parametrize("time", [1, 5, 40])
def test_long_series_agree_with_pyblock(time):
    rng, ratios = np.random.default_rng(time), []
    for _ in range(10):
        series = correlated(rng, 2**15, time)
        blocks = pyblock.blocking.reblock(series)
        best = blocks[pyblock.blocking.find_optimal_block(len(series), blocks)[0]]
        ratios.append(mean_with_error(series).error / best.std_err)
        theirs = [each.std_err for each in blocks]
        np.testing.assert_allclose(blocking_curve(series)[1], theirs[:-1])
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_too_few_samples_have_no_error_bar():
    assert np.isnan(mean_with_error(np.arange(5.0)).error)
    assert not equilibration([np.arange(10.0)]).settled


def test_the_cut_leaves_less_of_a_transient_than_the_error_bar():
    rng, transient = np.random.default_rng(2), 30 * np.exp(-np.arange(300) / 15)
    cuts = [equilibration([transient + correlated(rng, 300, 2)]) for _ in range(200)]
    assert np.mean([cut.settled for cut in cuts]) > 0.9
    assert np.mean([transient[cut.cut :].mean() for cut in cuts]) < np.sqrt(2 / 250)


def test_a_drift_in_the_amplitudes_alone_is_seen():
    rng = np.random.default_rng(3)
    energy, norm = rng.normal(size=100), np.arange(100) / 10 + rng.normal(size=100)
    assert equilibration([energy]).settled
    assert not equilibration([energy, norm]).settled


@pytest.mark.parametrize("after", [10, 100, 600])
def test_two_roots_are_never_averaged(after):
    rng = np.random.default_rng(after)
    series = np.append(np.zeros(300), np.full(after, 20.0)) + rng.normal(size=300 + after)
    cut, settled, _ = equilibration([series])
    assert cut >= 300
    assert settled == (after == 600)
    assert earlier_plateau([series], cut) == pytest.approx(0, abs=0.5)
    assert earlier_plateau([series[:300]], 100) is None
    assert earlier_plateau([series[:300] + 50 * np.exp(-np.arange(300) / 20)], 150) is None


def test_an_earlier_root_is_named_though_the_run_still_drifts_at_its_end():
    noise = np.random.default_rng(1).normal(size=300)
    levels = np.concatenate([np.zeros(100), np.full(195, 40.0), np.full(5, 50.0)])
    cut = equilibration([levels + noise]).cut
    assert cut >= 295
    assert earlier_plateau([levels + noise], cut) == pytest.approx(0, abs=0.5)
    assert earlier_plateau([noise], cut) is None


def test_a_slow_mode_seen_earlier_is_not_forgotten():
    rows = np.zeros(60, record_type(2))
    for name in "energy", "projected_energy", "norms":
        rows[name] = np.random.default_rng(1).normal(size=rows[name].shape)
    assert estimate(rows).meets(1.0)
    assert not estimate(rows, known_slowest_mode=12).meets(1.0)


def test_a_seesaw_does_not_mask_a_slow_mode():
    rng = np.random.default_rng(4)
    series = [correlated(rng, 150, 0.3) + 0.5 * correlated(rng, 150, 8) for _ in range(1000)]
    assert 0.75 < np.std([each.value / each.error for each in map(mean_with_error, series)]) < 1.1
