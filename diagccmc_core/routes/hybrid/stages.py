"""The stages of the hybrid route. Each yields after a step, and hands over to the next.

LowerRanks -> Multipliers -> Responding -> Summing     for CC(n), and for CC(n)(n+1) on it
LowerRanks -> Summing                                  for CC(n-1)(n), with or without Λ
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...equations.demand import LAMBDA, Demand
from ...equations.iteration import SMALLEST_SCALE
from ...equations.ladder import Ladder
from ...equations.perturbative import NO_GAP, left_amplitudes
from ...errors import InputError
from ...problem.job import Job
from ...problem.method import Method
from ...problem.stability import DOUBTFUL_AMPLITUDE, lowest_denominator
from ...tensors.tensor import ByRank, Tensor
from ...tensors.vectors import largest
from . import forecast
from .drawing import GROWTH, Drawing, NestedDrawing, RowDrawing
from .middle_rows import MiddleRows
from .nested_rank import NestedRank
from .nested_series import CORRECTION, NestedSeries
from .plan import Plan, n_neighbours, plan_of
from .remainder import Spectrum
from .response import Responder
from .series import Series
from .top_rank import TopRank

# Samples go on past the target while they take less than this share of the lower ranks' time.
SPARE_TIME = 0.1
# A series that leaves out too much is given up after these seconds of counted work, once that is
# also so many times the work of storing its rank. Each further term costs about five times more.
PATIENCE, OVER_STORING = 300.0, 10.0
# Λ is swept again when it responds. Until then its error, as an energy, may be this share of the
# correlation energy: for the triples, and above them, where a sweep is dear.
ADJOINT_TOLERANCE = 0.05, 0.15

Steps = Generator[None, None, "Stage"]


@dataclass
class Ground:
    """What every stage stands on."""

    job: Job
    ladder: Ladder

    @property
    def plan(self) -> Plan:
        return plan_of(self.ladder.demand.costs, self.job.stored_rank + 1, not self.job.has_series)

    def has_outlasted_storing(self, series: Series) -> bool:
        seconds = sum(piece.work for piece in series.pieces) / forecast.SPEED
        if seconds < PATIENCE:
            return False
        storing = Demand(self.job, self.job.stored_rank + 1)
        return storing.fits and seconds > OVER_STORING * storing.seconds()

    def drawing(
        self, plan: Plan, t: ByRank, left: ByRank, guide: np.ndarray, plain: ByRank | None = None
    ) -> Drawing:
        doubles = Tensor(t[2].layout, guide)
        top_rank = TopRank(self.ladder.equations, plan, t, left, doubles, plain)
        return Drawing(self.job, top_rank, n_neighbours(self.ladder.demand.costs, plan.rank))

    def nested_drawing(self, middle: TopRank, t: ByRank, scale: float) -> NestedDrawing:
        equations, variant = self.ladder.equations, self.job.options.correction_variant
        plan = plan_of(self.ladder.demand.costs, self.job.level, True)
        left = left_amplitudes(equations, t, variant)
        return NestedDrawing(self.job, NestedRank(equations, plan, t, left, middle, variant), scale)


class Stage:
    """It changes only between its steps."""

    obstacle = ""  # why the series does not apply
    guide: np.ndarray | None = None  # the doubles before they respond, by which excitors are drawn

    @property
    def series(self) -> Series:
        return Series()

    def steps(self, ground: Ground) -> Steps:
        """The hand-over ends a step too."""
        raise NotImplementedError

    def progress(self, ground: Ground) -> tuple[str, float]:
        """Its name in the schedule, and the share of that which is done."""
        return ground.ladder.progress()


@dataclass
class Blocked(Stage):
    obstacle: str


class LowerRanks(Stage):
    def steps(self, ground: Ground) -> Steps:
        yield from ground.ladder.climb()
        return Multipliers() if ground.job.has_series else Summing(Series())


class Multipliers(Stage):
    def steps(self, ground: Ground) -> Steps:
        job, ladder = ground.job, ground.ladder
        if obstacle := job.team.broadcast(_why_no_series(ground)):
            return Blocked(obstacle)
        if self._lacks_correction(ground):
            yield from self._correct(ground)
        share = ADJOINT_TOLERANCE[ladder.top > 2]
        tolerance = share * max(abs(ladder.rung.energy), SMALLEST_SCALE)
        if (yield from ladder.solve_lambda(tolerance)):
            return Responding(ladder.by_rank()[2].values.copy())
        return Blocked("The Λ equations of the level below did not converge.")

    def progress(self, ground: Ground) -> tuple[str, float]:
        return Method(ground.job.level, True).name if self._lacks_correction(ground) else LAMBDA, 0

    def _lacks_correction(self, ground: Ground) -> bool:
        is_known = Method(ground.job.level, True).name in ground.ladder.rung.levels
        return forecast.draws_correction(ground.job) and not is_known

    def _correct(self, ground: Ground) -> Generator[None, None, None]:
        """Before the amplitudes respond."""
        job, rung, method = ground.job, ground.ladder.rung, Method(ground.job.level, True)
        target = forecast.SHARE_OF_CORRECTION * job.options.target_error
        own = replace(job, method=method).with_options(target_error=target)
        found = (yield from Summing(Series()).steps(Ground(own, ground.ladder))).series
        rung.levels[method.name] = rung.energy + found.total
        rung.level_errors[method.name] = found.error


class Responding(Stage):
    guide: np.ndarray

    def __init__(self, guide: np.ndarray) -> None:
        self.guide, self._has_sources = guide, False

    def progress(self, ground: Ground) -> tuple[str, float]:
        return forecast.RESPONSE if self._has_sources else forecast.SOURCES, 0

    def steps(self, ground: Ground) -> Steps:
        ladder = ground.ladder
        ladder.adapt_if_singlet()
        responder = Responder(
            ground.job,
            ladder,
            partial(ground.drawing, guide=self.guide),
            ground.plan,
            ladder.equations.spin_adapted and forecast.sums_sources(ground.job, ground.plan),
        )
        yield from responder.find_sources()
        self._has_sources = True
        response = yield from responder.respond()
        known = yield from responder.known_terms()
        ladder.take_over(responder.amplitudes, responder.multipliers)
        ladder.equations.spin_adapted = False  # as in a run that resumes from here
        return Summing(series_for(ground.job)(known, response), self.guide)


@dataclass
class Summing(Stage):
    """Without a guide, it is a perturbative correction. A tighter target may refine its ladder."""

    terms: Series
    guide: np.ndarray | None = None

    @property
    def series(self) -> Series:
        return self.terms

    def steps(self, ground: Ground) -> Steps:
        if not ground.ladder.is_solved:
            yield from ground.ladder.climb()
            yield
        series, t = self.terms, ground.ladder.by_rank()
        drawings: list[Any] = [self._drawing(ground, t)]
        while (number := self.next_term(ground)) is not None:
            place = max(number - CORRECTION + 1, 0)
            while len(drawings) <= place:
                drawings.append(self._next_drawing(ground, t, drawings[-1]))
            if (piece := series.drawn.get(number)) and piece.is_open:
                work_left = series.work_left(ground.job.options.target_error)
                drawings[place].add_batch(piece, number, work_left)
            else:
                series.put(number, drawings[place].new_piece(number))
            series.stated.clear()
            if not math.isfinite(series.total + series.bar.noise):
                raise InputError(NO_GAP)
            yield
        return self

    def progress(self, ground: Ground) -> tuple[str, float]:
        series = self.terms
        if not (ground.ladder.is_solved and series.is_started):
            return (forecast.SAMPLING, 0) if ground.ladder.is_solved else ground.ladder.progress()
        left = series.work_left(ground.job.options.target_error)
        return forecast.SAMPLING, series.work / (series.work + left)

    def next_term(self, ground: Ground) -> int | None:
        series, target = self.terms, ground.job.options.target_error
        if (
            series.meets(target)
            and not series.stated
            and series.bar.noise > series.bar.left_out / 2
        ):
            spare = SPARE_TIME * ground.ladder.demand.seconds() * forecast.SPEED
            return series.most_rewarding() if (1 + GROWTH) * series.work < spare else None
        if series.leaves_out_too_much(target) and ground.has_outlasted_storing(series):
            return None
        return series.next_piece(target)

    def _next_drawing(self, ground: Ground, t: ByRank, last: Drawing) -> NestedDrawing | RowDrawing:
        """For the two terms of a correction on a middle rank. Each needs the one before."""
        series = self.terms
        assert isinstance(series, NestedSeries)
        if isinstance(last, NestedDrawing):
            rows = MiddleRows(last.top_rank.middle, series.scale)
            return RowDrawing(ground.job, last, series.correction[0], rows)
        series.scale = series.scale if series.correction else Spectrum.of(series.terms).scale
        return ground.nested_drawing(last.top_rank, t, series.scale)

    def _drawing(self, ground: Ground, t: ByRank) -> Drawing:
        ladder, plan = ground.ladder, ground.plan
        if self.guide is not None:
            return ground.drawing(plan, t, ladder.left(), self.guide)
        plain = left_amplitudes(ladder.equations, t, ground.job.options.correction_variant)
        if ground.job.method.with_lambda:
            return ground.drawing(plan, t, ladder.left(), t[2].values, plain)
        return ground.drawing(plan, t, plain, t[2].values)


def series_for(job: Job) -> type[Series]:
    return NestedSeries if job.is_nested else Series


def _why_no_series(ground: Ground) -> str:
    if (size := largest(ground.ladder.amplitudes)) > DOUBTFUL_AMPLITUDE:
        cause = f"an amplitude is {size:.2f}, as when a bond breaks"
    elif lowest_denominator(ground.job.hamiltonian) <= 0:
        cause = "an excitation lies below the reference"
    else:
        return ""
    return f"The series of route hybrid does not apply: {cause}."
