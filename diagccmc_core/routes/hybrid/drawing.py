"""Batches of samples for each term of the series, shared among a team."""

from __future__ import annotations

import math

import numpy as np

from ...problem.job import Job
from ...statistics.tally import Tally
from .effort import LEAST_CHANCES, Draws, Effort, fitted
from .middle_rows import MiddleRows
from .nested_rank import NestedRank
from .series import SeriesTerm
from .top_rank import Branch, TopRank

# In multiply-adds: a term's first batch, and the largest. Between them a batch is a share of the
# samples so far, so that a run looks at its error only a few dozen times.
FIRST_BATCH, LARGEST_BATCH, GROWTH = 4e8, 2e10, 0.2
FEWEST_SAMPLES, PILOT_SAMPLES = 256, 8192
# Tuned on the molecules that docs/internals/hybrid.md names.
NESTED_PILOT, NESTED_CHANCES = 2e9, (0.35, 0.12, 0.05, 0.02)
SHARE_OF_READS, FEWEST_READS = 0.25, 16
# With fewer rows, their scatter would say too little of their noise.
FEWEST_ROWS = 6
ROW_PILOT = 50  # times the draws that it takes to meet a row once
SHARE_OF_ROWS = 0.3  # of the target: the first rows aim at no less noise
DENSE_WORK = 0.25  # a dense multiply-add over an excitor's
_PILOT, _BATCH, SOURCE, SCALE, _ROW = range(5)


def branches(couplings: int, n_neighbours: float) -> tuple[Branch, Branch]:
    """The two factors share the couplings: the noise of each is then cut by the other's walkers.

    The left one takes more of them, as it is the cheaper. The best number of walkers grows with
    the neighbours that they must cover, and the optimum is flat.
    """
    if not couplings:
        return Branch(True, 0, 1), Branch(False, 0, 1)
    if couplings == 1:
        return Branch(False, 0, 1), Branch(True, 1, 0.75 * math.sqrt(n_neighbours))
    right, left = couplings // 2, couplings - couplings // 2
    walkers = couplings * (couplings - 1) * math.sqrt(n_neighbours)
    return Branch(False, right, walkers), Branch(True, left, (2 if left == right else 4) * walkers)


class Drawing:
    def __init__(self, job: Job, top_rank: TopRank, n_neighbours: float) -> None:
        self._job, self.top_rank, self._n_neighbours = job, top_rank, n_neighbours
        self.team = job.team

    def pilot_size(self, couplings: int) -> int:
        walkers = sum(branch.walkers for branch in branches(couplings, self._n_neighbours))
        return max(int(2 * PILOT_SAMPLES / walkers), FEWEST_SAMPLES // 2)

    def new_piece(self, couplings: int) -> SeriesTerm:
        """With its first batch."""
        count = self.pilot_size(couplings)
        pilot = self.draws(couplings, Effort(), count, _PILOT, couplings)
        piece = SeriesTerm(fitted(pilot, self.team, self._least_chances(couplings)))
        work = float(self.team.sum(pilot.work))
        self._add(piece, couplings, max(FIRST_BATCH * count / work, 2 * count, FEWEST_SAMPLES))
        return piece

    def add_batch(self, piece: SeriesTerm, couplings: int, work_left: float) -> None:
        work = _batch_work(piece, work_left, self.team.size)
        self._add(
            piece, couplings, max(work * piece.tally.n_samples / piece.work, FEWEST_SAMPLES / 2)
        )

    def draws(self, couplings: int, effort: Effort, count: float, *stream: int) -> Draws:
        """This member's share."""
        first, second = branches(couplings, self._n_neighbours)
        return self.top_rank.sample(first, second, effort, self.share(count), self.seed(*stream))

    def share(self, count: float) -> int:
        return math.ceil(count / self.team.size)

    def seed(self, *stream: int) -> int:
        return int(self._job.rng(*stream, self.team.index).bit_generator.random_raw())

    def _least_chances(self, couplings: int) -> tuple[float, ...]:
        """The pilots of the other terms are too short to fit more than a mean."""
        return () if couplings else LEAST_CHANCES

    def _add(self, piece: SeriesTerm, couplings: int, count: float) -> None:
        draws = self.draws(couplings, piece.effort, count, _BATCH, couplings, piece.tally.n_samples)
        work, *sums = self.team.sum([draws.work, *Tally.of(draws.values).sums])
        piece.tally, piece.work = piece.tally.plus(sums), piece.work + float(work)
        piece.parts = tuple(np.add(piece.parts, self.team.sum(draws.parts)).tolist())
        if draws.plain is not None:
            piece.plain = piece.plain.plus(self.team.sum(Tally.of(draws.plain).sums))


class NestedDrawing(Drawing):
    """For the first term of a correction whose middle rank has this `scale`."""

    top_rank: NestedRank

    def __init__(self, job: Job, top_rank: NestedRank, scale: float) -> None:
        super().__init__(job, top_rank, top_rank.n_reads)
        self.scale, self.reads = scale, max(SHARE_OF_READS * top_rank.n_reads, FEWEST_READS)

    def pilot_size(self, number: int) -> int:
        return max(int(NESTED_PILOT / self.top_rank.work_of(self.reads)), FEWEST_SAMPLES)

    def draws(self, number: int, effort: Effort, count: float, *stream: int) -> Draws:
        arguments = self.scale, self.reads, effort, self.share(count), self.seed(*stream)
        return self.top_rank.sample_nested(*arguments)

    def _least_chances(self, number: int) -> tuple[float, ...]:
        return NESTED_CHANCES


class RowDrawing:
    """For its second term. A sample is one row of the middle rank, with excitors that read it."""

    def __init__(self, job: Job, first: NestedDrawing, term: SeriesTerm, rows: MiddleRows) -> None:
        """The excitors are about as noisy as those of the first `term`, which tells their work."""
        self._job, self._first, self._rows = job, first, rows
        need = term.work * term.tally.variance / (SHARE_OF_ROWS * job.options.target_error) ** 2
        self._first_work = max(need, FIRST_BATCH) / FEWEST_ROWS

    def new_piece(self, number: int) -> SeriesTerm:
        if not self._rows.exist:
            return SeriesTerm.exactly(0.0)
        self._add(piece := SeriesTerm(Effort()), number, FEWEST_ROWS, self._first_work)
        self._add(piece, number, int(FEWEST_ROWS * (NESTED_PILOT / piece.work - 1)))
        return piece

    def add_batch(self, piece: SeriesTerm, number: int, work_left: float) -> None:
        work = _batch_work(piece, work_left, self._job.team.size)
        self._add(piece, number, math.ceil(work * piece.tally.n_samples / piece.work))

    def _add(self, piece: SeriesTerm, number: int, count: int, most_work: float = math.inf) -> None:
        before = piece.tally.n_samples
        samples = [self._sample(most_work, number, before + k) for k in range(count)]
        values, works = np.reshape(samples, (-1, 2)).T
        piece.tally, piece.work = piece.tally.plus(Tally.of(values).sums), piece.work + works.sum()

    def _sample(self, most_work: float, *stream: int) -> tuple[float, float]:
        first, team = self._first, self._job.team
        step = self._rows.draw(self._job.rng(_ROW, *stream))

        def change(count: float, kind: int) -> np.ndarray:
            given = first.scale, first.reads, first.share(count), first.seed(kind, *stream)
            return team.sum(first.top_rank.change_by(step, *given))

        # A pilot tells only how many draws take the work of the row itself.
        pilot, of_row = ROW_PILOT / step.chance, DENSE_WORK * step.work
        of_pilot = change(pilot, _PILOT)[1]
        total, work = change(pilot * min(of_row, most_work) / of_pilot, _BATCH)
        return float(total) / team.size, float(work + of_pilot) + of_row


def _batch_work(piece: SeriesTerm, work_left: float, n_members: int) -> float:
    """A batch that would go far past the target is cut, to no less than a quarter."""
    work = min(max(GROWTH * piece.work, FIRST_BATCH / 2), LARGEST_BATCH * n_members)
    return min(work, max(work_left, work / 4)) if work_left else work
