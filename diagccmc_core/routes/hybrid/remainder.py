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
SLOWEST_TAIL = 0.75  # the ratio of the terms that are not drawn
# The ratio of one term to the one before, and its scatter between molecules. These decide where
# the terms are too noisy to.
USUAL_RATIO, RATIO_SCATTER = 0.3, 0.2
# Terms are moments of the couplings' spectrum, so their ratio r goes on rising: by this times r².
RISE = 0.6
# That ratio is uncertain by the first share of itself. The tail is then uncertain by at most the
# second share of itself, and at least the third of the last term.
SHARE_OF_RATIO, SHARE_OF_TAIL, SHARE_OF_TERM = 0.3, 0.7, 0.4
# Three sweeps, and a Λ that does not respond, leave this share of the gain in doubt. The gain can
# be small by cancellation, so a share of the first term is in doubt too.
SHARE_OF_GAIN, SHARE_OF_FIRST = 0.15, 0.005


@dataclass
class Response:
    """What the top rank gains by changing the lower ones."""

    lagrangian: float  # E + Λ·ω of the level below, at the changed amplitudes
    gain: float  # with the first two terms' change; it serves only to estimate the remainder
    noise: float  # what the first term's error would be from the samples that fed the lower ranks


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
        expected, scatter = _risen(min(_mean_ratio(terms[:-1]), SLOWEST_DECAY)), RATIO_SCATTER / 2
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
    return min(ratio + RISE * max(ratio, 0) ** 2, SLOWEST_TAIL)


def tail_factor(terms: Sequence[Tally]) -> float:
    """The further terms over the last one: r / (1 - r), for a geometric series of ratio r."""
    ratio = _risen(last_ratio(terms)) if len(terms) > 1 else 0.0
    return ratio / (1 - ratio)


def of_further_terms(terms: Sequence[Tally]) -> Remainder:
    """d(r / (1 - r)) = dr / (1 - r)². A last term that is small by chance must not cut that."""
    factor, last = tail_factor(terms), terms[-1]
    share = min(SHARE_OF_RATIO * (1 + factor), SHARE_OF_TAIL)
    doubt = share * abs(factor) * (abs(last.mean) + last.error)
    return Remainder(factor * last.mean, max(doubt, SHARE_OF_TERM * decay(terms).size))


def of_response(terms: Sequence[Tally], response: Response) -> Remainder:
    """The gain g comes from the first term's amplitudes, and is linear in them.

    With a first term a and further ones s, the true amplitudes are (s + g) / a larger, and what
    they meet on the left s / a larger. That changes by √(g / a), and passes on as much of the
    source's noise.
    """
    if not (first := terms[0].mean):
        return Remainder()
    others = sum(term.mean for term in terms[1:]) + of_further_terms(terms).estimate
    estimate = response.gain * (others + response.gain) / first * (1 + others / first)
    noise = response.noise * abs(response.gain / first) ** 0.5
    doubts = estimate, SHARE_OF_GAIN * response.gain, SHARE_OF_FIRST * first, noise
    return Remainder(estimate, math.hypot(*doubts))


def bound_of_format_2(terms: Sequence[Tally], response: Response) -> float:
    """Such a checkpoint reports what it did when it was saved: no estimate, but this wider bar."""
    size, ratio, _ = decay(terms)
    ratio, first, gain = min(ratio, SLOWEST_DECAY), abs(terms[0].mean), abs(response.gain)
    tail, others = size * max(ratio / (1 - ratio), 1), abs(sum(term.mean for term in terms[1:]))
    rest = first and math.hypot(
        gain * (others + gain) / first, response.noise * (gain / first) ** 0.5
    )
    return math.hypot(tail, rest) if response.gain * terms[0].mean < 0 else tail + rest


def decay(terms: Sequence[Tally]) -> Decay:
    """The size of the last term, and the slower decay of the last two steps.

    Earlier steps say little of the tail: the first term can be small by its own cancellations.
    A last term that is small by chance counts as the step before it predicts.
    """
    sizes = [abs(term.mean) for term in terms]
    if len(sizes) < 2:
        return Decay(sum(sizes), 0.0, 0)
    ratios = [0.0]
    for k, term in enumerate(terms[1:], start=1):
        surely = max(sizes[k] - 2 * term.error, 0)
        # After such a term the next one may be larger, so the one before counts too.
        steps = [n for n in (1, 2) if n <= k and sizes[k - n]]
        ratios.append(min(((surely / sizes[k - n]) ** (1 / n) for n in steps), default=0))
    last = len(sizes) - 1
    size, basis = max((sizes[last], last), (ratios[-2] * sizes[-2], last - 1))
    return Decay(size, max(ratios[-2:]), basis)
