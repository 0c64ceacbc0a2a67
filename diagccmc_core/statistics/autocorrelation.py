"""The standard error of the mean of a stationary, correlated and possibly short series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

FEWEST_SAMPLES = 8
MOST_COSINES = 40
STEPS_PER_LAG, MOST_LAGS = 20, 8
STEPS_TO_HIDE = 20
ROUNDING = 1e-12  # an energy or a norm that moves by less has no noise


class Mean(NamedTuple):
    value: float
    error: float  # NaN if the samples are too few
    autocorrelation_time: float  # steps per independent sample; 1 for white noise
    n_samples: int


def mean_with_error(series: np.ndarray, slowest_mode: float = 0.0) -> Mean:
    """The error is the larger of two estimates of the spectrum at zero frequency.

    One fits an autoregression: it is steady on a short series, but blind to a weak slow mode.
    The other averages the slowest cosine components: it sees every mode, but scatters.
    `slowest_mode` is an autocorrelation time, seen elsewhere, that may hide in this series.
    """
    n, value = len(series), float(np.mean(series))
    if n < FEWEST_SAMPLES:
        return Mean(value, np.nan, np.nan, n)
    centred = series - value
    variance = float(centred @ centred) / (n - 1)
    if variance < ROUNDING**2:
        return Mean(value, 0.0, 1.0, n)
    correlation = _lag_one_correlation(centred)
    fitted = _autoregression(centred, variance * (1 + correlation) / (1 - correlation))
    slowest = _slowest_components(centred, variance, max(correlation, 0.0), slowest_mode)
    time = max(fitted, slowest) / variance
    if slowest_mode:  # a short series often misses it by chance, and would then stop the run
        time = max(time, 1 + STEPS_TO_HIDE / n)
    # Like Student's t, widen an error that rests on few independent samples.
    widening = 1 + 8 * max(time, 0.5) / n
    return Mean(value, float(np.sqrt(widening * time * variance / n)), time, n)


def blocking_curve(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Block lengths, the error that each implies, and its uncertainty (Flyvbjerg and Petersen)."""
    lengths = 2 ** np.arange(max(len(series) // 2, 1).bit_length() - 1)
    counts = len(series) // lengths
    errors = np.array(
        [
            series[-count * length :].reshape(count, length).mean(axis=1).std(ddof=1) / count**0.5
            for length, count in zip(lengths, counts, strict=True)
        ]
    )
    return lengths, errors, errors / np.sqrt(2 * (counts - 1))


def _lag_one_correlation(centred: np.ndarray) -> float:
    n = len(centred)
    observed = float(centred[1:] @ centred[:-1]) / float(centred @ centred)
    # Measuring the mean from the same short series makes it look less correlated than it is.
    return min(observed + (1 + 4 * max(observed, -0.2)) / n, 1 - 2 / n)


def _autoregression(centred: np.ndarray, single_decay: float) -> float:
    """Yule and Walker's fit. One lag alone would take a seesaw on a slow mode for white noise."""
    n = len(centred)
    n_lags = min(n // STEPS_PER_LAG, MOST_LAGS)
    if n_lags <= 1:
        return single_decay
    # The constant makes up for measuring the mean and the fit from the same series.
    products = [centred[lag:] @ centred[: n - lag] for lag in range(n_lags + 1)]
    covariances = (np.array(products) + 2 * single_decay) / n
    weights = linalg.solve_toeplitz(covariances[:-1], covariances[1:])
    return float((covariances[0] - weights @ covariances[1:]) / (1 - weights.sum()) ** 2)


def _slowest_components(
    centred: np.ndarray, variance: float, correlation: float, slowest_mode: float
) -> float:
    n = len(centred)
    power = fft.dct(centred, norm="ortho")[1 : 1 + MOST_COSINES] ** 2
    # Undo the fall of the spectrum that the fast decay explains.
    frequencies = np.pi * np.arange(1, 1 + len(power)) / n
    power *= 1 + 2 * correlation * (1 - np.cos(frequencies)) / (1 - correlation) ** 2
    # Take as many components as lie on the flat part of the spectrum that they imply.
    counts = np.arange(1, 1 + len(power))
    averages = np.cumsum(power) / counts
    most = np.minimum(
        0.7 * n ** (2 / 3), n / (3 * np.maximum(averages / variance, slowest_mode) + 1e-9)
    )
    return float(averages[np.flatnonzero(counts <= np.maximum(most, 4))[-1]])
