"""The memory of a search for states, known before anything is made."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..equations.demand import Demand
from ..tensors.plan import Node, state_plan
from ..terms.contractions import Form
from .corrector import MOST_STEPS
from .davidson import LEAST_FREE
from .kind import Kind

# In vectors: the diagonal, a copy of R or a new vector, and the blocks of the spin projector.
TEMPORARIES, OF_PROJECTOR = 2, 5
SPARE_STATES = 2  # that are followed in one irrep, besides those wanted
VECTORS_PER_STATE, MOST_VECTORS, SMALL_SUBSPACE = 6, 300, 1 << 26  # the last in bytes


class Forecast:
    def __init__(self, kind: Kind, ground: Demand) -> None:
        self._kind, self._ground = kind, ground
        job = replace(kind.job, given=kind.hamiltonian)
        # That of the tensors with R, if those are not the ground state's own.
        self.demand = ground if job.hamiltonian is kind.job.hamiltonian else Demand(job, job.level)
        most = max(map(kind.count, kind.irreps), default=0)
        usual = most if kind.per_irrep else min(math.ceil(2 * most / len(kind.irreps)), most)
        self._followed = usual + SPARE_STATES
        # All states fit even if they fall in one irrep, but then converge slowly.
        self.least_room = max(most + SPARE_STATES, 2 * usual) + LEAST_FREE
        ground.least_later = lambda: self.memory(self.least_room)

    def room(self, size: float) -> int:
        """How many vectors of this size the subspace takes."""
        each = 2 * self._real * max(size, 1)
        wanted = max(VECTORS_PER_STATE * self._followed, min(SMALL_SUBSPACE / each, MOST_VECTORS))
        free = (self._kind.job.options.memory or math.inf) - self._fixed - self._besides(size)
        return max(int(min(wanted, free / each)), self.least_room)

    def memory(self, room: int | None = None) -> float:
        """In bytes, at the job's own level."""
        if self._ground.is_hopeless:
            return self._ground.memory()
        room = min(room or self.room(self._size), max(int(self._size), self.least_room))
        return self._fixed + self._besides(self._size) + 2 * self._real * room * self._size

    @property
    def _real(self) -> int:
        return np.dtype(self._ground.dtype).itemsize

    @cached_property
    def _size(self) -> float:
        return self._size_at(self._kind.level)

    def _size_at(self, level: int) -> float:
        forms = (Form.of_rank(rank, self._kind.lacks) for rank in range(1, level + 1))
        return sum(map(self.demand.costs.size, forms))

    def _besides(self, size: float) -> float:
        """The states that are found, and the temporaries."""
        kind = self._kind
        found = sum(kind.per_irrep) if kind.per_irrep else kind.count(0)
        projector = OF_PROJECTOR * (kind.multiplicity is not None)
        return self._real * size * (found + TEMPORARIES + projector)

    @property
    def _fixed(self) -> float:
        """In the ground state's precision, which a hard case turns to double."""
        ground, own = self._ground, 0.0
        if self.demand is not ground:
            if self.demand.dtype is not ground.dtype:
                self.demand.use(ground.dtype)
            own = self.demand.resident - self._kind.job.hamiltonian.two_body.nbytes
        workspace = max(ground.workspace, self.demand.workspace)
        return ground.resident + workspace + own + self._real * self._fixed_elements

    @cached_property
    def _fixed_elements(self) -> float:
        kind, ground, costs = self._kind, self._ground, self.demand.costs
        plans = [
            state_plan(costs, min(ground.level, level), level, rank, kind.lacks)
            for level in range(max(kind.level - 1, min(kind.level, 2)), kind.level + 1)
            for rank in range(1, level + 1)
        ]
        edges = [edge for plan in plans for edge in plan.edges()]
        kept: list[Node] = [node for each, node in edges if each.is_state and node.children]
        elements = sum(costs.size(node.form) for node in kept)
        elements += max((plan.scratch(costs) for plan in plans), default=0)
        elements += ground.size * kind.job.options.density
        # The corrector's vectors, and the states of the level below.
        return elements + self._size_at(kind.level - 1) * (2 * MOST_STEPS + 4 * self.least_room)
