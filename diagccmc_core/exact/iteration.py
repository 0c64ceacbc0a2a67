"""Sweeps with DIIS, for the amplitudes or for Λ, and how far they still are from the solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..diagrams.diagonal import SMALLEST_DENOMINATOR
from .diis import Diis

# Moves a vector, writes by how much into a second one, and returns the residual's weight.
Move = Callable[[np.ndarray, np.ndarray], float]
# The energy's error is Λ·ω, so at most √(weight × correlation energy). A sweep leaves less than
# this share of that bound, unless the convergence is slow; less if it repeats the lower ranks.
SHARE_OF_BOUND, SHARE_AFTER_REPEATS = 0.1, 0.03
SMALLEST_SCALE = 0.01  # in hartree: a residual is not small just because the energy is
MOST_ITERATIONS, PATIENCE = 300, 25


def iterate(
    move: Move, vector: np.ndarray, diis_length: int, scale: Callable[[], float], repeats: int
) -> Iterator[float]:
    """Yields the error left in an energy of size `scale()`, until the error no longer falls.

    The vector changes only once a sweep is whole.
    """
    diis, bounds = Diis(len(vector), vector.dtype, diis_length), list[float]()
    while len(bounds) < MOST_ITERATIONS:
        trial, update = diis.room()
        trial[:] = vector
        with np.errstate(all="ignore"):
            weight = move(trial, update)
        if not weight < 1e6:
            return
        diis.extrapolate(vector)
        bounds.append(math.sqrt(weight * max(abs(scale()), SMALLEST_SCALE)))
        recent = bounds[-4:]
        rate = min((recent[-1] / max(recent[0], 1e-300)) ** (1 / 3), 0.9) if len(recent) > 3 else 0
        yield (
            (SHARE_AFTER_REPEATS if repeats > 1 else SHARE_OF_BOUND)
            * bounds[-1]
            * max(3.5 * rate / (1 - rate), 1)
        )
        if len(bounds) > PATIENCE and min(bounds[-PATIENCE:]) > min(bounds[:-PATIENCE]) / 2:
            return


def tolerance_for_update(length: float) -> float:
    """An error that `iterate` yields only once an update is shorter than this."""
    return SHARE_AFTER_REPEATS * length * math.sqrt(SMALLEST_DENOMINATOR * SMALLEST_SCALE)


def iterations_left(error: float, tolerance: float) -> int:
    """A forecast: the error shrinks about fourfold in each."""
    return max(math.ceil(math.log(max(min(error, 1e-2) / tolerance, 1), 4)), 1)
