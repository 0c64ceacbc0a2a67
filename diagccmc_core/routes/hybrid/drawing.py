"""Batches of samples for each term of the series, shared among a team."""

from __future__ import annotations

import math

from ...problem.job import Job
from ...statistics.tally import Tally
from .effort import LEAST_CHANCES, Draws, Effort, fitted
from .nested_rank import NestedRank
from .nested_series import ITS_COUPLING
from .series import SeriesTerm
from .top_rank import Branch, TopRank

# In multiply-adds: a term's first batch, and the largest. Between them a batch is a share of the
# samples so far, so that a run looks at its error only a few dozen times.
FIRST_BATCH, LARGEST_BATCH, GROWTH = 4e8, 2e10, 0.2
FEWEST_SAMPLES, PILOT_SAMPLES = 256, 8192
# Tuned on the molecules that docs/internals/hybrid.md names.
NESTED_PILOT, NESTED_CHANCES = 2e9, (0.35, 0.12, 0.05, 0.02)
SHARE_OF_READS, FEWEST_READS, WALKERS_PER_READ = 0.25, 16, 5.0
_PILOT, _BATCH, SOURCE, SCALE = range(4)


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
        """A batch that would go far past the target is cut, to no less than a quarter."""
        largest = LARGEST_BATCH * self.team.size
        work = min(max(GROWTH * piece.work, FIRST_BATCH / 2), largest)
        work = min(work, max(work_left, work / 4)) if work_left else work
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
        work, squares, *sums = self.team.sum(
            [draws.work, draws.squares, *Tally.of(draws.values).sums]
        )
        piece.tally, piece.work = piece.tally.plus(sums), piece.work + float(work)
        piece.squares += float(squares)
        if draws.plain is not None:
            piece.plain = piece.plain.plus(self.team.sum(Tally.of(draws.plain).sums))


class NestedDrawing(Drawing):
    """For the two terms of a correction whose middle rank has this `scale`."""

    top_rank: NestedRank

    def __init__(self, job: Job, top_rank: NestedRank, scale: float) -> None:
        super().__init__(job, top_rank, top_rank.n_reads)
        self._scale = scale

    def pilot_size(self, number: int) -> int:
        return max(int(NESTED_PILOT / self.top_rank.work_of(*self._sizes(number))), FEWEST_SAMPLES)

    def draws(self, number: int, effort: Effort, count: float, *stream: int) -> Draws:
        arguments = *self._sizes(number), effort, self.share(count), self.seed(*stream)
        return self.top_rank.sample_nested(self._scale, *arguments)

    def _sizes(self, number: int) -> tuple[float, float]:
        """The amplitudes to make for an excitor, and its walkers."""
        reads = max(SHARE_OF_READS * self.top_rank.n_reads, FEWEST_READS)
        return reads, (number == ITS_COUPLING) * WALKERS_PER_READ * reads

    def _least_chances(self, number: int) -> tuple[float, ...]:
        return NESTED_CHANCES
