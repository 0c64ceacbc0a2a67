"""The vertices as tensors, each made when it is first asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..integrals.packed import Packed
from ..integrals.pairs import Pairs
from ..problem.hamiltonian import Hamiltonian
from ..terms.contractions import Form
from ..terms.vertices import VERTICES, Vertex
from .costs import VVVV_FORM
from .plan import VVVV
from .tensor import Layout, Strip, Tensor
from .tensors import Tensors

ONE_BODY = [vertex for vertex in VERTICES if len(vertex.creators) == 1]
TWO_BODY = [vertex for vertex in VERTICES if len(vertex.creators) == 2]
# Of the integrals that the strips of a few orbitals are filled from.
STRIP_ELEMENTS = 1 << 22


class Interaction:
    def __init__(self, hamiltonian: Hamiltonian, tensors: Tensors) -> None:
        self._hamiltonian, self._tensors = hamiltonian, tensors
        self.integrals = hamiltonian.indexed()
        self._vertices: dict[tuple[Vertex, np.dtype], Tensor] = {}
        self._ladder: tuple[object, Any] | None = None  # for the doubles that it last met

    def tensor(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        if (vertex, dtype) not in self._vertices:
            self._vertices[vertex, dtype] = self._filled(vertex, dtype)
        return self._vertices[vertex, dtype]

    def release(self) -> None:
        """Those that are larger than the doubles, which are quick to fill again."""
        held = self._vertices.items()
        self._vertices = {key: x for key, x in held if _n_particles(key[0]) < 3}

    def is_in_strips(self, vertex: Vertex | None) -> bool:
        return vertex == VVVV and self._tensors.costs.has_strips

    def strips(self, dtype: np.dtype) -> Iterator[Tensor]:
        """Together they are the vvvv vertex, which is then never held."""
        layout, lines = self._tensors.layout(VVVV_FORM), self._tensors.lines
        pairs = self.pairs[lines.n_holes :, lines.n_holes :]
        kets = np.unique(pairs[pairs >= 0])
        for leading, strips in self._strips_by_orbitals:
            bras = pairs[leading]
            part = self.integrals.part(bras[bras >= 0], kets, self._tensors.threads).through(
                self.pairs
            )
            for strip, size in strips:
                yield self._fill(Tensor(layout, np.empty(size, dtype), strip=strip), VVVV, part)

    def add_vvvv(self, doubles: Tensor, out: Tensor, independent: bool) -> None:
        """The vertex of four particles on these doubles. Each member of a team adds its share.

        If `independent`, the rows of one spin are left to `complete`.
        """
        tensors, key = self._tensors, (doubles.layout, independent)
        if not self._ladder or self._ladder[0] != key:
            self._ladder = key, self._ladder_for(doubles.layout, self.integrals.pairs, independent)
        sharing = tensors.threads, tensors.team.index, tensors.team.size
        self._ladder[1].add(
            self.integrals.compiled(tensors.kernel), doubles.values, out.values, *sharing
        )

    def add_by_integrals(self, derivatives: Mapping[Any, Tensor], sums: Packed) -> None:
        """From the derivatives by the two-body vertices among these, to that by the integrals."""
        places, kernel = sums.part().through(self._by_line(sums.pairs)), self._tensors.kernel
        for vertex in TWO_BODY:
            if by := derivatives.get(vertex):
                kernel.add_by_integrals(
                    sums.values, places, by.layout.compiled, by.values, vertex.sign
                )

    def add_by_vvvv(self, left: Tensor, doubles: Tensor, sums: Packed) -> None:
        """The same for left · `add_vvvv`, with no tensor of that vertex."""
        ladder = self._ladder_for(doubles.layout, sums.pairs, False)
        ladder.add_by_integrals(sums.values, *sums.triangles, left.values, doubles.values)

    def _filled(self, vertex: Vertex, dtype: np.dtype) -> Tensor:
        lines, out = self._tensors.lines, self._tensors.layout(Form.of_vertex(vertex)).empty(dtype)
        if len(vertex.creators) == 1:
            p, q = one_body_lines(vertex, out.layout, lines.n_holes)
            fock = np.array(self._hamiltonian.fock)
            out.values[:] = vertex.sign * fock[lines.spins[p], lines.orbitals[p], lines.orbitals[q]]
            return out
        # Of (ab|cd) and (ad|cb), the pairs with more holes are the fewer, and so are the bras.
        a, c, b, d = list(vertex.creators + vertex.annihilators)
        both = (sorted(x, key=sorted) for x in ([a + b, c + d], [a + d, c + b]))
        bras, kets = (np.concatenate(list(map(self._pairs_of, x))) for x in zip(*both, strict=True))
        part = self.integrals.part(bras, kets, self._tensors.threads)
        return self._fill(out, vertex, part.through(self.pairs))

    def _fill(self, out: Tensor, vertex: Vertex, part: tuple[np.ndarray, ...]) -> Tensor:
        kernel, threads = self._tensors.kernel, self._tensors.threads
        strip = out.strip and out.strip.compiled(kernel)
        if len(out.values):
            kernel.fill_vertex(out.values, out.layout.compiled, strip, part, vertex.sign, threads)
        return out

    @cached_property
    def _strips_by_orbitals(self) -> list[tuple[np.ndarray, list[tuple[Strip, int]]]]:
        """Some particles, and with their sizes the strips whose strings those lead.

        Strings go by their line of the higher charge, so orbitals by falling irrep stay together.
        """
        lines, pairs = self._tensors.lines, self.integrals.pairs
        spins, irreps, orbitals = (
            x[lines.n_holes :] for x in (lines.spins, lines.symmetries // 2, lines.orbitals)
        )
        keys = np.c_[spins * (len(pairs.sets) > 1), -irreps, orbitals]
        places = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        groups = places // orbitals_per_strip(pairs)
        found: list[list[tuple[Strip, int]]] = [[] for _ in range(groups.max(initial=-1) + 1)]
        charges, strings = irreps - 16 * spins, self._tensors.of_rank(2).particles
        for charge in (16 * spin + irrep for spin in (1, 0, -1) for irrep in range(8)):
            first, second = (both := strings.lines(charge)).T
            own = groups[np.where(charges[first] >= charges[second], first, second)]
            edges = [*np.flatnonzero(np.diff(own, prepend=-1)).tolist(), len(own)]
            for start, end in pairwise(edges):
                found[own[start]].append(
                    (Strip(charge, start, end - start), (end - start) * len(both))
                )
        return [(groups == group, strips) for group, strips in enumerate(found) if strips]

    @cached_property
    def pairs(self) -> np.ndarray:
        """The number of the pair for each two lines, or -1 if their spins differ."""
        return self._by_line(self.integrals.pairs)

    def _pairs_of(self, kinds: str) -> np.ndarray:
        """Those of two lines of these kinds, such as "hp"."""
        is_hole = self._tensors.lines.charges < 0
        pairs = self.pairs[np.ix_(*(is_hole == (kind == "h") for kind in kinds))]
        return np.asarray(pairs[pairs >= 0])

    def _by_line(self, pairs: Pairs) -> np.ndarray:
        lines, numbers = self._tensors.lines, np.array([pairs.numbers(spin) for spin in (0, 1)])
        found = numbers[lines.spins[:, None], lines.orbitals[:, None], lines.orbitals]
        return np.where(lines.spins[:, None] == lines.spins, found, -1)

    def _ladder_for(self, doubles: Layout, pairs: Pairs, independent: bool) -> Any:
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
        return self._tensors.kernel.Vvvv(
            doubles.compiled, sets, places.tolist(), keeps, independent
        )


def _n_particles(vertex: Vertex) -> int:
    return (vertex.creators + vertex.annihilators).count("p")


def orbitals_per_strip(pairs: Pairs) -> int:
    of_one = 2 * pairs.n_integrals / max(len(pairs.irreps), 1) * len(pairs.sets[0])
    return max(int(STRIP_ELEMENTS / max(of_one, 1)), 1)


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
        p, q = one_body_lines(vertex, layout, lines.n_holes)
        density[lines.spins[p], lines.orbitals[p], lines.orbitals[q]] = values
        if tensors.spin_flip:
            twins = layout.charge.parity * values
            density[1 - lines.spins[p], lines.orbitals[p], lines.orbitals[q]] = twins
    return density


def one_body_lines(vertex: Vertex, layout: Layout, n_holes: int) -> tuple[np.ndarray, np.ndarray]:
    """The creator and the annihilator of each stored element."""
    holes, particles = layout.lines(np.arange(layout.size))
    # Each side lists X before Y. A hole of Y is a creator, and so is a particle of X.
    first, second = np.hstack([holes, particles + n_holes]).T
    in_order = (vertex.creators, vertex.annihilators) in (("h", "p"), ("p", "p"))
    return (first, second) if in_order else (second, first)
