"""The diagram space of one problem: what every way of evaluating the residual shares."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from . import kernel
from .amplitudes import Amplitudes, ClusterOperator
from .diagonal import Diagonal, orbital_energies
from .diagrams import DiagramClass, diagram_classes
from .hamiltonian import Hamiltonian
from .lines import Lines
from .vertices import VertexTables


class Space:
    """`equivalent` is the form of the Hamiltonian whose diagrams are sampled, if that differs."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        level: int,
        threads: int = 1,
        spin_flip: bool = False,
        equivalent: Hamiltonian | None = None,
    ) -> None:
        self.level, self.spin_flip = level, spin_flip
        self.lines = Lines(hamiltonian)
        self.kernel = kernel.of_width(self.lines.width)
        self.tables = VertexTables(equivalent or hamiltonian, self.lines)
        self.diagonal = Diagonal(self.tables, orbital_energies(hamiltonian, self.lines))
        self.residual = self.kernel.Residual(threads, spin_flip, 0, 1)

    def classes(self) -> list[DiagramClass]:
        return list(diagram_classes(self.tables.index, self.level))

    def encode(self, diagram_class: DiagramClass) -> tuple[Any, ...]:
        """A diagram class as the kernel takes it."""
        vertex = self.tables.index[diagram_class.vertex]
        return vertex, diagram_class.target_rank, diagram_class.share, diagram_class.excitors

    def no_amplitudes(self) -> ClusterOperator:
        width = self.lines.width
        return [Amplitudes.reference(width)] + [Amplitudes.empty(width)] * self.level

    def unfold(self, stored: Amplitudes) -> Amplitudes:
        """All the amplitudes that the stored ones stand for."""
        return stored.with_twins() if self.spin_flip else stored

    def sum_diagrams(self, classes: Iterable[DiagramClass], amplitudes: ClusterOperator) -> None:
        """Add every diagram of these classes to the residual, one by one."""
        unfolded = [self.unfold(each) for each in amplitudes]
        for each in classes:
            self.kernel.sum_diagrams(self.tables.kernel, self.encode(each), unfolded, self.residual)

    def update(
        self, preconditioner: str, time_step: float, granularities: Iterable[float], seed: int
    ) -> ClusterOperator:
        """Empty the residual into the amplitudes -δτ ω / preconditioner, rounded to Δ."""
        by_rank = self.residual.update(
            self.diagonal.preconditioners[preconditioner], time_step, list(granularities), seed
        )
        return [Amplitudes.reference(self.lines.width), *(Amplitudes(*each) for each in by_rank)]
