"""What the top rank adds to the equations for T and for Λ, summed or from samples."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...equations.sweep import Sweep
from ...equations.uncoupled_triples import UncoupledTriples
from ...statistics.tally import Tally
from .drawing import SCALE, SOURCE, Drawing
from .effort import Effort

SAMPLES_PER_STEP = 1 << 17  # seconds of work, between two looks at the clock
# The first terms take at most this many pilots, over the square of their wanted precision.
MOST_PILOTS = 0.16
FINEST_TARGET = 0.002  # of the first term: a finer one is hardly in reach


class Source(NamedTuple):
    """By rank, the signal and the noise are each Σ s² / D, in hartree."""

    values: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def pooled(self, other: Source, share: float) -> Source:
        """In place. The other has this share of all the samples."""
        self.values[:] *= 1 - share
        self.values[:] += share * other.values
        signal = (1 - share) * self.signal + share * other.signal
        return Source(self.values, signal, (1 - share) ** 2 * self.noise + share**2 * other.noise)


def first_terms(
    drawing: Drawing, known_to: float, target: float
) -> Generator[None, None, list[Tally]]:
    """Those with no coupling, with one and with two, each to this share of the first.

    The last two set the scale, and their noise σ costs gain × σ / first: about σ / 10 for the
    triples. So they are also known to the target.
    """
    terms: list[Tally] = []
    for couplings in range(3):
        if couplings and terms[0].mean:
            known_to = min(known_to, max(target / abs(terms[0].mean), FINEST_TARGET))
        terms.append(Tally())
        pilot = drawing.pilot_size(couplings)
        while (count := terms[-1].n_samples) < round(MOST_PILOTS / known_to**2) * pilot:
            draws = drawing.draws(couplings, Effort(), max(count, pilot), SCALE, couplings, count)
            terms[-1] = terms[-1].plus(drawing.team.sum(Tally.of(draws.values).sums))
            if not terms[-1].error > known_to * abs(terms[0].mean):
                break
            yield
    return terms


def summed(triples: UncoupledTriples, scale: float) -> Generator[None, None, list[Source]]:
    """That of T, and that of Λ."""
    both = yield from triples.derivatives()
    return [Source(scale * each, np.ones(2), np.zeros(2)) for each in both]


def sampled(
    drawing: Drawing, sweep: Sweep, by_left: bool, count: float, scale: float, *stream: int
) -> Generator[None, None, Source]:
    """In two halves, whose difference shows the noise."""
    size, halves = drawing.team.size, []
    steps = math.ceil(count / 2 / SAMPLES_PER_STEP / size)
    share = drawing.share(count / 2 / steps)
    for number in 0, 1:
        batches = [(share, drawing.seed(SOURCE, *stream, number, step)) for step in range(steps)]
        weight = scale / (2 * share * steps * size)
        halves.append((yield from drawing.top_rank.source(by_left, batches, weight)))
    total, other = halves
    total += other
    other *= -2
    other += total
    noise = _weights(sweep, other, drawing.top_rank.level)
    other[:] = total
    return Source(total, np.maximum(_weights(sweep, other, len(noise)) - noise, 0), noise)


def _weights(sweep: Sweep, used_up: np.ndarray, level: int) -> np.ndarray:
    tensors = sweep.equations.by_rank(used_up, level)[1:]
    return np.array([sweep.precondition(each, 1.0) for each in tensors])
