"""The response of the lower ranks, and of their Λ, to the top rank.

E + Λ·ω is stationary at the full solution, so its error is the product of those in T and in Λ.
Rough sources are thus enough for both, if their samples are independent. For a closed shell's
triples it is often quicker to sum them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from functools import partial
from itertools import islice

import numpy as np

from ...equations.adjoint import Adjoint
from ...equations.iteration import SMALLEST_SCALE, iterate
from ...equations.ladder import Ladder
from ...equations.uncoupled_triples import UncoupledTriples
from ...problem.job import Job
from ...statistics.tally import Tally
from ...tensors.spin import SpinProjector
from ...tensors.tensor import ByRank
from . import sources
from .drawing import Drawing
from .plan import Plan
from .remainder import Response, Spectrum
from .series import SeriesTerm
from .sources import FINEST_TARGET, Source

# Each gains about a factor of four. Those of CCSD are cheap, and so it takes twice as many more.
SWEEPS = 3
# Λ's: the fewest, and the share of the target that they may leave in doubt. Above the triples, one
# takes over three times a sweep of T.
ADJOINT_SWEEPS, ADJOINT_ROOM, MOST_ADJOINT_SWEEPS = (6, 1), (0.1, 0.25), 30
# The sources grow with the amplitudes that they move, by at most this share of themselves.
LARGEST_FEEDBACK = 0.2
# Their scale is known to this share: above the triples, where T changes little, to the second.
SCALE_KNOWN_TO = 0.015, 0.07
# A source takes the samples that would bring the first term to this multiple of the target, and at
# least one for this many amplitudes, or its noise would swamp the highest of the lower ranks.
NOISE_PER_TARGET, AMPLITUDES_PER_SAMPLE = 2.5, 60
# The energy is linear in Λ, so the noise of its source adds no bias. It takes this share of those:
# for the triples, and above them, where most of it is filtered out.
SHARE_OF_LEFT = 0.25, 0.1
FEWEST_SAMPLES, MOST_SAMPLES = 20_000, 1 << 25
ROOM = 0.1  # of the target: what T's noise may leave in doubt


class Responder:
    """It yields between its steps, and changes only its own copies of T and Λ.

    If `is_summed`, its sources have no noise.
    """

    def __init__(
        self,
        job: Job,
        ladder: Ladder,
        drawing_for: Callable[[Plan, ByRank, ByRank], Drawing],
        plan: Plan,
        is_summed: bool,
    ) -> None:
        assert ladder.multipliers is not None
        self.amplitudes, self.multipliers = ladder.amplitudes.copy(), ladder.multipliers.copy()
        self._job, self.ladder, self._is_summed = job, ladder, is_summed
        self._drawing_for, self._plan = drawing_for, plan

    def find_sources(self) -> Generator[None, None, None]:
        drawing = self._drawing_for(self._plan, *self._both())
        is_dear, target = self._plan.rank > 3, self._job.options.target_error
        known_to = SCALE_KNOWN_TO[is_dear], math.inf if is_dear else target
        terms = yield from sources.first_terms(drawing, *known_to)
        first, spectrum = terms[0], Spectrum.of(terms)
        self._target = max(target, FINEST_TARGET * abs(first.mean))
        self._pilot = first, spectrum
        if self._is_summed:
            del drawing
            source, of_left = yield from sources.summed(self._uncoupled(), spectrum.scale)
            self._sources = source, of_left, 0.0
        else:
            self._sources = yield from self._sampled(drawing, first, spectrum)

    def respond(self) -> Generator[None, None, Response]:
        """It uses up the sources."""
        (first, spectrum), (source, of_left, noise) = self._pilot, self._sources
        is_cheap = self._plan.rank == 3
        del self._sources
        if self.ladder.equations.spin_adapted and not self._is_summed:
            for tensor in self._by_rank(source.values)[2:]:  # half of the noise has another spin
                SpinProjector(tensor.layout, 0)(tensor)
        yield from self._move_amplitudes(source.values, SWEEPS)
        # The gain is T's change times what Λ's equations lack. Their noises are independent.
        gain = self._along_the_change(of_left.values)
        missing = gain - self._along_the_change(self._filtered(of_left))
        if is_cheap:
            # A second round would find sources that are larger by gain / first term, and so on.
            feedback = gain / (spectrum.scale * first.mean or math.inf)
            for values in source.values, of_left.values:
                values /= 1 - self._agreed(min(max(feedback, 0), LARGEST_FEEDBACK))
            yield from self._move_amplitudes(source.values, 2 * SWEEPS)
        of_both_noises = noise * math.sqrt(_low(of_left.noise) / spectrum.size)
        bias = math.hypot(spectrum.square * _low(source.noise), of_both_noises)
        del source
        lacking = math.hypot(math.sqrt(spectrum.square) * first.mean, noise)  # in T's source
        unsolved = yield from self._move_multipliers(of_left.values, lacking)
        doubts = noise, missing, math.hypot(bias, unsolved, self.ladder.precision.tolerance)
        return Response(self._plan.rank, *self._lagrangian(), gain, *doubts)

    def known_terms(self) -> Generator[None, None, list[SeriesTerm]]:
        """After the response: the term with no coupling, if that is summed."""
        if not self._is_summed:
            return []
        return [SeriesTerm.exactly((yield from self._uncoupled().energy()))]

    def _uncoupled(self) -> UncoupledTriples:
        return UncoupledTriples(self.ladder.equations, *self._both())

    def _sampled(
        self, drawing: Drawing, first: Tally, spectrum: Spectrum
    ) -> Generator[None, None, tuple[Source, Source, float]]:
        """T's source, Λ's, and the error that the first term would have from the samples of T's."""
        scatter = spectrum.scale * first.error * math.sqrt(first.n_samples)
        wanted = min((scatter / (NOISE_PER_TARGET * self._target)) ** 2, MOST_SAMPLES)
        count = max(wanted, len(self.amplitudes) / AMPLITUDES_PER_SAMPLE, FEWEST_SAMPLES)
        draw = partial(sources.sampled, drawing, self.ladder.sweep)
        source = yield from draw(True, count, spectrum.scale, 0)
        excess = self._agreed(spectrum.square * _low(source.noise) / (ROOM * self._target))
        if excess > 1 and count < MOST_SAMPLES:
            before, count = count, min(1.2 * excess * count, MOST_SAMPLES)
            more = yield from draw(True, count - before, spectrum.scale, 1)
            source = more.pooled(source, before / count)
            del more
        fewer = max(SHARE_OF_LEFT[self._plan.rank > 3] * count, FEWEST_SAMPLES)
        of_left = yield from draw(False, fewer, spectrum.scale, 2)
        return source, of_left, scatter / math.sqrt(count)

    def _agreed(self, value: float) -> float:
        return self._job.team.broadcast(value)

    def _filtered(self, source: Source) -> np.ndarray:
        """Wiener's filter, in place, above the doubles: their noise could swamp that rank of Λ.

        Below, the noise is small beside Λ and averages out, where a filter would leave a bias.
        """
        shares = (source.signal / np.maximum(source.signal + source.noise, 1e-300))[2:]
        for tensor, share in zip(self._by_rank(source.values)[3:], shares.tolist(), strict=True):
            tensor.values[:] *= share
        return source.values

    def _move_amplitudes(self, source: np.ndarray, count: int) -> Generator[None, None, None]:
        ladder, equations = self.ladder, self.ladder.equations
        move = partial(ladder.sweep, ladder.top, time_step=ladder.sweep.time_step, source=source)
        tensors, energy = equations.tensors, ladder.rung.energy
        kept = ladder.division, ladder.demand.history._replace(length=count)
        for _ in islice(iterate(move, tensors, self.amplitudes, *kept, lambda: energy, 1), count):
            yield
        equations.release_scratch()

    def _move_multipliers(self, source: np.ndarray, lacking: float) -> Generator[None, None, float]:
        """Returns what Λ's error may cost: its share of Λ, times what T's equations lack."""
        adjoint = Adjoint(self.ladder.sweep, self._by_rank(self.amplitudes), source)
        energy, is_dear = self.ladder.rung.energy, self._plan.rank > 3
        fewest, room = ADJOINT_SWEEPS[is_dear], ADJOINT_ROOM[is_dear] * self._target
        history = self.ladder.demand.history._replace(length=max(fewest + 1, SWEEPS))
        errors, doubt = adjoint.solve(self.multipliers, history, energy), lacking
        for count, error in enumerate(islice(errors, MOST_ADJOINT_SWEEPS), start=1):
            doubt = self._agreed(lacking * error / max(abs(energy), SMALLEST_SCALE))
            yield
            if count >= fewest and doubt < room:
                break
        return doubt

    def _lagrangian(self) -> tuple[float, float]:
        """And the energy that it starts from."""
        equations, (t, multipliers) = self.ladder.equations, self._both()
        total = energy = equations.energy(t)
        for rank, left in enumerate(multipliers[1:], start=1):
            equations.residual(t, rank, residual := left.layout.zeros(left.dtype))
            total += left.dot(residual)
        equations.release_scratch()
        return total, energy

    def _along_the_change(self, source: np.ndarray) -> float:
        change = self._by_rank(self.amplitudes - self.ladder.amplitudes)
        return sum(x.dot(y) for x, y in zip(change[1:], self._by_rank(source)[1:], strict=True))

    def _both(self) -> tuple[ByRank, ByRank]:
        return self._by_rank(self.amplitudes), self._by_rank(self.multipliers)

    def _by_rank(self, vector: np.ndarray) -> ByRank:
        return self.ladder.equations.by_rank(vector, self.ladder.top)


def _low(by_rank: np.ndarray) -> float:
    """The energy is quadratic in the singles and doubles, and nearly linear in higher ranks."""
    return float(by_rank[:2].sum())
