"""The vertices as tensors, each made when it is first asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..integrals.packed import Packed, Pairs
from ..problem.hamiltonian import Hamiltonian
from ..terms.contractions import Form
from ..terms.vertices import VERTICES, Vertex
from .tensor import Layout, Tensor
from .tensors import Tensors

ONE_BODY = [vertex for vertex in VERTICES if len(vertex.creators) == 1]
TWO_BODY = [vertex for vertex in VERTICES if len(vertex.creators) == 2]


class Interaction:
    def __init__(self, hamiltonian: Hamiltonian, tensors: Tensors) -> None:
        self._hamiltonian, self._tensors = hamiltonian, tensors
        self.packed = hamiltonian.packed()
        self._vertices: dict[tuple[Vertex, np.dtype], Tensor] = {}
        self._vvvv: tuple[Layout, Any] | None = None  # for the doubles that it last met

    def tensor(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        if (vertex, dtype) not in self._vertices:
            self._vertices[vertex, dtype] = self._filled(vertex, dtype)
        return self._vertices[vertex, dtype]

    def add_vvvv(self, doubles: Tensor, out: Tensor) -> None:
        """The vertex of four particles on these doubles. Each member of a team adds its share."""
        packed, team = self.packed, self._tensors.team
        sharing = self._tensors.threads, team.index, team.size
        if not self._vvvv or self._vvvv[0] is not doubles.layout:
            self._vvvv = doubles.layout, self._vvvv_for(doubles.layout, packed.pairs)
        self._vvvv[1].add(packed.values, *packed.triangles, doubles.values, out.values, *sharing)

    def add_by_integrals(self, derivatives: Mapping[Any, Tensor], sums: Packed) -> None:
        """From the derivatives by the two-body vertices among these, to that by the integrals."""
        pairs, add = self._by_line(sums.pairs), self._tensors.kernel.add_by_integrals
        for vertex in TWO_BODY:
            if by := derivatives.get(vertex):
                add(sums.values, by.layout.compiled, by.values, *sums.triangles, pairs, vertex.sign)

    def add_by_vvvv(self, left: Tensor, doubles: Tensor, sums: Packed) -> None:
        """The same for left · `add_vvvv`, with no tensor of that vertex."""
        ladder = self._vvvv_for(doubles.layout, sums.pairs)
        ladder.add_by_integrals(sums.values, *sums.triangles, left.values, doubles.values)

    def _filled(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        tensors, lines = self._tensors, self._tensors.lines
        layout = tensors.layout(Form.of_vertex(vertex))
        if len(vertex.creators) == 1:
            p, q = _one_body_lines(vertex, layout, lines.n_holes)
            fock = np.array(self._hamiltonian.fock)[
                lines.spins[p], lines.orbitals[p], lines.orbitals[q]
            ]
            return Tensor(layout, (vertex.sign * fock).astype(dtype))
        values, packed = np.empty(layout.size, dtype), self.packed
        integrals = packed.values, *packed.triangles, self._by_line(packed.pairs)
        tensors.kernel.fill_vertex(
            values, layout.compiled, *integrals, vertex.sign, tensors.threads
        )
        return Tensor(layout, values)

    def _by_line(self, pairs: Pairs) -> np.ndarray:
        """The number of the pair for each two lines, or -1 if their spins differ."""
        lines, numbers = self._tensors.lines, np.array([pairs.numbers(spin) for spin in (0, 1)])
        found = numbers[lines.spins[:, None], lines.orbitals[:, None], lines.orbitals]
        return np.where(lines.spins[:, None] == lines.spins, found, -1).ravel()

    def _vvvv_for(self, doubles: Layout, pairs: Pairs) -> Any:
        lines, firsts = self._tensors.lines, self._hamiltonian.n_occupied
        # Two spins that share their orbitals share the longer list of virtual ones.
        firsts = (min(firsts),) * 2 if len(pairs.sets) == 1 else firsts
        sets = [
            self._tensors.kernel.Virtuals(
                irreps[first:].tolist(), pairs.numbers(spin)[first:, first:].ravel().tolist()
            )
            for spin, (irreps, first) in enumerate(zip(pairs.sets, firsts, strict=False))
        ]
        places = (lines.orbitals - np.array(firsts)[lines.spins])[lines.n_holes :]
        keeps = self._tensors.keeps_vvvv
        return self._tensors.kernel.Vvvv(doubles.compiled, sets, places.tolist(), keeps)


def one_body_density(tensors: Tensors, derivatives: Mapping[Any, Tensor]) -> np.ndarray:
    """Every observable is symmetric, and so sees only this part of `by_fock`."""
    density = by_fock(tensors, derivatives)
    return (density + density.swapaxes(1, 2)) / 2


def by_fock(tensors: Tensors, derivatives: Mapping[Any, Tensor]) -> np.ndarray:
    """By spin, over the active orbitals, from the derivatives by the one-body vertices."""
    lines = tensors.lines
    density = np.zeros((2, lines.count // 2, lines.count // 2))
    for vertex in ONE_BODY:
        layout, values = derivatives[vertex].layout, vertex.sign * derivatives[vertex].values
        p, q = _one_body_lines(vertex, layout, lines.n_holes)
        density[lines.spins[p], lines.orbitals[p], lines.orbitals[q]] = values
        if tensors.spin_flip:
            twins = layout.charge.parity * values
            density[1 - lines.spins[p], lines.orbitals[p], lines.orbitals[q]] = twins
    return density


def _one_body_lines(vertex: Vertex, layout: Layout, n_holes: int) -> tuple[np.ndarray, np.ndarray]:
    """The creator and the annihilator of each stored element."""
    holes, particles = layout.lines(np.arange(layout.size))
    # Each side lists X before Y. A hole of Y is a creator, and so is a particle of X.
    first, second = np.hstack([holes, particles + n_holes]).T
    in_order = (vertex.creators, vertex.annihilators) in (("h", "p"), ("p", "p"))
    return (first, second) if in_order else (second, first)
