"""The hybrid route: one iteration of the lower ranks, or one batch of samples, a step."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from ...diagrams.terms import Form
from ...equations.adjoint import Adjoint
from ...equations.demand import SHORTEST_DIIS, Demand
from ...equations.equations import ByRank
from ...equations.ladder import Ladder
from ...equations.perturbative import NO_GAP, left_amplitudes
from ...errors import ConvergenceError, InputError
from ...problem.job import Job
from ...problem.methods import method_name
from ...problem.semicanonical import semicanonical
from ...problem.stability import DOUBTFUL_AMPLITUDE, lowest_denominator
from ...statistics.trace import Trace
from ...tensors.tensors import largest
from ..protocol import Column, Conclusion, Need, Status, Watch
from ..saved import Part, Saved
from ..saved_ladder import array_if_saved, part_of, restore_ladder
from . import forecast, notes, series
from .drawing import GROWTH, LARGEST_BATCH, Drawing
from .plan import Plan, n_neighbours, plan_of
from .response import SWEEPS, respond
from .top_rank import TopRank

# Samples go on past the target while they take less than this share of the lower ranks' time.
SPARE_TIME = 0.1
# An error in Λ meets only the little that the response leaves of the residual, so Λ's own error,
# as an energy, may be this multiple of the target.
ADJOINT_TOLERANCE = 1.0
# Amplitudes that were solved for a looser target serve as long as they leave this share of it.
SOLVED_SHARE = 0.25


class HybridRoute:
    """Every member of a team holds the lower ranks, and draws its own samples."""

    columns: Sequence[Column] = (
        Column("Level", 6, "d"),
        Column("Energy", 15, ".10f"),
        Column("Samples", 11, "d"),
        Column("Noise", 9, ".1e"),
        Column("Left out", 9, ".1e"),
    )

    def __init__(self, job: Job) -> None:
        self.job, self.trace = job, Trace.empty(job.level)
        corrections = tuple(rank for rank in job.corrections if rank < job.level)
        self._demand = Demand(job, job.level - 1, corrections, not job.perturbative, turned=True)
        self._ladder = Ladder(job, self._demand)
        self._series = series.Series()
        self._multipliers: np.ndarray | None = None
        self._guide: np.ndarray | None = None  # the doubles before they respond, once Λ is solved
        self._obstacle = ""  # why the series does not apply

    def memory(self) -> Need:
        if self._demand.is_hopeless:
            return Need(*[self._demand.memory()] * 2)
        usual, least = (
            forecast.memory(self.job, self._demand, self._plan, n) for n in (None, SHORTEST_DIIS)
        )
        return Need(usual, least)

    def seconds(self) -> float:
        if self._demand.is_hopeless:
            return math.inf
        return forecast.seconds(self.job, self._demand, self._plan)

    def describe(self) -> list[tuple[str, str]]:
        excitors = self._demand.costs.elements(Form.of_rank(self.job.level))
        return [
            ("Summed exactly", method_name(self._demand.level)),
            ("Drawn and never stored", f"{excitors:.2g} excitors of rank {self.job.level}"),
            ("Stop at", f"an error of {self.job.options.target_error:g}"),
        ]

    def prepare(self, watch: Watch) -> None:
        self.job = replace(self.job, hamiltonian=semicanonical(self.job.hamiltonian, self.job.team))
        self._ladder.prepare(self.job, watch)
        self._steps = self._work()

    def step(self, watch: Watch) -> None:
        before = self._series.n_samples
        next(self._steps)
        attempts = self._series.n_samples - before
        self.trace.append(self._ladder.measurement(self._energy, self.job.level, attempts))

    def release(self) -> None:
        self._steps = iter(())

    def status(self) -> Status:
        found, rung, started = self._series, self._ladder.rung, bool(self._series.pieces)
        errors = (found.noise, found.left_out) if started else (math.nan, math.nan)
        row = rung.level + started, self._energy, self._series.n_samples, *errors
        left, target = self._steps_left(), self.job.options.target_error
        obstacle = "" if left else self._obstacle or notes.shortfall(found, target)
        return Status(left, self._energy, found.error, row, tuple(rung.notes), obstacle)

    def save(self) -> Part | None:
        return part_of(
            self._ladder,
            (),
            {"series": asdict(self._series), "obstacle": self._obstacle},
            {"dense/multipliers": self._multipliers, "dense/guide": self._guide},
        )

    def restore(self, saved: Saved) -> None:
        ladder, self._obstacle = self._ladder, saved.header["obstacle"]
        restore_ladder(ladder, saved)
        self._series = series.Series.from_dict(saved.header["series"])
        self._multipliers = array_if_saved(ladder, saved, "dense/multipliers")
        self._guide = array_if_saved(ladder, saved, "dense/guide")
        if self._series.response and (self._multipliers is None or self._guide is None):
            raise ValueError("the response lacks its arrays")
        if (
            self._series.response
            or ladder.rung.solved_to <= SOLVED_SHARE * self.job.options.target_error
        ):
            self._demand.tolerance = max(self._demand.tolerance, ladder.rung.solved_to)

    def conclude(self) -> Conclusion:
        found, target, rows = self._series, self.job.options.target_error, self.trace.rows
        if obstacle := self._obstacle or (not found.shrinks and notes.shortfall(found, target)):
            raise ConvergenceError(f"{obstacle} Set route exact or sampled.", len(rows))
        converged = self._ladder.is_solved and found.meets(target)
        said = [
            *self._ladder.rung.notes,
            *([notes.account(found, self.job.level)] if found.pieces else []),
        ]
        if not converged:
            cause = (
                notes.unfinished(found) if self._steps_left() else notes.shortfall(found, target)
            )
            said.append(f"Not converged. {cause}")
        return Conclusion(
            correlation_energy=self._energy,
            standard_error=found.error,
            converged=converged,
            steps_discarded=int(np.argmax(rows["attempts"] > 0))
            if found.pieces
            else max(len(rows) - 1, 0),
            states_by_rank=self._ladder.sizes(self.job.level),
            notes=tuple(said),
            cluster=self._ladder.cluster(),
            levels=self._ladder.levels_below(False),
            ccsd=self._ladder.ccsd,
        )

    @cached_property
    def _plan(self) -> Plan:
        return plan_of(self._demand.costs, self.job.level, self.job.perturbative)

    @property
    def _energy(self) -> float:
        found = self._series
        if found.response and found.pieces:
            return found.response.lagrangian + found.total
        return self._ladder.rung.energy + found.total

    def _work(self) -> Iterator[None]:
        """Each step ends in a yield."""
        ladder, found = self._ladder, self._series
        if not ladder.is_solved:
            yield from ladder.climb()
            yield
        if self.job.perturbative:
            t = ladder.by_rank()
            left = left_amplitudes(ladder.equations, t, self.job.options.correction_variant)
            drawing = self._drawing(self._plan, t, left, t[2])
        elif found.response:
            drawing = self._drawing_with_multipliers(self._plan, ladder.by_rank())
        else:
            yield from self._solve_adjoint()
            drawing = yield from self._respond()
        ladder.equations.tensors.release_workspace()
        while (couplings := self._next_piece()) is not None:
            if couplings == len(found.pieces):
                found.pieces.append(drawing.new_piece(couplings))
            else:
                work_left = found.work_left(self.job.options.target_error)
                drawing.add_batch(found.pieces[couplings], couplings, work_left)
            found.adds_remainder = True
            if not math.isfinite(found.total + found.noise):
                raise InputError(NO_GAP)
            yield

    def _solve_adjoint(self) -> Iterator[None]:
        """The run takes no more steps once there is an obstacle."""
        ladder, tolerance = (
            self._ladder,
            ADJOINT_TOLERANCE * min(self.job.options.target_error, 1e-4),
        )
        if obstacle := self.job.team.broadcast(self._why_no_series()):
            self._obstacle = obstacle
            yield
        if self._guide is not None:
            return
        adjoint = Adjoint(ladder.sweep, ladder.by_rank())
        if self._multipliers is None:
            self._multipliers = adjoint.guess()
        for error in adjoint.solve(self._multipliers, self._demand.diis_length, ladder.rung.energy):
            if self.job.team.broadcast(error < tolerance):
                self._guide = ladder.by_rank()[2].copy()
                break
            yield
        else:
            self._obstacle = "The Λ equations of the level below did not converge."
        yield

    def _respond(self) -> Generator[None, None, Drawing]:
        assert self._multipliers is not None
        self._ladder.amplitudes, self._series.response, drawing = yield from respond(
            self._ladder,
            self._multipliers,
            self._plan,
            self._drawing_with_multipliers,
            self.job.options.target_error,
        )
        yield
        return drawing

    def _drawing_with_multipliers(self, plan: Plan, t: ByRank) -> Drawing:
        assert self._multipliers is not None and self._guide is not None
        left = self._ladder.equations.by_rank(self._multipliers, self._ladder.top)
        return self._drawing(plan, t, left, self._guide)

    def _drawing(self, plan: Plan, t: ByRank, left: ByRank, guide: np.ndarray) -> Drawing:
        top_rank = TopRank(self._ladder.equations, plan, t, left, guide)
        return Drawing(self.job, top_rank, n_neighbours(self._demand.costs, self.job.level))

    def _next_piece(self) -> int | None:
        found, target = self._series, self.job.options.target_error
        if found.meets(target) and found.noise > found.left_out / 2:
            spare = SPARE_TIME * self._demand.seconds() * forecast.SPEED
            return found.most_rewarding() if (1 + GROWTH) * found.work < spare else None
        return found.next_piece(target)

    def _steps_left(self) -> int:
        found = self._series
        if self._obstacle:
            return 0
        if not (self._ladder.is_solved and found.is_started):
            responding = 0 if self.job.perturbative or found.response else 2 * SWEEPS + 2
            return self._ladder.steps_left() + responding + 10
        if self._next_piece() is None:
            return 0
        work = found.work_left(self.job.options.target_error)
        return math.ceil(
            max(math.log1p(work / found.work) / GROWTH * len(found.pieces), work / LARGEST_BATCH, 1)
        )

    def _why_no_series(self) -> str:
        if (size := largest(self._ladder.amplitudes)) > DOUBTFUL_AMPLITUDE:
            cause = f"an amplitude is {size:.2f}, as when a bond breaks"
        elif lowest_denominator(self.job.hamiltonian) <= 0:
            cause = "an excitation lies below the reference"
        else:
            return ""
        return f"The series of route hybrid does not apply: {cause}."
