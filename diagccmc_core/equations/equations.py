"""The coupled cluster equations of any level: a plan, run forwards or backwards."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..diagrams.diagonal import orbital_energies
from ..diagrams.terms import Contraction, Form
from ..diagrams.vertices import Vertex
from ..problem.hamiltonian import Hamiltonian
from ..team import Team
from ..tensors.interaction import Interaction
from ..tensors.plan import Node, residual_plan
from ..tensors.tensors import AMPLITUDES, OPERAND, Slab, Tensors

# Tensors indexed by rank. Rank 0 is the reference, and holds one number. An empty one counts as 0.
ByRank = Sequence[np.ndarray]
Values = dict[Node, np.ndarray]
# By the amplitudes of a rank, or by a vertex.
Derivatives = dict[int | Vertex, np.ndarray]
# In multiply-adds. Every member of a team does less than this itself, and sends no message.
LEAST_SHARED_WORK = 3e7
# For each member, about half a second. A watch makes all of them wait for the slowest, while over
# several contractions their shares even out.
WORK_BETWEEN_WATCHES = 1e10


class Equations:
    """`watch` is called before each residual, and during a long one. It may raise, to end them."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        tensors: Tensors,
        dtype: type = np.float64,
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self.hamiltonian, self.tensors = hamiltonian, tensors
        self.dtype: np.dtype = np.dtype(dtype)
        self.interaction, self.watch = Interaction(hamiltonian, tensors, dtype), watch
        lines = tensors.lines
        self._energies = np.split(orbital_energies(hamiltonian, lines), [lines.n_holes])
        self._string_energies: dict[tuple[int, int], list[np.ndarray]] = {}
        self._unwatched_work = 0.0

    def plan(self, level: int, rank: int) -> Node:
        return residual_plan(self.tensors.costs, level, rank)

    def size(self, level: int) -> int:
        return sum(self.tensors.size(Form.of_rank(rank)) for rank in range(1, level + 1))

    def by_rank(self, vector: np.ndarray, level: int) -> list[np.ndarray]:
        """Views of a vector that holds the ranks from 1 on."""
        edges = accumulate(self.tensors.size(Form.of_rank(r)) for r in range(1, level + 1))
        return [np.ones(1, vector.dtype), *(vector[a:b] for a, b in pairwise([0, *edges]))]

    def symmetrize(self, vector: np.ndarray, level: int) -> None:
        for rank, tensor in enumerate(self.by_rank(vector, level)):
            self.tensors.symmetrize(Form.of_rank(rank), tensor)

    def energy(self, t: ByRank) -> float:
        """The correlation energy, summed in double precision."""
        low = [each.astype(np.float64, copy=False) for each in t[:3]]
        return float(self.value(self.plan(len(low) - 1, 0), low)[0])

    def residual(self, t: ByRank, rank: int, out: np.ndarray) -> None:
        self.value(self.plan(len(t) - 1, rank), t, out=out)
        self.tensors.symmetrize(Form.of_rank(rank), out)

    def value(
        self, node: Node, t: ByRank, kept: Values | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The tensor of a node. `kept` receives those of the nodes below, and supplies them."""
        if out is not None:
            self.watch()
        alone = out is None and self._is_small(node.children.items())
        dtype, team = t[0].dtype, Team() if alone else self.tensors.team
        out = np.empty(self.tensors.size(node.form), dtype) if out is None else out
        if node.vertex and team.leads:
            np.multiply(self.interaction.tensor(node.vertex, dtype), node.factor, out=out)
        else:
            out.fill(0)
        for contraction, child in node.children.items():
            if not len(t[contraction.rank]):
                continue
            operand, factor = self.operand(child, t, kept)
            self._watch_if_due(contraction, child)
            arrays = out, operand, t[contraction.rank]
            self.tensors.contract(child.form, contraction, arrays, factor, alone=alone)
        team.add_up(out)
        return out

    def operand(self, node: Node, t: ByRank, kept: Values | None) -> tuple[np.ndarray, float]:
        """A node as a tensor and a factor, so that a bare vertex is not copied."""
        if node.vertex and not node.children:
            return self.interaction.tensor(node.vertex, t[0].dtype), node.factor
        if kept is None:
            return self.value(node, t), 1.0
        if node not in kept:
            kept[node] = self.value(node, t, kept)
        return kept[node], 1.0

    def pull_back(
        self,
        node: Node,
        adjoint: np.ndarray,
        t: ByRank,
        kept: Values,
        by: Derivatives,
    ) -> None:
        """Add the derivatives of adjoint · node by some ranks of amplitudes, and some vertices.

        In a team, the sums are left in shares.
        """
        team = self.tensors.team
        if node.vertex in by and team.leads:
            by[node.vertex] += node.factor * adjoint
        for contraction, child in node.children.items():
            self._watch_if_due(contraction, child)
            if contraction.rank in by:
                operand, factor = self.operand(child, t, kept)
                arrays = adjoint, operand, by[contraction.rank]
                self.tensors.contract(child.form, contraction, arrays, factor, AMPLITUDES)
            if _depends_on(child, by):
                inner = np.empty(self.tensors.size(child.form), adjoint.dtype)
                inner.fill(0)
                arrays = adjoint, inner, t[contraction.rank]
                alone = self._is_small([(contraction, child)])
                self.tensors.contract(child.form, contraction, arrays, into=OPERAND, alone=alone)
                if not alone:
                    team.add_up(inner)
                self.pull_back(child, inner, t, kept, by)

    def denominators(self, rank: int, slab: Slab) -> np.ndarray:
        """The Fock energy of each excitor in a slab, as a flat array."""
        if (rank, slab.charge) not in self._string_energies:
            self._string_energies[rank, slab.charge] = [
                energies[side.lines(slab.charge)].sum(axis=1).astype(self.dtype)
                for side, energies in zip(
                    self.tensors.sides(Form.of_rank(rank)), self._energies, strict=True
                )
            ]
        holes, particles = self._string_energies[rank, slab.charge]
        return np.add.outer(holes[slab.rows], particles).ravel()

    def _watch_if_due(self, contraction: Contraction, node: Node) -> None:
        if self._is_small([(contraction, node)]):
            return
        work = sum(self.tensors.costs.work(node.form, contraction))
        self._unwatched_work += work / self.tensors.team.size
        if self._unwatched_work > WORK_BETWEEN_WATCHES:
            self._unwatched_work = 0.0
            self.watch()

    def _is_small(self, edges: Iterable[tuple[Contraction, Node]]) -> bool:
        work = (sum(self.tensors.costs.work(node.form, each)) for each, node in edges)
        return sum(work) < LEAST_SHARED_WORK


def _depends_on(node: Node, wanted: Collection[int | Vertex]) -> bool:
    return node.vertex in wanted or any(
        contraction.rank in wanted or child.vertex in wanted for contraction, child in node.edges()
    )
