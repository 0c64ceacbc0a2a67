"""Proportional sampling: each diagram is drawn in proportion to its magnitude, and counts ±γ."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..amplitudes import Amplitudes, ClusterOperator
from ..diagonal import SMALLEST_DENOMINATOR
from ..diagrams import DiagramClass
from ..errors import Runaway
from ..parameters import Parameters
from ..space import Space
from . import draw_seed

# Small enough that the outboxes stay in cache, and that Ctrl-C is heard.
DIAGRAMS_PER_ROUND = 1 << 15
# Followers above the doubles are compressed to about this many per stored leader.
FOLLOWERS_PER_LEADER = 0.01
FEWEST_FOLLOWERS = 300


class ProportionalSampler:
    def __init__(self, space: Space, classes: Iterable[DiagramClass]) -> None:
        sampled = [turn for each in classes if not each.is_death for turn in each.led_in_turn()]
        self._space = space
        self._follower_ranks = {rank for each in sampled for rank in each.ranks[1:]}
        self._kernel = space.kernel.ProportionalSampler(
            space.tables.kernel, [space.encode(each) for each in sampled], space.level + 1, space.residual
        )
        self.history = np.zeros(0)

    def prepare(
        self, amplitudes: ClusterOperator, parameters: Parameters, rng: np.random.Generator
    ) -> float:
        followers = [self._followers(amplitudes, rank, rng) for rank in range(len(amplitudes))]
        granularities = parameters.evaluation_granularities
        self._kernel.begin(amplitudes, followers, granularities, draw_seed(rng))
        if parameters.max_contribution is None:
            return parameters.time_step
        smallest = 1.0 if parameters.preconditioner == "identity" else SMALLEST_DENOMINATOR
        return min(parameters.time_step, parameters.max_contribution * smallest / max(granularities))

    def sample(self, rng: np.random.Generator, max_attempts: float = np.inf) -> int:
        finished = False
        while not finished:
            finished = self._kernel.sample(DIAGRAMS_PER_ROUND)
            self._space.residual.collect()
            attempts: int = self._kernel.attempts()
            if attempts > max_attempts:
                raise Runaway("the number of diagrams ran away")
        return attempts

    def _followers(
        self, amplitudes: ClusterOperator, rank: int, rng: np.random.Generator
    ) -> Amplitudes:
        if rank not in self._follower_ranks:
            return Amplitudes.empty(self._space.lines.width)
        followers = amplitudes[rank]
        wanted = FEWEST_FOLLOWERS + FOLLOWERS_PER_LEADER * sum(each.size for each in amplitudes)
        if rank <= 2 or followers.size <= wanted:
            return self._space.unfold(followers)
        # No diagram holds the same triple twice, so rounding each on its own adds no bias.
        granularity = float(np.abs(followers.values).sum()) / wanted
        return self._space.unfold(followers).compressed(granularity, rng)
