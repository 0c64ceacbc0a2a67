"""The connected diagrams of (H exp T), enumerated for any truncation level.

The connected terms of a vertex h θ_X ∂_Y are h θ_X Π_m (∂_{Y_m} T), over the ways to split Y
into parts Y_m. There are no symmetry factors.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from .vertices import Shape, Vertex


class Excitor(NamedTuple):
    """An excitor's place in a diagram. Bit k of `positions` joins it to the k-th line of Y."""

    rank: int
    positions: int


@dataclass(frozen=True)
class DiagramClass:
    """All diagrams with one vertex, one split of its lines and one rank for each excitor.

    The leader, an excitor of the highest rank, comes first. A bare vertex is led by the
    reference, an excitor of rank 0.
    """

    vertex: Vertex
    excitors: tuple[Excitor, ...]
    share: float = 1.0  # of each diagram, where several classes hold the same ones

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(excitor.rank for excitor in self.excitors)

    @property
    def target_rank(self) -> int:
        return sum(self.ranks) + self.vertex.excitation_level

    @property
    def is_death(self) -> bool:
        """Whether each diagram leads back to its only excitor."""
        return self.vertex.diagonal and len(self.excitors) == 1

    def led_in_turn(self) -> list[DiagramClass]:
        """The same diagrams, shared equally among the excitors with the best claim to lead.

        Spin-flip symmetry needs a choice of leader that does not depend on the order of lines.
        """
        claims = [
            (rank, positions.bit_count(), shape_of(positions, self.vertex))
            for rank, positions in self.excitors
        ]
        leaders = [m for m, claim in enumerate(claims) if claim == max(claims)]
        orders = [(self.excitors[m], *self.excitors[:m], *self.excitors[m + 1 :]) for m in leaders]
        return [DiagramClass(self.vertex, order, self.share / len(leaders)) for order in orders]


def diagram_classes(vertices: Iterable[Vertex], level: int) -> Iterator[DiagramClass]:
    """Every class that contributes to the energy, or to the residual up to `level`."""
    for vertex in vertices:
        most = level - vertex.excitation_level
        for parts in _set_partitions(sum(vertex.internal)):
            lowest = [max(shape_of(part, vertex)) for part in parts]
            for ranks in product(*(range(rank, level + 1) for rank in lowest)):
                if sum(ranks) <= most:
                    excitors = sorted(map(Excitor, ranks, parts), reverse=True)
                    yield DiagramClass(vertex, tuple(excitors) or (Excitor(0, 0),))


def sign_sequences(vertex: Vertex, ranks: Sequence[int]) -> list[tuple[Shape, ...]]:
    """The ways to share a vertex's internal lines among these excitors, connecting them all."""
    holes, particles = vertex.internal
    choices = [
        [Shape(h, p) for h, p in product(range(min(rank, 2) + 1), repeat=2) if h + p]
        for rank in ranks
    ]
    return [
        shapes
        for shapes in product(*choices)
        if sum(s.holes for s in shapes) == holes and sum(s.particles for s in shapes) == particles
    ]


def shape_of(positions: int, vertex: Vertex) -> Shape:
    particles = (positions >> vertex.internal.holes).bit_count()
    return Shape(positions.bit_count() - particles, particles)


def _set_partitions(n: int) -> Iterator[tuple[int, ...]]:
    """The partitions of n positions, each part as a bit mask."""
    if n == 0:
        yield ()
        return
    last = 1 << (n - 1)
    for parts in _set_partitions(n - 1):
        yield (*parts, last)
        for k, part in enumerate(parts):
            yield (*parts[:k], part | last, *parts[k + 1 :])
