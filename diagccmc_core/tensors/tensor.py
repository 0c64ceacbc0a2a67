"""A packed antisymmetric tensor: its form, where its elements lie, and their values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..diagrams.terms import Form

# NumPy works on this many elements at a time, so that its temporaries stay in the cache.
ELEMENTS_PER_SLAB = 1 << 17


class Slab(NamedTuple):
    """Consecutive rows of one charge."""

    charge: int
    rows: np.ndarray  # their positions among the holes of that charge
    span: slice


class Layout:
    """A row for each set of holes, with a column for each set of particles of the same charge."""

    def __init__(
        self, form: Form, holes: Any, particles: Any, kernel: Any, spin_flip: bool
    ) -> None:
        self.form, self.holes, self.particles = form, holes, particles
        self.compiled = kernel.Layout(holes, particles)
        self.size: int = self.compiled.size
        # The elements of the rows that are stored whole. Any later row also stands for its twin.
        self.own_twins: int = self.compiled.own_twins
        self.spin_flip = spin_flip
        self._slabs: dict[int, list[Slab]] = {}
        self._twins: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def zeros(self, dtype: Any) -> Tensor:
        values = np.empty(self.size, dtype)
        values.fill(0)  # unlike fresh zero pages, these are not faulted in by each thread
        return Tensor(self, values)

    def slabs(self, elements: int = ELEMENTS_PER_SLAB) -> list[Slab]:
        """The whole tensor, in pieces of about this size or of one row."""
        if elements not in self._slabs:
            self._slabs[elements] = list(self._cut(elements))
        return self._slabs[elements]

    def twins(self, charge: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under a spin flip: each row's sign, and each column's new place and sign."""
        if charge not in self._twins:
            self._twins[charge] = self.holes.twins(charge)[1], *self.particles.twins(charge)
        return self._twins[charge]

    def _cut(self, elements: int) -> Iterator[Slab]:
        for block in self.compiled.blocks:
            rows, width = np.array(block.rows), self.particles.size(block.charge)
            height = max(elements // width, 1)
            for top in range(0, len(rows), height):
                some, start = rows[top : top + height], block.offset + top * width
                yield Slab(block.charge, some, slice(start, start + len(some) * width))


@dataclass(frozen=True, eq=False)
class Tensor:
    """Its values are those of the sampler's amplitudes and vertices.

    It may hold only some rows, from element `first` on. With none at all, it counts as 0.
    """

    layout: Layout
    values: np.ndarray
    first: int = 0

    @property
    def form(self) -> Form:
        return self.layout.form

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def copy(self) -> Tensor:
        return Tensor(self.layout, self.values.copy(), self.first)

    def astype(self, dtype: Any) -> Tensor:
        """The same values, if they have that type."""
        return Tensor(self.layout, self.values.astype(dtype, copy=False), self.first)

    def part(self, span: slice) -> Tensor:
        """A view of some whole rows."""
        values = self.values[span.start - self.first : span.stop - self.first]
        return Tensor(self.layout, values, span.start)

    def add(self, other: Tensor) -> None:
        np.add(self.values, other.values, out=self.values)

    def dot(self, other: Tensor) -> float:
        """Over all elements of these rows, stored or not."""
        edge, a, b = max(self.layout.own_twins - self.first, 0), self.values, other.values
        return dot(a[:edge], b[:edge]) + 2 * dot(a[edge:], b[edge:])

    def symmetrize(self) -> None:
        """Rows that are their own twins hold each value twice. Rounding must not part the two."""
        for slab in self.layout.slabs() if self.layout.spin_flip else ():
            if slab.span.start >= self.layout.own_twins:
                return
            block = self.values[slab.span].reshape(len(slab.rows), -1)
            row_signs, columns, signs = self.layout.twins(slab.charge)
            twins = block.take(columns, axis=1)
            twins *= row_signs[slab.rows, None] * signs
            block += twins
            block *= 0.5


# Indexed by rank. Rank 0 is the reference, and holds one number.
ByRank = Sequence[Tensor]


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """In pieces, so that single precision loses no digits in a long sum."""
    pieces = (slice(k, k + ELEMENTS_PER_SLAB) for k in range(0, len(a), ELEMENTS_PER_SLAB))
    return sum(float(a[piece] @ b[piece]) for piece in pieces)


def largest(values: np.ndarray) -> float:
    """The largest magnitude, or NaN, without a copy."""
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))
