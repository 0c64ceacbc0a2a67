"""Pulay's extrapolation: the mix of the last trial vectors whose updates cancel best.

The history holds no vector, only the steps from one to the next: each update, and each jump that an
extrapolation made. These shrink as the iteration converges, so a few digits of them are enough.
"""

from __future__ import annotations

import numpy as np

# The history of this many elements is kept whole, which covers small problems and the lower ranks.
WHOLE_ELEMENTS = 1 << 20
# The others are integers of a quarter of the size, with one scale for this many neighbours.
ELEMENTS_PER_SCALE = 128
ELEMENTS_AT_ONCE = 1 << 15  # of each vector, so that all of them fit the cache


def history_bytes(size: float, dtype: type, length: int) -> float:
    real, whole = np.dtype(dtype).itemsize, min(size, WHOLE_ELEMENTS)
    return 2 * length * real * (whole + (size - whole) * (1 / 4 + 1 / ELEMENTS_PER_SCALE))


class Steps:
    """Some vectors of one size, read and written a piece at a time."""

    def __init__(self, count: int, size: int, dtype: np.dtype) -> None:
        self._whole = np.zeros((count, min(size, WHOLE_ELEMENTS)), dtype)
        n_scales = -(-max(size - WHOLE_ELEMENTS, 0) // ELEMENTS_PER_SCALE)
        kind = np.dtype(f"i{dtype.itemsize // 4}")
        self._integers = np.zeros((count, n_scales, ELEMENTS_PER_SCALE), kind)
        self._scales, self._largest = np.zeros((count, n_scales, 1), dtype), np.iinfo(kind).max

    def write(self, number: int, first: int, values: np.ndarray) -> None:
        if first < WHOLE_ELEMENTS:
            self._whole[number, first : first + len(values)] = values
            return
        if missing := -len(values) % ELEMENTS_PER_SCALE:
            values = np.pad(values, (0, missing))
        rows, span = values.reshape(-1, ELEMENTS_PER_SCALE), self._span(first, len(values))
        scales = self._scales[number, span] = abs(rows).max(axis=1, keepdims=True) / self._largest
        self._integers[number, span] = np.rint(rows / (scales + np.finfo(values.dtype).tiny))

    def read(self, count: int, first: int, size: int) -> np.ndarray:
        """Of the first `count` vectors."""
        if first < WHOLE_ELEMENTS:
            return self._whole[:count, first : first + size]
        span = self._span(first, size)
        rows: np.ndarray = self._integers[:count, span] * self._scales[:count, span]
        return rows.reshape(count, -1)[:, :size]

    def _span(self, first: int, size: int) -> slice:
        start = (first - WHOLE_ELEMENTS) // ELEMENTS_PER_SCALE
        return slice(start, start - (-size // ELEMENTS_PER_SCALE))


class Diis:
    def __init__(self, size: int, dtype: np.dtype, length: int) -> None:
        self._updates, self._jumps = Steps(length, size, dtype), Steps(length, size, dtype)
        self._overlaps, self._count = np.zeros((length, length)), 0

    def extrapolate(self, trial: np.ndarray, update: np.ndarray) -> None:
        """Moves the newest trial, to which this update has led from the last extrapolation."""
        length = len(self._overlaps)
        newest, self._count = self._count % length, self._count + 1
        n, firsts = min(self._count, length), range(0, len(trial), ELEMENTS_AT_ONCE)
        overlaps = np.zeros(n)
        for first in firsts:
            self._updates.write(newest, first, piece := update[first : first + ELEMENTS_AT_ONCE])
            updates = self._updates.read(n, first, len(piece))
            overlaps += updates @ updates[newest]
        self._overlaps[newest, :n] = self._overlaps[:n, newest] = overlaps
        shares = _shares(self._overlaps[:n, :n], float(np.finfo(trial.dtype).eps))
        # An older trial lacks its own jump, and every later update and jump.
        oldest_first = np.roll(np.arange(n), -newest - 1)
        of_jumps = np.zeros(n)
        of_jumps[oldest_first] = -np.cumsum(shares[oldest_first])
        of_updates = (of_jumps + shares).astype(trial.dtype)
        of_jumps[newest] = 0
        for first in firsts:
            piece = trial[first : first + ELEMENTS_AT_ONCE]
            jump = of_updates @ self._updates.read(n, first, len(piece))
            jump += of_jumps.astype(trial.dtype) @ self._jumps.read(n, first, len(piece))
            self._jumps.write(newest, first, jump)
            piece += jump


def _shares(overlaps: np.ndarray, rounding: float) -> np.ndarray:
    """They add up to 1. Updates differ in size by many digits, so each is scaled to length 1."""
    scales = np.maximum(np.diag(overlaps), 1e-100) ** -0.5
    scaled = overlaps * np.outer(scales, scales) + 30 * rounding * np.eye(len(scales))
    shares: np.ndarray = scales * np.linalg.lstsq(scaled, scales, rcond=None)[0]
    return shares / shares.sum()
