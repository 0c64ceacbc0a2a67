"""Packed antisymmetric tensors, blocked by spin and irrep, and their one contraction."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import kernel
from ..diagrams.lines import Lines
from ..diagrams.terms import Contraction, Form
from ..diagrams.vertices import Shape
from ..problem.hamiltonian import Hamiltonian
from ..team import Team
from .costs import Costs

HOLES, PARTICLES = range(2)
# A contraction is a form in three tensors, and any of them can be made from the other two.
RESULT, OPERAND, AMPLITUDES = range(3)
ELEMENTS_PER_SLAB = 1 << 17


class Slab(NamedTuple):
    """Consecutive rows of one charge."""

    charge: int
    rows: np.ndarray  # their positions among the holes of that charge
    span: slice


class Tensors:
    """A tensor is a flat array. Its values are those of the sampler's amplitudes and vertices."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        costs: Costs,
        threads: int = 1,
        team: Team | None = None,
        table_entries: int = 0,
    ) -> None:
        self._table_entries = table_entries
        self.lines = lines = Lines(hamiltonian)
        self.costs, self.threads, self.team = costs, threads, team or Team()
        self.spin_flip, self.kernel = hamiltonian.closed_shell, kernel.dense()
        charges = 8 * (1 - 2 * lines.spins) + lines.symmetries // 2
        self.tables = [
            self.kernel.StringTables(each.tolist(), self.spin_flip)
            for each in np.split(charges, [lines.n_holes])
        ]
        self._made: dict[tuple[Any, ...], Any] = {}

    def side(self, kind: int, external: int, internal: int = 0) -> Any:
        arguments = self.tables[kind], external, internal
        return self._once(self.kernel.Side, kind, external, internal, arguments=arguments)

    def sides(self, form: Form) -> tuple[Any, Any]:
        holes, particles = zip(*form, strict=True)
        return self.side(HOLES, *holes), self.side(PARTICLES, *particles)

    def layout(self, form: Form) -> Any:
        return self._once(self.kernel.Layout, *self.sides(form))

    def size(self, form: Form) -> int:
        return int(self.layout(form).size)

    def contract(
        self,
        form: Form,
        contraction: Contraction,
        arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
        factor: float = 1.0,
        into: int = RESULT,
        first: int = 0,
        alone: bool = False,
    ) -> None:
        """Add to one of (result, operand, amplitudes) the product of the other two.

        That one may hold only some of its rows, from element `first` on. Each member of a team
        adds only its own share, unless `alone`.
        """
        key = form, contraction, into
        if key not in self._made:
            self._made[key] = self._product(*key)
        product, left, right, sign = self._made[key]
        space = self._workspace(arrays[into].dtype, Team() if alone else self.team)
        product.add(space, arrays[into], arrays[left], arrays[right], sign * factor, first)

    def release_workspace(self) -> None:
        kinds = self.kernel.SingleWorkspace, self.kernel.DoubleWorkspace, self.kernel.TableStore
        self._made = {key: made for key, made in self._made.items() if key[0] not in kinds}

    def slabs(self, form: Form, elements: int = ELEMENTS_PER_SLAB) -> list[Slab]:
        """The whole tensor, in pieces of about this size or of one row."""
        key = Slab, form, elements
        if key not in self._made:
            self._made[key] = list(self._slabs(form, elements))
        slabs: list[Slab] = self._made[key]
        return slabs

    def symmetrize(self, form: Form, tensor: np.ndarray) -> None:
        """Rows that are their own twins hold each value twice. Rounding must not part the two."""
        layout, (holes, particles) = self.layout(form), self.sides(form)
        for slab in self.slabs(form) if self.spin_flip else ():
            if slab.span.start >= layout.own_twins:
                return
            block = tensor[slab.span].reshape(len(slab.rows), -1)
            columns, signs = self._once(particles.twins, slab.charge)
            twins = block.take(columns, axis=1)
            twins *= self._once(holes.twins, slab.charge)[1][slab.rows, None] * signs
            block += twins
            block *= 0.5

    def dot(self, form: Form, a: np.ndarray, b: np.ndarray, first: int = 0) -> float:
        """Over all elements, stored or not, of the rows from element `first` on."""
        edge = max(self.layout(form).own_twins - first, 0)
        return dot(a[:edge], b[:edge]) + 2 * dot(a[edge:], b[edge:])

    def _slabs(self, form: Form, elements: int) -> Iterator[Slab]:
        for block in self.layout(form).blocks:
            rows, width = np.array(block.rows), self.sides(form)[PARTICLES].size(block.charge)
            height = max(elements // width, 1)
            for top in range(0, len(rows), height):
                some, start = rows[top : top + height], block.offset + top * width
                yield Slab(block.charge, some, slice(start, start + len(some) * width))

    def unfoldings(self, form: Form, contraction: Contraction) -> tuple[Any, Any, Any]:
        """The result as [M, N], the operand as [M, K] and the amplitudes as [K, N]."""
        result = form.after(contraction)
        m = self.kernel.Index(*self.sides(Form(form.external, result.internal)), 1)
        k, n = self._index(contraction.lines, 1), self._index(contraction.open, -1)
        return (
            self.kernel.Unfolding(self.layout(result), m, n, False),
            self.kernel.Unfolding(self.layout(form), m, k, True),
            self.kernel.Unfolding(self.layout(Form.of_rank(contraction.rank)), k, n, False),
        )

    def _index(self, shape: Shape, direction: int) -> Any:
        sides = self.side(HOLES, shape.holes), self.side(PARTICLES, shape.particles)
        return self.kernel.Index(*sides, direction)

    def _product(
        self, form: Form, contraction: Contraction, into: int
    ) -> tuple[Any, int, int, int]:
        mn, mk, kn = self.unfoldings(form, contraction)
        matrices, left, right = {
            RESULT: ((mn, mk, kn), OPERAND, AMPLITUDES),
            OPERAND: ((mk, mn, kn.transposed()), RESULT, AMPLITUDES),
            AMPLITUDES: ((kn, mk.transposed(), mn), OPERAND, RESULT),
        }[into]
        # The left matrix is unfolded whole, and the right one a tile at a time.
        operand, amplitudes, result = self.costs.unfolded(form, contraction)
        sizes = result, operand, amplitudes
        if sizes[left] > sizes[right]:
            out, a, b = (each.transposed() for each in matrices)
            matrices, left, right = (out, b, a), right, left
        return self.kernel.Product(*matrices), left, right, form.sign(contraction)

    def _workspace(self, dtype: np.dtype, team: Team) -> Any:
        kind = self.kernel.SingleWorkspace if dtype == np.float32 else self.kernel.DoubleWorkspace
        store = self._once(self.kernel.TableStore, self._table_entries)
        return self._once(kind, self.threads, team.index, team.size, store)

    def _once(self, make: Any, *key: Any, arguments: tuple[Any, ...] | None = None) -> Any:
        if (make, *key) not in self._made:
            self._made[(make, *key)] = make(*(arguments or key))
        return self._made[(make, *key)]


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """In pieces, so that single precision loses no digits in a long sum."""
    pieces = (slice(k, k + ELEMENTS_PER_SLAB) for k in range(0, len(a), ELEMENTS_PER_SLAB))
    return sum(float(a[piece] @ b[piece]) for piece in pieces)


def largest(values: np.ndarray) -> float:
    """The largest magnitude, or NaN, without a copy."""
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))
