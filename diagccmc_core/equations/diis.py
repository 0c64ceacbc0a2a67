"""Pulay's extrapolation: the mix of the last trial vectors whose updates cancel best.

The history holds no vector, only the steps from one to the next: each update, and each jump that an
extrapolation made. These shrink as the iteration converges, so a few digits of them are enough.
"""

from __future__ import annotations

import numpy as np

from .. import kernel

# The history of this many elements is kept whole, which covers small problems and the lower ranks.
WHOLE_ELEMENTS = 1 << 20


def history_bytes(size: float, real: int, length: int) -> float:
    """The other elements are integers of a quarter of the size, which share a scale with some."""
    whole, of_scales = min(size, WHOLE_ELEMENTS), 1 / kernel.dense().ELEMENTS_PER_SCALE
    return float(2 * length * real * (whole + (size - whole) * (1 / 4 + of_scales)))


class Diis:
    def __init__(self, size: int, dtype: np.dtype, length: int, threads: int) -> None:
        kind = kernel.dense().SingleHistory if dtype == np.float32 else kernel.dense().DoubleHistory
        self._history = kind(length, size, WHOLE_ELEMENTS, threads)
        self._overlaps, self._count = np.zeros((length, length)), 0

    def extrapolate(self, trial: np.ndarray, update: np.ndarray) -> None:
        """Moves the newest trial, to which this update has led from the last extrapolation."""
        length = len(self._overlaps)
        newest, self._count = self._count % length, self._count + 1
        n = min(self._count, length)
        overlaps = self._history.add_update(update, newest, n)
        self._overlaps[newest, :n] = self._overlaps[:n, newest] = overlaps
        shares = _shares(self._overlaps[:n, :n], float(np.finfo(trial.dtype).eps))
        # An older trial lacks its own jump, and every later update and jump.
        oldest_first = np.roll(np.arange(n), -newest - 1)
        of_jumps = np.zeros(n)
        of_jumps[oldest_first] = -np.cumsum(shares[oldest_first])
        self._history.jump(trial, newest, (of_jumps + shares).tolist(), of_jumps.tolist())


def _shares(overlaps: np.ndarray, rounding: float) -> np.ndarray:
    """They add up to 1. Updates differ in size by many digits, so each is scaled to length 1."""
    scales = np.maximum(np.diag(overlaps), 1e-100) ** -0.5
    scaled = overlaps * np.outer(scales, scales) + 30 * rounding * np.eye(len(scales))
    shares: np.ndarray = scales * np.linalg.lstsq(scaled, scales, rcond=None)[0]
    return shares / shares.sum()
