"""The 13 interaction vertices of the normal-ordered Hamiltonian.

With θ for a quasi-particle creator and ∂ for its annihilator, a vertex is h θ_X ∂_Y: X are its
external lines, in ascending order, and Y its internal ones, in descending order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, TypeVar

Line = TypeVar("Line")


class Shape(NamedTuple):
    holes: int
    particles: int


@dataclass(frozen=True)
class Vertex:
    """A vertex of the paper's table, by the kinds of its creators and annihilators.

    The elements with X = Y, which give death, are kept apart as a `diagonal` vertex. In a
    monopole vertex, `spectator` is the position in Y of the line that only lends its charge.
    """

    number: int
    creators: str
    annihilators: str
    diagonal: bool = False
    spectator: int | None = None

    @cached_property
    def external(self) -> Shape:
        return Shape(self.annihilators.count("h"), self.creators.count("p"))

    @cached_property
    def internal(self) -> Shape:
        return Shape(self.creators.count("h"), self.annihilators.count("p"))

    @cached_property
    def excitation_level(self) -> int:
        return (sum(self.external) - sum(self.internal)) // 2

    @property
    def sign_sequence(self) -> str:
        return "+" * self.internal.particles + "-" * self.internal.holes or "0"

    def sides(
        self, creators: Sequence[Line], annihilators: Sequence[Line]
    ) -> tuple[Sequence[Line], Sequence[Line], Sequence[Line], Sequence[Line]]:
        """Sorts ascending operators into the holes and particles of X, then those of Y."""
        created, annihilated = self.internal.holes, self.external.holes
        return (
            annihilators[:annihilated],
            creators[created:],
            creators[:created],
            annihilators[annihilated:],
        )

    @property
    def sign(self) -> int:
        """The sign that takes p† r† s q, with p < r and q < s, to θ_X ∂_Y."""
        n = len(self.creators)
        x_holes, x_particles, y_holes, y_particles = self.sides(
            range(n), range(2 * n - 1, n - 1, -1)
        )
        order = [*x_holes, *x_particles, *reversed([*y_holes, *y_particles])]
        return -1 if sum(a > b for a, b in combinations(order, 2)) % 2 else 1


VERTICES = tuple(
    Vertex(number, kinds.split()[0], kinds.split()[1])
    for number, kinds in enumerate(
        (
            *("p p", "h h", "h p", "pp pp", "hh hh", "hp hp", "pp hp"),
            *("hp hh", "hp pp", "hh hp", "hh pp", "p h", "pp hh"),
        ),
        start=1,
    )
)
