"""The response of the lower ranks, and of their Λ, to the top rank.

E + Λ·ω is stationary at the full solution, so its error is the product of those in T and in Λ.
Rough sources are thus enough for both, if their samples are independent. For a closed shell's
triples it is often quicker to sum them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...equations.adjoint import Adjoint
from ...equations.iteration import iterate
from ...equations.ladder import Ladder
from ...equations.uncoupled_triples import UncoupledTriples
from ...tensors.tensor import ByRank
from . import sources
from .drawing import Drawing
from .plan import Plan
from .remainder import SHARE_OF_FIRST, SHARE_OF_NEXT, SHARE_OF_NOISE, Response
from .series import SeriesTerm
from .sources import Source

SWEEPS, ADJOINT_SWEEPS = 3, 2  # each gains about a factor of four
MOST_ROUNDS = 3
# A source takes the samples that would bring the first term to this multiple of the target, and at
# least one for this many amplitudes, or its noise would swamp the highest of the lower ranks.
NOISE_PER_TARGET, AMPLITUDES_PER_SAMPLE = 2.5, 60
NOISE_PER_SIGNAL = 0.05
FEWEST_SAMPLES, MOST_SAMPLES = 20_000, 1 << 25
# Of the target: what a further round, or the noise's bias, may leave in doubt.
ROOM = 0.25


class Care(NamedTuple):
    scale_known_to: float  # of the sources, as a share
    rough_rounds: int  # these come first, and only tell how many samples each source needs


# A correction on top is of first order in T's error.
FOR_THE_SERIES, FOR_A_CORRECTION = Care(0.05, 0), Care(0.015, 1)


@dataclass
class Responder:
    """It yields between its steps, and changes only its own copies of T and Λ."""

    ladder: Ladder
    amplitudes: np.ndarray
    multipliers: np.ndarray
    drawing_for: Callable[[Plan, ByRank, ByRank], Drawing]
    plan: Plan
    target: float
    care: Care
    is_summed: bool  # its sources, and so have no noise

    def respond(self) -> Generator[None, None, Response]:
        drawing: Drawing | None
        drawing = self._drawing(self.plan)
        terms = yield from sources.first_terms(drawing, self.care.scale_known_to)
        self._scale = sources.scale_of(terms)
        spread = self._scale * terms[0].error * math.sqrt(terms[0].n_samples)
        self.target = max(self.target, 2 * SHARE_OF_FIRST * abs(terms[0].mean))  # or out of reach
        wanted = min((spread / (NOISE_PER_TARGET * self.target)) ** 2, MOST_SAMPLES)
        self._count = max(wanted, len(self.amplitudes) / AMPLITUDES_PER_SAMPLE, FEWEST_SAMPLES)
        self._first_count, self._foreseen = self._count, dict[bool, float]()
        gain, last_step, known = 0.0, terms[0].mean, None
        for turn in range(MOST_ROUNDS):
            if self.is_summed:
                drawing, noise, bias = None, 0.0, 0.0
                source, of_left = yield from sources.summed(self._uncoupled(), self._scale)
            else:
                drawing = drawing or self._drawing(self.plan.uncoupled())
                source = yield from self._source(drawing, True, turn)
                noise, bias = spread / math.sqrt(self._count), SHARE_OF_NOISE * _low(source.noise)
                of_left = yield from self._source(drawing, False, turn)
                drawing = None  # the sweeps need its memory
            moved = self.amplitudes.copy()
            yield from self._move_amplitudes(source.values)
            del source
            # The gain is T's change times what Λ's equations lack. Their noises are independent.
            np.subtract(self.amplitudes, moved, out=moved)
            whole = self._dot(moved, of_left.values)
            step = whole - (0 if known is None else self._dot(moved, known))
            known = self._filtered(of_left)
            missing = whole - self._dot(moved, known)
            del moved, of_left
            yield from self._move_multipliers(known)
            ratio, last_step = min(abs(step / (last_step or 1)), 1), step
            gain, next_gain = gain + step, ratio * step
            matters = ratio < 0.5 and SHARE_OF_NEXT * abs(next_gain) > ROOM * self.target
            # With no noise to cover it, the second round's gain is too important to be guessed.
            if not self._agreed(matters or turn < max(self.care.rough_rounds, self.is_summed)):
                break
        return Response(self._lagrangian(), gain, noise, next_gain, missing, bias)

    def known_terms(self) -> Generator[None, None, list[SeriesTerm]]:
        """After the response: the term with no coupling, if that is summed."""
        if not self.is_summed:
            return []
        return [SeriesTerm.exactly((yield from self._uncoupled().energy()))]

    def _uncoupled(self) -> UncoupledTriples:
        both = map(self._by_rank, (self.amplitudes, self.multipliers))
        return UncoupledTriples(self.ladder.equations, *both)

    def _source(self, drawing: Drawing, by_left: bool, turn: int) -> Generator[None, None, Source]:
        """It is drawn again, with more samples, if its singles and doubles are too noisy."""
        draw = partial(sources.sampled, drawing, self.ladder.sweep, by_left)
        is_rough = turn < self.care.rough_rounds
        self._count = self._foreseen.get(by_left, self._first_count if is_rough else self._count)
        source = yield from draw(self._count, self._scale, turn, by_left, 0)
        allowed = max(NOISE_PER_SIGNAL * _low(source.signal), self.target)
        excess = self._agreed(
            _low(source.noise) / min(allowed, ROOM * self.target / SHARE_OF_NOISE)
        )
        wanted = min(1.2 * excess * self._count, MOST_SAMPLES)
        if is_rough:
            self._foreseen[by_left] = max(wanted, self._count)
        elif excess > 1 and self._count < MOST_SAMPLES:
            del source
            self._count = wanted
            source = yield from draw(self._count, self._scale, turn, by_left, 1)
        return source

    def _agreed(self, value: float) -> float:
        return self.ladder.equations.tensors.team.broadcast(value)

    def _drawing(self, plan: Plan) -> Drawing:
        return self.drawing_for(
            plan, self._by_rank(self.amplitudes), self._by_rank(self.multipliers)
        )

    def _filtered(self, source: Source) -> np.ndarray:
        """Wiener's filter, in place: a rank that is mostly noise would only spoil Λ."""
        shares = source.signal / np.maximum(source.signal + source.noise, 1e-300)
        for tensor, share in zip(self._by_rank(source.values)[1:], shares.tolist(), strict=True):
            tensor.values[:] *= share
        return source.values

    def _move_amplitudes(self, source: np.ndarray) -> Generator[None, None, None]:
        ladder, equations = self.ladder, self.ladder.equations
        equations.spin_adapted = self.is_summed  # noise has any spin
        move = partial(ladder.sweep, ladder.top, time_step=ladder.sweep.time_step, source=source)
        threads, energy = equations.tensors.threads, ladder.rung.energy
        for _ in islice(iterate(move, threads, self.amplitudes, SWEEPS, lambda: energy, 1), SWEEPS):
            yield
        equations.release_scratch()

    def _move_multipliers(self, source: np.ndarray) -> Generator[None, None, None]:
        adjoint = Adjoint(self.ladder.sweep, self._by_rank(self.amplitudes), source)
        errors = adjoint.solve(self.multipliers, ADJOINT_SWEEPS, self.ladder.rung.energy)
        for _ in islice(errors, ADJOINT_SWEEPS):
            yield

    def _lagrangian(self) -> float:
        equations, t = self.ladder.equations, self._by_rank(self.amplitudes)
        total = equations.energy(t)
        for rank, left in enumerate(self._by_rank(self.multipliers)[1:], start=1):
            equations.residual(t, rank, residual := left.layout.zeros(left.dtype))
            total += left.dot(residual)
        equations.release_scratch()
        return total

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return sum(
            x.dot(y) for x, y in zip(self._by_rank(a)[1:], self._by_rank(b)[1:], strict=True)
        )

    def _by_rank(self, vector: np.ndarray) -> ByRank:
        return self.ladder.equations.by_rank(vector, self.ladder.top)


def _low(by_rank: np.ndarray) -> float:
    """The energy is quadratic in the singles and doubles, and nearly linear in higher ranks."""
    return float(by_rank[:2].sum())
