"""Walker-less even selection with adaptive importance sampling: the algorithm as published."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from itertools import combinations_with_replacement
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from ....diagrams.amplitudes import ClusterOperator
from ....diagrams.space import DiagramSpace
from ....terms.classes import sign_sequences
from ....terms.vertices import Shape
from ..step_parameters import Parameters
from . import Selection, Watch, draw_seed, nothing, unwatched

FIRST_TIME_STEP = 0.01
# A pairing's importance stays fixed until this many of its diagrams have been seen.
DIAGRAMS_TO_START = 100
TRIALS_PER_STEP = 20_000
MAX_TRIALS = 10 * TRIALS_PER_STEP  # some pairings have no diagram at all
ATTEMPTS_PER_ROUND = 1 << 17

# The columns of the history: the paper's B over the diagrams seen, and the trial attempts made.
COUNT, SUM, MAXIMUM, TRIALS = range(4)


class Pairing(NamedTuple):
    vertex: int
    external: Shape
    sign_sequences: list[tuple[Shape, ...]]


class Combination(NamedTuple):
    ranks: tuple[int, ...]
    pairings: list[Pairing]
    dies: bool


def excitor_combinations(space: DiagramSpace, sampled: Selection) -> list[Combination]:
    """The combinations, each with the vertices that take it to the energy or to a stored rank.

    Leaving out all other pairings is the paper's truncated excitation generation.
    """
    found = []
    for size in range(5):
        for ranks in combinations_with_replacement(range(1, space.level + 1), size):
            pairings = [
                Pairing(index, vertex.external, sequences)
                for vertex, index in space.tables.index.items()
                if not vertex.diagonal and sum(ranks) + vertex.excitation_level <= space.level
                if sampled(ranks, sum(ranks) + vertex.excitation_level)
                if (sequences := sign_sequences(vertex, ranks))
            ]
            # The death of a lone excitor is part of the update, where it is exact.
            dies = size == 2 and sum(ranks) <= space.level and sampled(ranks, sum(ranks))
            if pairings or dies:
                found.append(Combination(ranks, pairings, dies))
    return found


class EvenSampler:
    """Its history has a row for each pairing, and then one for each combination's death."""

    def __init__(self, space: DiagramSpace, sampled: Selection, importance: str) -> None:
        self._space, self._importance = space, importance
        combinations = excitor_combinations(space, sampled)
        self._kernel = space.kernel.EvenSampler(
            space.tables.kernel,
            combinations,
            space.lines.spin_projections.tolist(),
            space.diagonal.death,
            space.residual,
        )
        counts = [Counter(each.ranks) for each in combinations]
        self._eta = np.array([[n[rank] for rank in range(space.level + 1)] for n in counts])
        self._orderings = np.array([prod(map(factorial, n.values())) for n in counts])
        self._n_pairings = np.array([len(each.pairings) for each in combinations], dtype=int)
        self._combination_of = np.repeat(np.arange(len(combinations)), self._n_pairings)
        self.history = np.zeros((len(self._combination_of) + len(combinations), 4))

    def prepare(
        self,
        amplitudes: ClusterOperator,
        parameters: Parameters,
        rng: np.random.Generator,
        meanwhile: Callable[[], None] = nothing,
    ) -> float:
        meanwhile()
        if not len(self.history):  # no vertex has an element
            return parameters.time_step
        self._preconditioner = self._space.diagonal.preconditioners[parameters.preconditioner]
        amplitudes = [self._space.unfold(each).gathered(self._space.team) for each in amplitudes]
        norms = np.array([np.abs(each.values).sum() for each in amplitudes])
        weights = np.prod(norms**self._eta, axis=1) / self._orderings
        is_first = not self.history.any()
        self._bootstrap(amplitudes, weights > 0, rng)

        zeta, alpha = self._probabilities(weights > 0)
        self._kernel.begin(amplitudes, zeta)
        self._granularities = parameters.evaluation_granularities[-1] / alpha
        self._expected_attempts = weights / self._granularities
        if parameters.max_contribution is None:
            return parameters.time_step
        per_diagram = np.append(
            self._granularities[self._combination_of] / zeta, self._granularities
        )
        largest = max((per_diagram * self.history[:, MAXIMUM]).max(), 1e-300)
        longest = min(FIRST_TIME_STEP, parameters.time_step) if is_first else parameters.time_step
        return float(min(longest, parameters.max_contribution / largest))

    def sample(self, rng: np.random.Generator, watch: Watch = unwatched) -> int:
        if not len(self.history):
            return 0
        expected = self._expected_attempts
        watch(expected.sum())
        attempts = self._space.team.broadcast(
            (expected + rng.random(len(expected))).astype(np.int64)
        )
        rounds = 1 + int(attempts.sum()) // ATTEMPTS_PER_ROUND
        for k in range(rounds):
            self._attempt((attempts + k) // rounds, self._granularities, rng)
            watch(expected.sum())
        return int(attempts.sum())

    def _bootstrap(
        self, amplitudes: ClusterOperator, possible: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Make weightless trial attempts on combinations whose pairings are little known."""
        pairings, deaths = np.split(self.history, [len(self._combination_of)])
        unknown = self._by_combination(pairings[:, COUNT] < DIAGRAMS_TO_START) > 0
        trials = TRIALS_PER_STEP * (possible & unknown & (deaths[:, TRIALS] < MAX_TRIALS))
        if trials.any():
            self._kernel.begin(amplitudes, 1.0 / self._n_pairings[self._combination_of])
            self._attempt(trials, np.zeros(len(trials)), rng)
            deaths[:, TRIALS] += trials

    def _probabilities(self, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The paper's ζ by pairing and α by combination."""
        count, total, maximum, _ = self.history.T
        typical = maximum if self._importance == "maximum" else total / np.maximum(count, 1)
        known = (count >= DIAGRAMS_TO_START) & (typical > 0)
        # A middling importance, so that one negligible diagram cannot silence its whole type.
        default = np.sort(typical[known])[known.sum() // 2] if known.any() else 1.0
        n = len(self._combination_of)
        spawn = np.where(known[:n], typical[:n], np.maximum(typical[:n], default))
        totals = self._by_combination(spawn)
        chi = np.where(self._n_pairings > 0, np.maximum(totals, typical[n:]), default)
        return spawn / totals[self._combination_of], chi / chi[possible].max(initial=1e-300)

    def _by_combination(self, by_pairing: np.ndarray) -> np.ndarray:
        return np.bincount(self._combination_of, by_pairing, len(self._n_pairings))

    def _attempt(
        self, attempts: np.ndarray, granularities: np.ndarray, rng: np.random.Generator
    ) -> None:
        if self._space.spin_flip:  # a diagram and its twin then reach the same amplitude
            granularities = granularities / 2
        team = self._space.team
        share = (attempts + team.index) // team.size
        seen = self._kernel.sample(share, granularities, self._preconditioner, draw_seed(rng))
        self._space.collect()
        self.history[:, :MAXIMUM] += team.sum(seen[:, :MAXIMUM])
        self.history[:, MAXIMUM] = np.maximum(
            self.history[:, MAXIMUM], team.maximum(seen[:, MAXIMUM])
        )
