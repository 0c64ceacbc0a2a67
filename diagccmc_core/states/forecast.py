"""The memory of a search for states, known before anything is made."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..diagrams.terms import Form
from ..equations.demand import Demand
from ..tensors.plan import Node, state_plan
from .kind import Kind

# In vectors: the diagonal, a copy of R, a residual, and the blocks of the spin projector.
TEMPORARIES, OF_PROJECTOR = 4, 5
SPARE_STATES = 2  # that are followed in one irrep, besides those wanted
VECTORS_PER_STATE, MOST_VECTORS, SMALL_SUBSPACE = 6, 300, 1 << 26  # the last in bytes


class Forecast:
    def __init__(self, kind: Kind, ground: Demand) -> None:
        self._kind, self._ground = kind, ground
        job = replace(kind.job, hamiltonian=kind.hamiltonian)
        # That of the tensors with R, if those are not the ground state's own.
        self.demand = ground if job.hamiltonian is kind.job.hamiltonian else Demand(job, job.level)
        self._followed = max(map(kind.count, kind.irreps), default=0) + SPARE_STATES
        self.least_room = 2 * self._followed + 2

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
        ranks = range(1, self._kind.level + 1)
        return sum(self.demand.costs.size(Form.of_rank(r, self._kind.lacks)) for r in ranks)

    def _besides(self, size: float) -> float:
        """The states that are found, and the corrections that wait."""
        kind = self._kind
        found = sum(kind.per_irrep) if kind.per_irrep else kind.count(0)
        projector = OF_PROJECTOR * (kind.multiplicity is not None)
        return self._real * size * (found + self._followed + TEMPORARIES + projector)

    @cached_property
    def _fixed(self) -> float:
        kind, ground, costs = self._kind, self._ground, self.demand.costs
        plans = [
            state_plan(costs, ground.level, kind.level, rank, kind.lacks)
            for rank in range(1, kind.level + 1)
        ]
        edges = [edge for plan in plans for edge in plan.edges()]
        kept: list[Node] = [node for each, node in edges if each.is_state and node.children]
        elements = sum(costs.size(node.form) for node in kept)
        elements += max((plan.scratch(costs) for plan in plans), default=0)
        elements += ground.size * kind.job.options.density
        own = 0.0
        if self.demand is not ground:
            own = self.demand.resident - kind.job.hamiltonian.two_body.nbytes
        return (
            ground.resident
            + max(ground.workspace, self.demand.workspace)
            + own
            + self._real * elements
        )
