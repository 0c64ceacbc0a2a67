"""The 13 interaction vertices of the normal-ordered Hamiltonian, and their matrix elements.

With θ for a quasi-particle creator and ∂ for its annihilator, a vertex is h θ_X ∂_Y: X are its
external lines, in ascending order, and Y its internal ones, in descending order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from . import kernel
from .hamiltonian import NEGLIGIBLE, Hamiltonian
from .lines import Lines

Line = TypeVar("Line")
INTEGRALS_PER_CHUNK = 1 << 17


class Shape(NamedTuple):
    holes: int
    particles: int


@dataclass(frozen=True)
class Vertex:
    """A vertex of the paper's table, by the kinds of its creators and annihilators.

    The elements with X = Y, which give death, are kept apart as a `diagonal` vertex.
    """

    number: int
    creators: str
    annihilators: str
    diagonal: bool = False

    @property
    def external(self) -> Shape:
        return Shape(self.annihilators.count("h"), self.creators.count("p"))

    @property
    def internal(self) -> Shape:
        return Shape(self.creators.count("h"), self.annihilators.count("p"))

    @property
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
    Vertex(number, *kinds.split())
    for number, kinds in enumerate(
        ("p p", "h h", "h p", "pp pp", "hh hh", "hp hp", "pp hp")
        + ("hp hh", "hp pp", "hh hp", "hh pp", "p h", "pp hh"),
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

    def __init__(self, hamiltonian: Hamiltonian, lines: Lines) -> None:
        terms = _collect_terms(hamiltonian, lines)
        n_terms = sum(len(chunk[0]) for chunks in terms.values() for chunk in chunks)
        self.kernel = kernel.of_width(lines.width).Vertices(
            lines.n_holes, lines.n_particles, lines.n_codes <= 2 * n_terms
        )
        self.lines = lines
        self.index: dict[Vertex, int] = {}
        self.n_elements: dict[Vertex, int] = {}
        # Python reads only the small vertices that give the energy and death.
        self.elements: dict[Vertex, Elements] = {}
        for vertex in sorted(terms, key=lambda vertex: (vertex.number, vertex.diagonal)):
            elements = _merge(terms.pop(vertex), lines.n_codes)
            if len(elements.values):
                self.index[vertex] = len(self.index)
                self.n_elements[vertex] = len(elements.values)
                self.kernel.add(*elements)
                if vertex.diagonal or not any(vertex.external):
                    self.elements[vertex] = elements


Terms = tuple[np.ndarray, np.ndarray, np.ndarray]  # internal codes, external codes, values
Operators = tuple[list[np.ndarray], list[np.ndarray], np.ndarray]  # creators, annihilators, values


def _collect_terms(hamiltonian: Hamiltonian, lines: Lines) -> dict[Vertex, list[Terms]]:
    terms: dict[Vertex, list[Terms]] = defaultdict(list)
    for creators, annihilators, values in _operators(hamiltonian, lines):
        kinds = sum(3 * (column >= lines.n_holes).view(np.int8) for column in creators)
        kinds += sum((column >= lines.n_holes).view(np.int8) for column in annihilators)
        for vertex in VERTICES:
            if len(vertex.creators) != len(creators):
                continue
            kind = 3 * vertex.creators.count("p") + vertex.annihilators.count("p")
            chosen = np.flatnonzero(kinds == kind)
            sides = vertex.sides([c[chosen] for c in creators], [a[chosen] for a in annihilators])
            external, internal = np.broadcast_arrays(lines.code(*sides[:2]), lines.code(*sides[2:]))
            signed, diagonal = vertex.sign * values[chosen], external == internal
            for part, rows in (vertex, ~diagonal), (replace(vertex, diagonal=True), diagonal):
                if rows.any():
                    terms[part].append((internal[rows], external[rows], signed[rows]))
    return terms


def _operators(hamiltonian: Hamiltonian, lines: Lines) -> Iterator[Operators]:
    """Terms p† q and p† r† s q of the normal-ordered Hamiltonian, with p < r and q < s."""
    line, n = lines.by_spin.astype(np.int16), hamiltonian.n_orbitals
    for spin, fock in enumerate(hamiltonian.fock):
        rows, columns = np.nonzero(fock)
        yield [line[spin][rows]], [line[spin][columns]], fock[rows, columns]
    for (left, right), block in zip(((0, 0), (0, 1), (1, 1)), hamiltonian.two_body, strict=True):
        bounds = np.searchsorted(block.indptr, np.arange(0, block.nnz, INTEGRALS_PER_CHUNK), "right")
        for first, end in zip(bounds - 1, [*(bounds[1:] - 1), n * n], strict=False):
            chunk = block[first:end].tocoo()
            p, q = (line[left][index] for index in np.divmod(chunk.row + int(first), n))
            r, s = (line[right][index] for index in np.divmod(chunk.col, n))
            values = np.where((p > r) != (q > s), -chunk.data, chunk.data)
            if left == right:  # (pq|rs) and (rs|pq) are one term
                kept = np.flatnonzero((p < r) & (q != s))
                p, q, r, s, values = p[kept], q[kept], r[kept], s[kept], values[kept]
            yield [np.minimum(p, r), np.maximum(p, r)], [np.minimum(q, s), np.maximum(q, s)], values


def _merge(chunks: list[Terms], n_codes: int) -> Elements:
    """Groups terms by internal set, and adds each exchange term to its direct one."""
    internal, external, values = (np.concatenate(column) for column in zip(*chunks, strict=True))
    chunks.clear()
    codes = np.unique(internal)
    matrix = sparse.csr_matrix(
        (values, (np.searchsorted(codes, internal), external)), shape=(len(codes), n_codes)
    )
    matrix.data[np.abs(matrix.data) < NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    filled = np.flatnonzero(np.diff(matrix.indptr))
    starts = np.append(matrix.indptr[filled], matrix.nnz).astype(np.int64)
    return Elements(codes[filled], starts, matrix.indices.astype(np.int64), matrix.data)
