"""The vertices' nonzero matrix elements, as the sampler holds them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import kernel
from ..integrals.pairs import NEGLIGIBLE
from ..problem.hamiltonian import Hamiltonian
from ..terms.vertices import VERTICES, Vertex
from .fragments import Monopoles
from .lines import Lines

INTEGRALS_PER_CHUNK = 1 << 17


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
