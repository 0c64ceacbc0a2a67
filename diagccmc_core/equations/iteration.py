"""Sweeps with DIIS, for the amplitudes or for Λ, and how far they still are from the solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..diagrams.diagonal import SMALLEST_DENOMINATOR
from ..machine.scratch import History
from ..tensors.division import Division
from ..tensors.tensors import Tensors
from .diis import WHOLE_ELEMENTS, Diis

# Moves a vector, writes by how much into a second one, and returns the residual's weight.
Move = Callable[[np.ndarray, np.ndarray], float]
# The energy's error is Λ·ω, so about √(weight × correlation energy) at most. A sweep leaves less
# than this share of that bound; less if it repeats the lower ranks.
SHARE_OF_BOUND, SHARE_AFTER_REPEATS = 0.2, 0.05
SETTLED_ENERGY, SETTLED_DENSITY = 0.2, 0.01  # see `settled`
# From this amplitude on, Λ outgrows what the correlation energy says of it, as its square.
LARGE_AMPLITUDE = 0.15
# A residual this small is rounding, not slow convergence. Large amplitudes raise it.
ROUNDING = 1e-14
DIVERGED = 1e6  # a weight, in hartree
SMALLEST_SCALE = 0.01  # in hartree: a residual is not small just because the energy is
# The error left is the next step's times 1 / (1 - rate). The shares allow for a rate up to the
# first of these. The second is assumed until three steps have shown one.
USUAL_RATE, UNKNOWN_RATE, SLOWEST_RATE = 2 / 9, 0.5, 0.9
# The iteration has stalled if this many steps have not halved the bound. A second attempt waits
# longer, as degenerate states make modes that converge slowly.
MOST_ITERATIONS, PATIENCE, LONG_PATIENCE = 300, 25, 100
FIRST_ERROR = 1e-2  # a usual one


def iterate(
    move: Move,
    tensors: Tensors,
    vector: np.ndarray,
    division: Division,
    history: History,
    scale: Callable[[], float],
    repeats: int,
    patience: int = PATIENCE,
) -> Iterator[float]:
    """Yields the error left in an energy of size `scale()`, until the error no longer falls.

    A sweep that is given up is undone. In a large vector, the ranks that it had finished may keep
    their step: a second copy is not worth that.
    """
    diis, bounds = Diis(vector, history, division, tensors), list[float]()
    update = np.empty_like(vector)
    while len(bounds) < MOST_ITERATIONS:
        before, weight = vector[:WHOLE_ELEMENTS].copy(), math.inf
        try:
            with np.errstate(all="ignore"):
                weight = move(vector, update)
        finally:
            if not weight < DIVERGED:
                vector[:WHOLE_ELEMENTS] = before
        if not weight < DIVERGED:
            vector[WHOLE_ELEMENTS:] = 0
            return
        diis.extrapolate(vector, update)
        bounds.append(math.sqrt(weight * max(abs(scale()), SMALLEST_SCALE)))
        share = SHARE_AFTER_REPEATS if repeats > 1 else SHARE_OF_BOUND
        size = division.largest(vector, tensors.threads)
        if math.sqrt(weight) > ROUNDING * (1 + size) ** 2:
            share *= _slowness(bounds) * (1 + (size / LARGE_AMPLITUDE) ** 2)
        yield share * bounds[-1]
        if len(bounds) > patience and min(bounds[-patience:]) > min(bounds[:-patience]) / 2:
            return


def _slowness(bounds: list[float]) -> float:
    rate = (bounds[-1] / max(bounds[-4], 1e-300)) ** (1 / 3) if len(bounds) > 3 else UNKNOWN_RATE
    rate = min(max(rate, USUAL_RATE), SLOWEST_RATE)
    return rate / (1 - rate) / (USUAL_RATE / (1 - USUAL_RATE))


def settled(bound: float, changes: Sequence[float], share: float) -> float:
    """The error of a result whose last two changes are known, if that is less than the bound.

    After repeats the residual lies in the top rank, where little of it points along Λ. So a result
    that has twice hardly changed is believed once this share of the bound agrees.
    """
    if len(changes) < 2:
        return bound
    return min(bound, max(*changes[-2:], share * bound))


def tolerance_for_update(length: float) -> float:
    """An error that is reached only once an update is shorter than this."""
    share = SETTLED_ENERGY * SHARE_AFTER_REPEATS
    return share * length * math.sqrt(SMALLEST_DENOMINATOR * SMALLEST_SCALE)


def share_done(error: float, tolerance: float) -> float:
    """Of the iterations, as the error falls steadily from its usual first value."""
    if not tolerance < FIRST_ERROR or not 0 < error < FIRST_ERROR:
        return 0.0
    return min(math.log(error / FIRST_ERROR) / math.log(tolerance / FIRST_ERROR), 1.0)


def iterations_left(error: float, tolerance: float) -> int:
    """A forecast: the error shrinks about fourfold in each."""
    return max(math.ceil(math.log(max(min(error, FIRST_ERROR) / tolerance, 1), 4)), 1)
