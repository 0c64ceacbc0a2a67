"""The diagram space of one problem: what every way of evaluating the residual shares."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import kernel
from ..problem.hamiltonian import Hamiltonian
from ..team import Team
from ..terms.classes import DiagramClass, diagram_classes
from .amplitudes import Amplitudes, ClusterOperator
from .diagonal import Diagonal
from .fragments import Monopoles
from .lines import Lines
from .vertex_tables import VertexTables


class DiagramSpace:
    """Its diagrams are those of `equivalent` and `monopoles`, if the Hamiltonian was recast.

    In a team, each member stores the amplitudes that it owns, and the first has the reference.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        level: int,
        threads: int = 1,
        spin_flip: bool = False,
        equivalent: Hamiltonian | None = None,
        monopoles: Monopoles | None = None,
        team: Team | None = None,
    ) -> None:
        self.level, self.spin_flip, self.team = level, spin_flip, team or Team()
        self.lines = lines = Lines(hamiltonian)
        self.kernel = kernel.of_width(lines.width)
        self.tables = VertexTables(equivalent or hamiltonian, lines, monopoles)
        self.diagonal = Diagonal(self.tables, hamiltonian)
        self.residual = self.kernel.Residual(threads, spin_flip, self.team.index, self.team.size)
        self._fragments = None
        if monopoles and any(vertex.spectator is not None for vertex in self.tables.index):
            self._fragments = monopoles.fragments[lines.spins, lines.orbitals]
        self.n_pools = (level + 1) * (1 if self._fragments is None else 2)
        self.reference = (Amplitudes.reference if self.team.leads else Amplitudes.empty)(
            lines.width
        )

    def classes(self) -> list[DiagramClass]:
        return list(diagram_classes(self.tables.index, self.level))

    def pools(self, amplitudes: ClusterOperator) -> list[Amplitudes]:
        """Each rank, and then, for the monopole vertices, its excitors that charge a fragment."""
        if self._fragments is None:
            return amplitudes
        charged = []
        for rank, each in enumerate(amplitudes):
            holes, particles = np.hsplit(self._fragments[each.lines(rank)], [rank])
            charged.append(each.select((np.sort(holes) != np.sort(particles)).any(axis=1)))
        return amplitudes + charged

    def encode(self, diagram_class: DiagramClass) -> tuple[Any, ...]:
        """A diagram class as the kernel takes it, with a pool in place of each rank."""
        vertex = diagram_class.vertex
        spectator = (
            0 if vertex.spectator is None or diagram_class.is_death else 1 << vertex.spectator
        )
        excitors = [
            (rank + (self.level + 1 if positions & spectator else 0), positions)
            for rank, positions in diagram_class.excitors
        ]
        return self.tables.index[vertex], diagram_class.target_rank, diagram_class.share, excitors

    def collect(self) -> None:
        """Deliver all that has been spawned to its owners."""
        if self.team.size > 1:
            self.residual.receive(self.team.exchange(*self.residual.take_outgoing()))
        self.residual.collect()

    def no_amplitudes(self) -> ClusterOperator:
        return [self.reference] + [Amplitudes.empty(self.lines.width)] * self.level

    def unfold(self, stored: Amplitudes) -> Amplitudes:
        """All the amplitudes that the stored ones stand for."""
        return stored.with_twins() if self.spin_flip else stored

    def sum_diagrams(self, classes: Iterable[DiagramClass], amplitudes: ClusterOperator) -> None:
        """Add every diagram of these classes to the residual, one by one."""
        unfolded = self.pools([self.unfold(each) for each in amplitudes])
        for each in classes:
            self.kernel.sum_diagrams(self.tables.kernel, self.encode(each), unfolded, self.residual)
        self.collect()

    def update(
        self, preconditioner: str, time_step: float, granularities: Iterable[float], seed: int
    ) -> ClusterOperator:
        """Empty the residual into the amplitudes -δτ ω / preconditioner, rounded to Δ."""
        by_rank = self.residual.update(
            self.diagonal.preconditioners[preconditioner], time_step, list(granularities), seed
        )
        return [self.reference, *(Amplitudes(*each) for each in by_rank)]
