"""Where a run settles, found from the run itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .autocorrelation import FEWEST_SAMPLES, ROUNDING

# A transient still matters for a while after it has sunk into the noise.
SAFETY = 1.3
LEAST_DISCARDED = 0.1
# Steps this many standard deviations from the rest belong to another state.
JUMP = 6.0


class Equilibration(NamedTuple):
    cut: int  # the steps to discard
    settled: bool
    transient: int = 0  # the steps that the series were seen to take to settle


def equilibration(all_series: Sequence[np.ndarray]) -> Equilibration:
    """The first step from which all these series are stationary.

    The amplitudes' norms belong among them: they show slow modes that the energy's noise hides.
    """
    n = len(all_series[0])
    if n < 2 * FEWEST_SAMPLES:
        return Equilibration(n // 2, False)
    transient = max(_transient(series) for series in all_series)
    cut = min(int(np.ceil(max(SAFETY * transient, LEAST_DISCARDED * n))), _latest_cut(n))
    departure = max(_departure(series[cut:]) for series in all_series)
    if departure:
        return Equilibration(cut + departure, False)
    return Equilibration(cut, cut <= n / 2, transient)


def earlier_plateau(all_series: Sequence[np.ndarray], cut: int) -> float | None:
    """The first series' level where all of them came to rest before `cut`, and then moved on.

    On the way to a single root, they only ever slow down.
    """
    series, n = np.array(all_series), len(all_series[0])
    if n - cut < FEWEST_SAMPLES:  # a run that is still drifting may have rested long before
        cut = _latest_cut(n)
    if n - cut < FEWEST_SAMPLES:
        return None
    noise = series[:, cut:].std(axis=1, keepdims=True) + ROUNDING
    final, length = series[:, cut:].mean(axis=1, keepdims=True), cut // 3
    while length >= FEWEST_SAMPLES:
        count = min(cut // length + 2, n // length)
        means = series[:, : count * length].reshape(len(series), count, length).mean(axis=2)
        moves = (abs(np.diff(means)) / noise).max(axis=0)
        largest_ahead = np.maximum.accumulate(moves[::-1])[::-1]
        elsewhere = (abs(means - final) / noise).max(axis=0)[1:] > JUMP
        if len(rests := np.flatnonzero(elsewhere & (largest_ahead > JUMP * np.maximum(moves, 1)))):
            quietest = rests[np.argmin(moves[rests])]
            return float(means[0, quietest : quietest + 2].mean())
        length = 2 * length // 3
    return None


def _latest_cut(n: int) -> int:
    """A quarter of the steps is kept, to judge the rest by."""
    return n - n // 4


def _transient(series: np.ndarray) -> int:
    """The later of the marginal standard error rule's cut and the first crossing of the mean."""
    n = len(series)
    centred = series - series[n // 2 :].mean()
    centred[abs(centred) < ROUNDING] = 0
    counts = np.arange(n, 0, -1)
    means, squares = (np.cumsum(x[::-1])[::-1] / counts for x in (centred, centred**2))
    marginal = ((squares - means**2) / counts)[: n - n // 3]
    # The minimum is flat and wanders with the noise, so take the first cut that comes near it.
    by_error = np.argmax(marginal <= 1.15 * abs(marginal.min()))
    by_crossing = np.argmax(centred * centred[0] <= 0)
    return int(max(by_error, by_crossing))


def _departure(series: np.ndarray) -> int:
    """Where the series leaves for good the level of its first half; 0 if it does not."""
    first = series[: len(series) // 2]
    if len(first) < FEWEST_SAMPLES:
        return 0
    away = abs(series - first.mean()) > JUMP * first.std() + ROUNDING
    return len(series) - int(np.argmin(away[::-1])) if away[-3:].all() else 0
