"""What two drawn ranks leave out. docs/internals/hybrid.md has the equations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...statistics.tally import Tally
from .remainder import SLOWEST_DECAY, Remainder, Response, of_further_terms

# A series is narrow if its terms with one and two couplings are below these shares of the first.
NARROW = 0.2, 0.06
# Of a correction, in doubt are these shares of what is estimated of its second order and of its
# term with a coupling. So are these shares of it, times the response's gain and its source's noise
# over the first term: it is not stationary in T.
SHARE_OF_QUADRATIC, SHARE_OF_COUPLING, SHARE_OF_CHANGE, SHARE_OF_SOURCE = 0.45, 0.15, 0.13, 0.2
RATIO_OF_CORRECTION = 1.25  # over that of the series' first two terms
# In an ionic bond its own two terms fall far more slowly. This share of the next, at their ratio.
SHARE_OF_OWN_NEXT = 0.4


class Closure(NamedTuple):
    tail: Remainder
    slope: float  # of the tail, by the terms from two couplings on


def closure(terms: Sequence[Tally]) -> Closure | None:
    """The terms are moments m of the couplings. If those are narrow, the first foretell the rest.

    That spares a large molecule the further terms, whose noise grows fastest with its size.
    """
    if len(terms) not in (3, 4) or not (leading := terms[0].mean):
        return None
    m = [term.mean / leading for term in terms]
    if not (abs(m[1]) < NARROW[0] and 0 < m[2] < NARROW[1]):
        return None
    wide = m[2] + terms[2].error / abs(leading)  # a term that is small by chance must not cut it
    if len(m) == 3:
        tail, doubt = 1.5 * m[1] * m[2] + 0.95 * m[2] ** 1.5, 0.6 * wide**1.5
        slope = 1.5 * m[1] + 1.4 * m[2] ** 0.5
    else:
        tail, doubt, slope = 2.8 * m[2] ** 2 + 5.5 * m[2] * m[3], 1.2 * wide**2, 5.6 * m[2]
    return Closure(Remainder(tail * leading, doubt * abs(leading)), slope)


def of_correction(
    terms: Sequence[Tally],
    response: Response,
    scale: float,
    first: Tally,
    second: Tally,
    square: float,
) -> Remainder:
    """What a correction lacks after one coupling in its middle rank, whose series has `terms`.

    `square` is the part of its first term that is of second order in the middle rank.
    """
    if not (leading := terms[0].mean):
        return Remainder()
    # The terms are moments of the couplings, and so give |x - s x₀|² / |s x₀|².
    tail = of_further_terms(terms).estimate
    moments = [term.mean / leading for term in terms] + [tail / leading]
    norm = sum((k + 1 - 2 * scale) * moment for k, moment in enumerate(moments)) + scale**2
    quadratic = square * min(max(norm / scale**2, 0), 1)
    ratio = ratio_of_correction(terms)
    size, slowness = abs(first.mean + second.mean) + abs(square), 1 / (1 - max(ratio, 0))
    doubts = (
        SHARE_OF_QUADRATIC * quadratic * slowness,
        SHARE_OF_COUPLING * second.mean * slowness,
        SHARE_OF_OWN_NEXT * second.mean * min(abs(second.mean / (first.mean or math.inf)), 1),
        size * min(abs(SHARE_OF_CHANGE * response.gain / leading) * slowness**2, 1),
        size * min(abs(SHARE_OF_SOURCE * response.noise / leading), 1),
    )
    return Remainder(quadratic + second.mean * ratio / (1 - ratio), math.hypot(*doubts))


def ratio_of_correction(terms: Sequence[Tally]) -> float:
    """Of each of its further terms to the one before."""
    ratio = RATIO_OF_CORRECTION * terms[1].mean / (terms[0].mean or math.inf)
    return min(max(ratio, -SLOWEST_DECAY), SLOWEST_DECAY)
