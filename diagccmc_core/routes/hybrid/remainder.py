"""What no further term would make known: an estimate to add to the energy, and its uncertainty.

The sources and a correction take a multiple s x₀ of the uncoupled rank for the true one, x. What
they lack is of second order in x - s x₀. docs/internals/hybrid.md derives each part.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...statistics.tally import Tally
from .tail import WIDTH

# A series whose terms fall more slowly than this is not trusted.
SLOWEST_DECAY = 0.7
# The cosine between two errors, such as those of T and of Λ, is uncertain by this much. For those
# two it lies between 0 and 1, and this is also its mean.
ALIGNMENT = 0.5


@dataclass
class Response:
    """What the top rank gains by changing the lower ones."""

    rank: int
    lagrangian: float  # E + Λ·ω of the level below, at the changed T and Λ
    energy: float  # E alone
    gain: float  # it serves only to estimate the remainder
    noise: float = 0.0  # what the first term's error would be from the samples of a source
    missing: float = 0.0  # the part of the gain that Λ has not followed
    bias: float = 0.0


class Remainder(NamedTuple):
    estimate: float = 0.0
    uncertainty: float = 0.0

    def plus(self, other: Remainder) -> Remainder:
        return Remainder(self[0] + other[0], math.hypot(self[1], other[1]))


class Spectrum(NamedTuple):
    """Of the couplings -W / D, as the first three terms show it."""

    size: float  # of the series
    mean: float
    square: float  # the mean one, or what it may be
    spread: float  # |x - s x₀|² / |s x₀|²
    doubt: float  # of the spread: the noise, and no less than the narrowest bell has

    @classmethod
    def of(cls, terms: Sequence[Tally]) -> Spectrum:
        """Where the first term is small by cancellation, the second sets the size."""
        first, second, third = (each.mean for each in terms[:3])
        size = max(abs(first), abs(second), terms[0].error) or math.inf
        square = min(math.hypot(third, terms[2].error) / size, SLOWEST_DECAY**2)
        mean = min(max(first * second / size**2, -math.sqrt(square)), math.sqrt(square))
        variance = max(min(first * third / size**2, square) - mean**2, 0)
        doubt = min(math.hypot(terms[2].error / size, WIDTH**2), 1)
        return cls(size, mean, max(square, WIDTH**2), variance / (1 - mean) ** 2, doubt)

    @property
    def scale(self) -> float:
        """s: the whole series over its first term, to second order."""
        return (1 + self.spread) / (1 - self.mean)


def of_response(spectrum: Spectrum, response: Response, defect: float) -> Remainder:
    """`defect` is the share of T's response that its equations still lack, along Λ."""
    size, _, square, spread, _ = spectrum
    # The gain can be small by cancellation. Like the square, it is of second order in V.
    gain = math.hypot(response.gain, square * size) if size < math.inf else 0.0
    doubts = (
        ALIGNMENT * square * gain,
        defect * response.gain,
        math.sqrt(square) * response.missing,
        response.noise * math.sqrt(abs(response.missing) / size),
        response.bias,
    )
    return Remainder(ALIGNMENT * spread * response.gain, math.hypot(*doubts))


def of_correction(
    spectrum: Spectrum, gain: float, defect: float, parts: Sequence[float], step: float
) -> Remainder:
    """Of one whose middle rank has taken one `step`. `parts` are by their power of s x₀."""
    (size, mean, square, spread, doubt), (_, linear, quadratic) = spectrum, parts
    estimate = step * mean / (1 - mean) + spread * (linear + 3 * quadratic)
    # The response changes T by gain / size, and a correction is of third order in T.
    share = math.hypot(ALIGNMENT * spread, ALIGNMENT * doubt, min(3 * abs(gain) / size, 1) * defect)
    whole = math.hypot(sum(parts), linear + 2 * quadratic, quadratic)
    return Remainder(estimate, math.hypot(share * whole, math.sqrt(square) * step))
