"""What a finite series leaves out: an estimate to add to the energy, and its uncertainty.

docs/internals/hybrid.md has the equations, and the molecules on which the constants were shaped.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...statistics.tally import Tally

# A series whose terms fall more slowly than this is not trusted.
SLOWEST_DECAY = 0.7
# The ratio of one term to the one before, and its scatter between molecules. These decide where
# the terms are too noisy to.
USUAL_RATIO, RATIO_SCATTER = 0.3, 0.2
# Terms are moments of the couplings' spectrum, so their ratio r goes on rising: by this times r².
RISE = 0.6
EVEN_RISE = 2.0  # of the ratio over two terms
# That ratio is uncertain by the first share of itself. The tail is then uncertain by at most the
# second share of itself, and at least the third of the last term.
SHARE_OF_RATIO, SHARE_OF_TAIL, SHARE_OF_TERM = 0.3, 0.7, 0.4
# The response lacks these shares of its gain times the variance of the couplings, of its gain
# times the square of what they add to the first term, and of the next round's extrapolated gain.
SHARE_OF_VARIANCE, SHARE_OF_FURTHER, SHARE_OF_NEXT = 0.6, 0.4, 0.15
# In doubt are these shares of the gain, of the gain that Λ has not followed, of the first term, as
# the gain can be small by cancellation, and of the noise in the doubles, which biases the energy.
SHARE_OF_GAIN, SHARE_OF_MISSING, SHARE_OF_FIRST, SHARE_OF_NOISE = 0.02, 0.15, 0.001, 0.04


@dataclass
class Response:
    """What the top rank gains by changing the lower ones."""

    lagrangian: float  # E + Λ·ω of the level below, at the changed T and Λ
    gain: float  # it serves only to estimate the remainder
    noise: float  # what the first term's error would be from the samples of a source
    next_gain: float | None = None  # None in a checkpoint whose Λ has not responded
    missing: float = 0.0  # the part of the gain that Λ has not followed
    bias: float = 0.0


class Remainder(NamedTuple):
    estimate: float = 0.0
    uncertainty: float = 0.0


class Decay(NamedTuple):
    size: float  # of the last term
    ratio: float
    basis: int  # the term from which that size is taken


def last_ratio(terms: Sequence[Tally]) -> float:
    """Of the last term to the one before, drawn towards the expected one as far as it is noisy."""
    before, last = terms[-2:]
    expected, scatter = USUAL_RATIO, RATIO_SCATTER
    if is_slow(terms[:-1]):  # a series that has fallen slowly goes on so
        expected, scatter = _risen(_mean_ratio(terms[:-1])), RATIO_SCATTER / 2
    doubt = (last.variance + expected**2 * before.variance) / scatter**2
    ratio = (last.mean * before.mean + expected * doubt) / (before.mean**2 + doubt or 1)
    return min(max(ratio, -SLOWEST_DECAY), SLOWEST_DECAY)


def is_slow(terms: Sequence[Tally]) -> bool:
    return _mean_ratio(terms) > USUAL_RATIO


def _mean_ratio(terms: Sequence[Tally]) -> float:
    if len(terms) < 2 or terms[0].mean * terms[-1].mean <= 0:
        return 0.0
    return float((terms[-1].mean / terms[0].mean) ** (1 / (len(terms) - 1)))


def _risen(ratio: float) -> float:
    return min(ratio + RISE * max(ratio, 0) ** 2, SLOWEST_DECAY)


def tail_factor(terms: Sequence[Tally]) -> float:
    """The further terms over the last one: r / (1 - r), for a geometric series of ratio r."""
    ratio = _risen(last_ratio(terms)) if len(terms) > 1 else 0.0
    return ratio / (1 - ratio)


def of_further_terms(terms: Sequence[Tally]) -> Remainder:
    """d(r / (1 - r)) = dr / (1 - r)². A last term that is small by chance must not cut that."""
    factor, last = tail_factor(terms), terms[-1]
    share = min(SHARE_OF_RATIO * (1 + factor), SHARE_OF_TAIL)
    doubt = share * abs(factor) * (abs(last.mean) + last.error)
    estimate, (size, _, basis) = factor * last.mean, decay(terms)
    if (
        len(terms) > 3 and basis < len(terms) - 1 and size
    ):  # where odd terms cancel, the even ones go on
        estimate += EVEN_RISE * size**2 / terms[-2].mean
    return Remainder(estimate, max(doubt, SHARE_OF_TERM * size))


def of_response(terms: Sequence[Tally], response: Response) -> Remainder:
    """The product of what T and Λ still lack, which is mostly the couplings in their sources."""
    if not (first := terms[0].mean):
        return Remainder()
    further = (sum(term.mean for term in terms[1:]) + of_further_terms(terms).estimate) / first
    gain, missing = response.gain, response.missing
    if response.next_gain is None:
        return _of_amplitudes_alone(first, further, response)
    variance = max(terms[2].mean / first - (terms[1].mean / first) ** 2, 0) if terms[2:] else 0
    estimate = gain * (SHARE_OF_VARIANCE * variance + SHARE_OF_FURTHER * further**2)
    estimate += SHARE_OF_NEXT * response.next_gain
    noise = response.noise * math.hypot(gain / first / 2, abs(missing / first) ** 0.5)
    shares = SHARE_OF_GAIN * gain, SHARE_OF_MISSING * missing, SHARE_OF_FIRST * first
    return Remainder(estimate, math.hypot(estimate, noise, response.bias, *shares))


def _of_amplitudes_alone(first: float, further: float, response: Response) -> Remainder:
    """Of a checkpoint in which only T has responded, and to the uncoupled top rank."""
    gain = response.gain
    estimate = gain * (further + gain / first) * (1 + further)
    noise = response.noise * abs(gain / first) ** 0.5
    return Remainder(estimate, math.hypot(estimate, SHARE_OF_MISSING * gain, 0.005 * first, noise))


def bound_of_format_2(terms: Sequence[Tally], response: Response) -> float:
    """Such a checkpoint reports what it did when it was saved: no estimate, but this wider bar."""
    size, ratio, _ = decay(terms)
    ratio, first, gain = min(ratio, SLOWEST_DECAY), abs(terms[0].mean), abs(response.gain)
    tail, others = size * max(ratio / (1 - ratio), 1), abs(sum(term.mean for term in terms[1:]))
    rest = first and math.hypot(
        gain * (others + gain) / first, response.noise * (gain / first) ** 0.5
    )
    return math.hypot(tail, rest) if response.gain * terms[0].mean < 0 else tail + rest


def decay(terms: Sequence[Tally], doubt: float = 0.0) -> Decay:
    """The size of the last term, and the slower decay of the last two steps.

    Earlier steps say little of the tail: the first term can be small by its own cancellations.
    A last term that is small by chance counts as the step before it predicts. With `doubt`,
    the earlier terms are taken to be larger by that many standard errors.
    """
    sizes = [abs(term.mean) for term in terms]
    if len(sizes) < 2:
        return Decay(sum(sizes), 0.0, 0)
    ratios = [0.0]
    for k, term in enumerate(terms[1:], start=1):
        surely = max(sizes[k] - 2 * term.error, 0)
        # After such a term the next one may be larger, so the one before counts too.
        steps = [n for n in (1, 2) if n <= k and sizes[k - n]]
        before = {n: sizes[k - n] + doubt * terms[k - n].error for n in steps}
        ratios.append(min(((surely / before[n]) ** (1 / n) for n in steps), default=0))
    last = len(sizes) - 1
    size, basis = max((sizes[last], last), (ratios[-2] * sizes[-2], last - 1))
    return Decay(size, max(ratios[-2:]), basis)
