"""Proportional sampling: each diagram is drawn in proportion to its magnitude, and counts ±γ."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ....diagrams.amplitudes import Amplitudes, ClusterOperator
from ....diagrams.diagonal import SMALLEST_DENOMINATOR
from ....diagrams.space import DiagramSpace
from ....terms.classes import DiagramClass
from ..step_parameters import Parameters
from . import Watch, draw_seed, nothing, unwatched

# Small enough that the outboxes stay in cache, and that Ctrl-C is heard.
DIAGRAMS_PER_ROUND = 1 << 15
# Between processes, the wait at the end of a round costs more than the cache.
DIAGRAMS_PER_EXCHANGE = 1 << 17
# Followers above the doubles are compressed to about this many per stored amplitude.
FOLLOWERS_PER_AMPLITUDE = 0.01
FEWEST_FOLLOWERS = 300
LONGEST_STRIDE = 32


class ProportionalSampler:
    def __init__(self, space: DiagramSpace, classes: Iterable[DiagramClass]) -> None:
        sampled = [turn for each in classes if not each.is_death for turn in each.led_in_turn()]
        self._space = space
        self._follower_ranks = {rank for each in sampled for rank in each.ranks[1:]}
        self._kernel = space.kernel.ProportionalSampler(
            space.tables.kernel,
            [space.encode(each) for each in sampled],
            space.n_pools,
            space.residual,
        )
        # Padding with the reference, of amplitude 1, changes no product.
        self._ranks = np.array([(*each.ranks, 0, 0, 0)[:4] for each in sampled], int).reshape(-1, 4)
        self._target_ranks = np.array([each.target_rank for each in sampled], int)
        self._largest_elements = np.array([space.tables.largest[each.vertex] for each in sampled])
        self.history = np.zeros(0)

    def prepare(
        self,
        amplitudes: ClusterOperator,
        parameters: Parameters,
        rng: np.random.Generator,
        meanwhile: Callable[[], None] = nothing,
    ) -> float:
        space, granularities = self._space, parameters.evaluation_granularities
        n_stored = sum(each.size for each in amplitudes)
        followers = [
            self._followers(each, rank, n_stored, rng) for rank, each in enumerate(amplitudes)
        ]
        self._kernel.begin(
            space.pools(amplitudes),
            space.pools(followers),
            granularities,
            self._strides(amplitudes, granularities),
            draw_seed(rng),
            meanwhile,
        )
        if parameters.max_contribution is None:
            return parameters.time_step
        smallest = 1.0 if parameters.preconditioner == "identity" else SMALLEST_DENOMINATOR
        return min(
            parameters.time_step, parameters.max_contribution * smallest / max(granularities)
        )

    def sample(self, rng: np.random.Generator, watch: Watch = unwatched) -> int:
        budget = DIAGRAMS_PER_EXCHANGE if self._space.team.size > 1 else DIAGRAMS_PER_ROUND
        while True:
            finished = self._kernel.sample(budget)
            self._space.collect()
            busy, attempts = self._space.team.sum([not finished, self._kernel.attempts()])
            watch(attempts)
            if not busy:
                return int(attempts)

    def _followers(
        self, stored: Amplitudes, rank: int, n_stored: int, rng: np.random.Generator
    ) -> Amplitudes:
        space = self._space
        if rank not in self._follower_ranks:
            return Amplitudes.empty(space.lines.width)
        followers = space.unfold(stored)
        wanted = FEWEST_FOLLOWERS / space.team.size + FOLLOWERS_PER_AMPLITUDE * n_stored
        if rank > 2 and followers.size > wanted:
            # No diagram holds the same triple twice, so rounding each on its own adds no bias.
            followers = followers.compressed(float(np.abs(followers.values).sum()) / wanted, rng)
        return followers.gathered(space.team)

    def _strides(self, amplitudes: ClusterOperator, granularities: tuple[float, ...]) -> np.ndarray:
        """How far to thin the table of each class.

        Classes with singles are most of the classes and little of the weight. They are thinned
        as far as leaves their largest diagram well below γ, so that they add little noise.
        """
        largest = np.array([np.abs(each.values).max(initial=1e-30) for each in amplitudes])
        largest[0] = 1
        bounds = 4 * self._largest_elements * largest[self._ranks].prod(axis=1)
        strides = np.clip(np.array(granularities)[self._target_ranks] / bounds, 1, LONGEST_STRIDE)
        return np.where((self._ranks == 1).any(axis=1), strides, 1).astype(np.int64)
