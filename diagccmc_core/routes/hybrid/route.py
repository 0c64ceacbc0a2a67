"""The hybrid route: one iteration of the lower ranks, or one batch of samples, a step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np

from ...equations.ladder import Ladder
from ...equations.perturbative import PLAIN, by_variant
from ...errors import ConvergenceError
from ...machine.ledger import Ledger
from ...orbitals.semicanonical import semicanonical
from ...problem.job import Job
from ...problem.method import Method
from ...statistics.trace import Trace
from ...terms.contractions import Form
from ..protocol import Column, Conclusion, Status, Watch
from ..saved import Part, Saved
from ..saved_ladder import array_if_saved, part_of, restore_ladder
from . import forecast, notes
from .drawing import GROWTH, LARGEST_BATCH
from .nested_series import CORRECTION, NestedSeries
from .response import SWEEPS
from .series import Series
from .stages import (
    Blocked,
    Ground,
    LowerRanks,
    Multipliers,
    Responding,
    Stage,
    Summing,
    series_for,
)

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
        self._demand = forecast.demand_of(job)
        self._ladder = Ladder(job, self._demand)
        self._stage: Stage = LowerRanks()

    def ledger(self, is_lean: bool = False) -> Ledger:
        ledger = self._demand.ledger(self._demand.leanest if is_lean else None)
        if not self._demand.is_hopeless:
            forecast.add_drawing(ledger, self.job, self._demand, self._ground.plan)
        return ledger

    def schedule(self) -> dict[str, float]:
        if self._demand.is_hopeless:
            return {self.job.method.name: math.inf}
        return forecast.schedule(self.job, self._demand, self._ground.plan)

    def describe(self) -> list[tuple[str, str]]:
        drawn = (
            f"{self._demand.costs.elements(Form.of_rank(rank)):.2g} excitors of rank {rank}"
            for rank in range(self.job.stored_rank + 1, self.job.level + 1)
        )
        return [
            ("Summed exactly", Method(self._demand.level).name),
            ("Drawn and never stored", " and ".join(drawn)),
            ("Stop at", f"an error of {self.job.options.target_error:g}"),
        ]

    def prepare(self, watch: Watch) -> None:
        self.job = self.job.in_other_orbitals(semicanonical(self.job.hamiltonian, self.job.team))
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
        errors = (found.bar.noise, found.bar.left_out) if started else (math.nan, math.nan)
        level = rung.level + started + (CORRECTION in found.drawn)
        row = level, self._energy, self._series.n_samples, *errors
        left, target = self._steps_left(), self.job.options.target_error
        obstacle = "" if left else self._stage.obstacle or notes.shortfall(found, target)
        progress = self._stage.progress(self._ground)
        return Status(left, self._energy, found.error, row, tuple(rung.notes), obstacle, *progress)

    def save(self) -> Part | None:
        return part_of(
            self._ladder,
            ("stored_rank",),
            {"series": asdict(self._series), "obstacle": self._stage.obstacle},
            {"dense/guide": self._stage.guide},
        )

    def restore(self, saved: Saved) -> None:
        ladder, series = self._ladder, series_for(self.job).from_dict(saved.header["series"])
        restore_ladder(ladder, saved)
        guide = array_if_saved(ladder, saved, "dense/guide")
        if series.response and (guide is None or ladder.multipliers is None):
            raise ValueError("the response lacks its arrays")
        if series.response or ladder.rung.solved_to <= SOLVED_SHARE * self.job.options.target_error:
            self._ladder.precision.tolerance = max(
                self._ladder.precision.tolerance, ladder.rung.solved_to
            )
        if saved.header["obstacle"]:
            self._stage = Blocked(saved.header["obstacle"])
        elif series.response or (not self.job.has_series and (series.pieces or ladder.is_solved)):
            self._stage = Summing(series, guide)
        elif ladder.is_solved:
            self._stage = Multipliers() if guide is None else Responding(guide)

    def conclude(self) -> Conclusion:
        found, target, rows = self._series, self.job.options.target_error, self.trace.rows
        if obstacle := self._stage.obstacle or (
            not found.shrinks and notes.shortfall(found, target)
        ):
            raise ConvergenceError(f"{obstacle} {notes.way_out(self.job)}", len(rows))
        converged = self._ladder.is_solved and found.meets(target)
        said = [
            *self._ladder.rung.notes,
            *([notes.account(found, self.job.stored_rank + 1)] if found.pieces else []),
        ]
        if not converged:
            cause = (
                notes.unfinished(found) if self._steps_left() else notes.shortfall(found, target)
            )
            said.append(f"Not converged. {cause}")
        drawn_level, errors = {}, dict(self._ladder.rung.level_errors)
        if isinstance(found, NestedSeries) and found.response and found.below.is_started:
            name = Method(self.job.level - 1).name
            drawn_level[name] = found.response.lagrangian + found.below.total
            errors[name] = found.below.error
        if self.job.method.with_lambda and found.pieces:
            name, plain = Method(self.job.level, perturbative=True).name, found.pieces[0].plain
            drawn_level[name], errors[name] = self._ladder.rung.energy + plain.mean, plain.error
        variants = {} if self._ladder.has_loose_levels else dict(self._ladder.rung.variants)
        if (
            self.job.method.perturbative
            and not self.job.method.with_lambda
            and not math.isnan(found.error)
        ):
            own = self.job.options.correction_variant
            variants |= by_variant(self.job.level, own, self._energy, {PLAIN: 0.0})
        return Conclusion(
            correlation_energy=self._energy,
            standard_error=found.error,
            left_out=found.bar.left_out if found.is_started else math.nan,
            converged=converged,
            steps_discarded=int(np.argmax(rows["attempts"] > 0))
            if found.pieces
            else max(len(rows) - 1, 0),
            states_by_rank=self._ladder.sizes(self.job.level),
            notes=tuple(said),
            cluster=self._ladder.cluster(),
            levels=(levels := self._ladder.levels_below(False) | drawn_level),
            level_errors={name: x for name, x in errors.items() if name in levels},
            variants=variants,
            ccsd=self._ladder.ccsd,
        )

    @property
    def _ground(self) -> Ground:
        return Ground(self.job, self._ladder)

    @property
    def _series(self) -> Series:
        return self._stage.series

    @property
    def _energy(self) -> float:
        found = self._series
        if found.response and found.pieces:
            return found.response.lagrangian + found.total
        return self._ladder.rung.energy + found.total

    def _work(self) -> Iterator[None]:
        """Each step ends in a yield."""
        if (ladder := self._ladder).has_loose_levels:
            ladder.tighten_levels()
            if ladder.has_amplitudes:  # they stay, but a correction adds to the better energy
                ladder.rung.energy = ladder.rung.levels[Method(ladder.top).name]
            yield
        while True:
            self._stage = yield from self._stage.steps(self._ground)
            yield

    def _steps_left(self) -> int:
        found, target = self._series, self.job.options.target_error
        if self._stage.obstacle:
            return 0
        if not (isinstance(self._stage, Summing) and self._ladder.is_solved and found.is_started):
            responds = self.job.has_series and not found.response
            is_hopeless = found.pieces and not found.is_started and found.next_piece(target) is None
            left = self._ladder.steps_left() + responds * 3 * SWEEPS + 10
            return 0 if is_hopeless else left
        if self._stage.next_term(self._ground) is None:
            return int(self._ladder.has_loose_levels)
        work = found.work_left(target)
        return math.ceil(
            max(math.log1p(work / found.work) / GROWTH * len(found.drawn), work / LARGEST_BATCH, 1)
        )
