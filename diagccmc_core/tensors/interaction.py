"""The vertices as tensors."""

from __future__ import annotations

import numpy as np

from ..diagrams.lines import Lines
from ..diagrams.terms import Form
from ..diagrams.vertices import VERTICES, Vertex
from ..problem.hamiltonian import Hamiltonian
from .tensor import Tensor
from .tensors import Tensors

ROWS_AT_ONCE = 128


class Interaction:
    """Every vertex in the working precision, and those of the energy in double precision too."""

    def __init__(self, hamiltonian: Hamiltonian, tensors: Tensors, dtype: type) -> None:
        self._tensors: dict[tuple[Vertex, np.dtype], Tensor] = {}
        lines, repulsion = tensors.lines, _packed_repulsion(hamiltonian, tensors.lines)
        spins, orbitals = lines.spins[:, None], lines.orbitals[:, None]
        fock = np.array(hamiltonian.fock)[spins, orbitals, orbitals.T]
        for vertex in VERTICES:
            layout = tensors.layout(Form.of_vertex(vertex))
            for precision in {dtype, dtype if any(vertex.external) else np.float64}:
                tensor: np.ndarray = np.empty(layout.size, precision)
                self._tensors[vertex, np.dtype(precision)] = Tensor(layout, tensor)
                if len(vertex.creators) == 2:
                    tensors.kernel.fill_vertex(tensor, layout.compiled, *repulsion, vertex.sign)
                else:
                    tensor[:] = vertex.sign * fock[one_body_lines(vertex, tensors)]

    def tensor(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        return self._tensors[vertex, dtype]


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


def packed_bytes(hamiltonian: Hamiltonian) -> float:
    """Of the copy of the integrals from which the vertices are filled."""
    return 8.0 * int((np.bincount(_pair_irreps(hamiltonian).ravel()) ** 2).sum())


def _pair_irreps(hamiltonian: Hamiltonian) -> np.ndarray:
    """Of the pairs p ≥ q, for each set of orbitals."""
    p, q = np.tril_indices(hamiltonian.n_orbitals)
    sets = hamiltonian.irreps[: 1 if hamiltonian.restricted else 2]
    return np.array([each[p] ^ each[q] for each in sets])


def _packed_repulsion(hamiltonian: Hamiltonian, lines: Lines) -> tuple[np.ndarray, ...]:
    """A square matrix over the pairs of each irrep, and where each pair of lines lies in them."""
    n, n_sets = hamiltonian.n_orbitals, 1 if hamiltonian.restricted else 2
    p, q = np.tril_indices(n)
    irreps = _pair_irreps(hamiltonian)
    values = np.empty(int((np.bincount(irreps.ravel()) ** 2).sum()))
    rows, columns = np.zeros((2, n_sets, n, n), np.int64)
    start = 0
    for irrep in np.unique(irreps):
        spins, pairs = np.nonzero(irreps == irrep)
        size, places = len(pairs), np.arange(len(pairs))
        for table, entries in (rows, start + size * places), (columns, places):
            table[spins, p[pairs], q[pairs]] = table[spins, q[pairs], p[pairs]] = entries
        matrix, flat = values[start : start + size**2].reshape(size, size), p[pairs] * n + q[pairs]
        for left, right in ((0, 0), (0, 1), (1, 1))[: 2 * n_sets - 1]:
            bras, kets = places[spins == left], places[spins == right]
            for top in range(0, len(bras) if len(kets) else 0, ROWS_AT_ONCE):
                some = bras[top : top + ROWS_AT_ONCE]
                block = hamiltonian.two_body[left + right][flat[some]].toarray()[:, flat[kets]]
                spans = slice(some[0], some[-1] + 1), slice(kets[0], kets[-1] + 1)
                matrix[spans] = block
                if left != right:
                    matrix[spans[::-1]] = block.T
        start += size**2
    at = lines.spins[:, None] % n_sets, lines.orbitals[:, None], lines.orbitals
    same_spin = lines.spins[:, None] == lines.spins
    return values, np.where(same_spin, rows[at], -1).ravel(), columns[at].ravel()
