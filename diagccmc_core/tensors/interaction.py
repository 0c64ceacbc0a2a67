"""The vertices as tensors, each made when it is first asked for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..diagrams.terms import Form
from ..diagrams.vertices import Vertex
from ..problem.hamiltonian import Hamiltonian
from .tensor import Tensor
from .tensors import Tensors


class Interaction:
    def __init__(self, hamiltonian: Hamiltonian, tensors: Tensors) -> None:
        self._hamiltonian, self._tensors = hamiltonian, tensors
        self.packed = hamiltonian.packed()
        self._vertices: dict[tuple[Vertex, np.dtype], Tensor] = {}

    def tensor(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        if (vertex, dtype) not in self._vertices:
            self._vertices[vertex, dtype] = self._filled(vertex, dtype)
        return self._vertices[vertex, dtype]

    def add_vvvv(self, doubles: Tensor, out: Tensor) -> None:
        """The vertex of four particles on these doubles. Each member of a team adds its share."""
        packed, team = self.packed, self._tensors.team
        sharing = self._tensors.threads, team.index, team.size
        self._vvvv.add(packed.values, *packed.triangles, doubles.values, out.values, *sharing)

    def _filled(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        tensors, lines = self._tensors, self._tensors.lines
        layout = tensors.layout(Form.of_vertex(vertex))
        if len(vertex.creators) == 1:
            p, q = one_body_lines(vertex, tensors)
            fock = np.array(self._hamiltonian.fock)[
                lines.spins[p], lines.orbitals[p], lines.orbitals[q]
            ]
            return Tensor(layout, (vertex.sign * fock).astype(dtype))
        numbers = np.array([self.packed.pairs.numbers(spin) for spin in (0, 1)])
        pairs = numbers[lines.spins[:, None], lines.orbitals[:, None], lines.orbitals]
        pairs[lines.spins[:, None] != lines.spins] = -1
        values, integrals = (
            np.empty(layout.size, dtype),
            (self.packed.values, *self.packed.triangles),
        )
        tensors.kernel.fill_vertex(
            values, layout.compiled, *integrals, pairs.ravel(), vertex.sign, tensors.threads
        )
        return Tensor(layout, values)

    @cached_property
    def _vvvv(self) -> Any:
        pairs, lines, firsts = self.packed.pairs, self._tensors.lines, self._hamiltonian.n_occupied
        # Two spins that share their orbitals share the longer list of virtual ones.
        firsts = (min(firsts),) * 2 if self.packed.restricted else firsts
        sets = [
            self._tensors.kernel.Virtuals(
                irreps[first:].tolist(), pairs.numbers(spin)[first:, first:].ravel().tolist()
            )
            for spin, (irreps, first) in enumerate(zip(pairs.sets, firsts, strict=False))
        ]
        places = (lines.orbitals - np.array(firsts)[lines.spins])[lines.n_holes :]
        doubles, keeps = self._tensors.of_rank(2).compiled, self._tensors.keeps_vvvv
        return self._tensors.kernel.Vvvv(doubles, sets, places.tolist(), keeps)


def one_body_lines(vertex: Vertex, tensors: Tensors) -> tuple[np.ndarray, np.ndarray]:
    """The creator and the annihilator of each stored element."""
    layout, found = tensors.layout(Form.of_vertex(vertex)), [np.zeros((0, 2), int)]
    for slab in layout.slabs():
        rows = layout.holes.lines(slab.charge)[slab.rows]
        columns = layout.particles.lines(slab.charge) + tensors.lines.n_holes
        found.append(np.hstack([rows.repeat(len(columns), 0), np.tile(columns, (len(rows), 1))]))
    # Each side lists X before Y. A hole of Y is a creator, and so is a particle of X.
    first, second = np.concatenate(found).T
    in_order = (vertex.creators, vertex.annihilators) in (("h", "p"), ("p", "p"))
    return (first, second) if in_order else (second, first)
