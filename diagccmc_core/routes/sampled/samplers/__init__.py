"""Samplers choose diagrams and spawn them into the residual. They do nothing else."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ....diagrams.amplitudes import ClusterOperator
from ..step_parameters import Parameters

# Called between the rounds of a step with the attempts made or planned. It may raise, to end it.
Watch = Callable[[float], None]


def unwatched(attempts: float) -> None:
    pass


def nothing() -> None:
    pass


class Sampler(Protocol):
    # What the sampler has learnt so far. It is part of the state of a run.
    history: np.ndarray

    def prepare(
        self,
        amplitudes: ClusterOperator,
        parameters: Parameters,
        rng: np.random.Generator,
        meanwhile: Callable[[], None] = nothing,
    ) -> float:
        """Set up the distributions for one step, and return its time step.

        `meanwhile` is work that keeps one thread busy, and that the others need not wait for.
        """

    def sample(self, rng: np.random.Generator, watch: Watch) -> int:
        """Spawn the step's diagrams and return their number."""


# Whether to sample the diagrams that take excitors of these ranks to this target rank.
Selection = Callable[[Sequence[int], int], bool]


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for the kernel's own streams."""
    return int(rng.bit_generator.random_raw())
