"""The 13 interaction vertices of the normal-ordered Hamiltonian, and their matrix elements.

With θ for a quasi-particle creator and ∂ for its annihilator, a vertex is h θ_X ∂_Y: X are its
external lines, in ascending order, and Y its internal ones, in descending order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .. import kernel
from ..problem.hamiltonian import Hamiltonian
from ..problem.packed import NEGLIGIBLE
from .fragments import Monopoles
from .lines import Lines

Line = TypeVar("Line")
INTEGRALS_PER_CHUNK = 1 << 17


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


class Elements(NamedTuple):
    """The nonzero elements of a vertex: a sparse matrix with a row for each internal set."""

    internal: np.ndarray  # by row: the code of Y, ascending
    starts: np.ndarray  # by row: its first element
    external: np.ndarray  # by element: the code of X, ascending within a row
    values: np.ndarray


class VertexTables:
    """The vertices that have any element, as the kernel holds them."""

    def __init__(self, hamiltonian: Hamiltonian, lines: Lines, monopoles: Monopoles | None) -> None:
        operators = _operators(hamiltonian, lines)
        terms = _collect_terms(chain(operators, _monopole_operators(monopoles, lines)), lines)
        n_terms = sum(len(chunk[0]) for chunks in terms.values() for chunk in chunks)
        self.kernel = kernel.of_width(lines.width).Vertices(
            lines.n_holes, lines.n_particles, lines.n_codes <= 2 * n_terms
        )
        self.lines = lines
        self.index: dict[Vertex, int] = {}
        self.largest: dict[Vertex, float] = {}
        # Python reads only the small vertices that give the energy and death.
        self.elements: dict[Vertex, Elements] = {}
        for vertex in sorted(terms, key=repr):
            elements = _merge(terms.pop(vertex), lines.n_codes)
            if len(elements.values):
                self.index[vertex] = len(self.index)
                self.largest[vertex] = float(np.abs(elements.values).max())
                self.kernel.add(*elements)
                if vertex.diagonal or not any(vertex.external):
                    self.elements[vertex] = elements


Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # internal codes, external codes, values


class _Operators(NamedTuple):
    """Terms p† q, or p† r† s q with p < r and q < s, by line."""

    creators: list[np.ndarray]
    annihilators: list[np.ndarray]
    values: np.ndarray
    spectators: np.ndarray | None = None


def _collect_terms(operators: Iterable[_Operators], lines: Lines) -> dict[Vertex, list[Terms]]:
    terms: dict[Vertex, list[Terms]] = defaultdict(list)
    for creators, annihilators, values, spectators in operators:
        kinds = np.zeros(len(values), dtype=np.int8)
        for creator, annihilator in zip(creators, annihilators, strict=True):
            kinds += np.int8(3) * (creator >= lines.n_holes) + (annihilator >= lines.n_holes)
        for vertex in VERTICES:
            if len(vertex.creators) != len(creators):
                continue
            kind = 3 * vertex.creators.count("p") + vertex.annihilators.count("p")
            chosen = np.flatnonzero(kinds == kind)
            sides = vertex.sides([c[chosen] for c in creators], [a[chosen] for a in annihilators])
            external, internal = np.broadcast_arrays(lines.code(*sides[:2]), lines.code(*sides[2:]))
            signed, diagonal = vertex.sign * values[chosen], external == internal
            parts = [(vertex, ~diagonal), (replace(vertex, diagonal=True), diagonal)]
            if spectators is not None:
                parts = [
                    (replace(part, spectator=position), rows & (column == spectators[chosen]))
                    for part, rows in parts
                    for position, column in enumerate([*sides[2], *sides[3]])
                ]
            for part, rows in parts:
                if rows.any():
                    terms[part].append((internal[rows], external[rows], signed[rows]))
    return terms


def _ordered(
    p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray, values: np.ndarray
) -> _Operators:
    """The terms (pq|rs) p† r† s q."""
    return _Operators(
        [np.minimum(p, r), np.maximum(p, r)],
        [np.minimum(q, s), np.maximum(q, s)],
        np.where((p > r) != (q > s), -values, values),
    )


def _monopole_operators(monopoles: Monopoles | None, lines: Lines) -> Iterator[_Operators]:
    for (spin, other), field in monopoles.fields.items() if monopoles else ():
        p, q = (lines.by_spin[spin][index] for index in np.divmod(field.row, lines.count // 2))
        k = lines.by_spin[other][field.col]
        yield _ordered(p, q, k, k, field.data)._replace(spectators=k)


def _operators(hamiltonian: Hamiltonian, lines: Lines) -> Iterator[_Operators]:
    """The normal-ordered Hamiltonian, a chunk at a time."""
    line, n = lines.by_spin.astype(np.int16), hamiltonian.n_orbitals
    for spin, fock in enumerate(hamiltonian.fock):
        rows, columns = np.nonzero(fock)
        yield _Operators([line[spin][rows]], [line[spin][columns]], fock[rows, columns])
    for (left, right), block in zip(
        ((0, 0), (0, 1), (1, 1)), hamiltonian.two_body.blocks, strict=True
    ):
        bounds = np.searchsorted(
            block.indptr, np.arange(0, block.nnz, INTEGRALS_PER_CHUNK), "right"
        )
        for first, end in zip(bounds - 1, [*(bounds[1:] - 1), n * n], strict=False):
            chunk = block[first:end].tocoo()
            p, q = (line[left][index] for index in np.divmod(chunk.row + int(first), n))
            r, s = (line[right][index] for index in np.divmod(chunk.col, n))
            values = chunk.data
            if left == right:  # (pq|rs) and (rs|pq) are one term
                kept = np.flatnonzero((p < r) & (q != s))
                p, q, r, s, values = p[kept], q[kept], r[kept], s[kept], values[kept]
            yield _ordered(p, q, r, s, values)


def _merge(chunks: list[Terms], n_codes: int) -> Elements:
    """Groups terms by internal set, and adds each exchange term to its direct one."""
    internal, external, values = (np.concatenate(column) for column in zip(*chunks, strict=True))
    chunks.clear()
    codes = np.unique(internal)
    matrix = sparse.csr_array(
        (values, (np.searchsorted(codes, internal), external)), shape=(len(codes), n_codes)
    )
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    filled = np.flatnonzero(np.diff(matrix.indptr))
    starts = np.append(matrix.indptr[filled], matrix.nnz).astype(np.int64)
    return Elements(codes[filled], starts, matrix.indices.astype(np.int64), matrix.data)
