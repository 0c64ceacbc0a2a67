"""Pulay's extrapolation: the mix of the last trial vectors whose updates cancel best."""

from __future__ import annotations

import numpy as np

ELEMENTS_AT_ONCE = 1 << 15


class Diis:
    """The caller fills the vectors of `room`, so that nothing of their size is ever copied."""

    def __init__(self, size: int, dtype: np.dtype, length: int) -> None:
        self._trials, self._updates = np.empty((2, length, size), dtype)
        self._overlaps, self._count = np.zeros((length, length)), 0

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """For the next trial, and the update that led to it."""
        newest = self._count % len(self._trials)
        return self._trials[newest], self._updates[newest]

    def extrapolate(self, out: np.ndarray) -> None:
        newest, self._count = self._count % len(self._trials), self._count + 1
        n = min(self._count, len(self._trials))
        pieces = [slice(k, k + ELEMENTS_AT_ONCE) for k in range(0, len(out), ELEMENTS_AT_ONCE)]
        overlaps = np.zeros(n)
        for piece in pieces:
            overlaps += self._updates[:n, piece] @ self._updates[newest, piece]
        self._overlaps[newest, :n] = self._overlaps[:n, newest] = overlaps
        shares = _shares(self._overlaps[:n, :n], float(np.finfo(out.dtype).eps)).astype(out.dtype)
        for piece in pieces:
            # In differences, rounding is not multiplied by the shares.
            last = self._trials[newest, piece]
            out[piece] = last + shares @ (self._trials[:n, piece] - last)


def _shares(overlaps: np.ndarray, rounding: float) -> np.ndarray:
    """They add up to 1. Updates differ in size by many digits, so each is scaled to length 1."""
    scales = np.maximum(np.diag(overlaps), 1e-100) ** -0.5
    scaled = overlaps * np.outer(scales, scales) + 30 * rounding * np.eye(len(scales))
    shares: np.ndarray = scales * np.linalg.lstsq(scaled, scales, rcond=None)[0]
    return shares / shares.sum()
