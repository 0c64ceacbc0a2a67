"""The coupled cluster equations of any level: a plan, run forwards or backwards."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..problem.hamiltonian import Hamiltonian
from ..team import Team
from ..tensors.costs import AMPLITUDES, OPERAND, RESULT
from ..tensors.interaction import Interaction
from ..tensors.plan import Node, residual_plan
from ..tensors.tensor import ByRank, Slab, Tensor, largest
from ..tensors.tensors import Summand, Tensors
from ..terms.contractions import NO_LINES, Contraction, Form
from ..terms.vertices import Vertex

Values = dict[Node, Tensor]
# By the amplitudes of a rank, or by a vertex.
Derivatives = dict[int | Vertex, Tensor]
# In multiply-adds. Every member of a team does less than this itself, and sends no message.
LEAST_SHARED_WORK = 3e7
# For each member, about half a second. A watch makes all of them wait for the slowest, while over
# several contractions their shares even out.
WORK_BETWEEN_WATCHES = 1e10
# An amplitude. Less is left over from the iteration: a root that breaks the spin does so by tenths.
SPIN_CONTAMINATION = 1e-3
_OUTER_SINGLE = Contraction(1, NO_LINES)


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
        self.interaction, self.watch = Interaction(hamiltonian, tensors), watch
        self.use_levels(np.einsum("spp->sp", hamiltonian.fock))
        self._unwatched_work = 0.0
        # If all amplitudes are singlets, only the independent rows of a tensor need to be summed.
        self.spin_adapted = False
        self._scratch: np.ndarray = np.empty(0, self.dtype)

    def use_levels(self, levels: np.ndarray) -> None:
        """The orbital energies of the denominators, by spin."""
        self.levels, lines = levels, self.tensors.lines
        by_line = lines.charges * levels[lines.spins, lines.orbitals]
        self._energies = np.split(by_line, [lines.n_holes])
        self._string_energies: dict[tuple[int, int], list[np.ndarray]] = {}

    def plan(self, level: int, rank: int) -> Node:
        return residual_plan(self.tensors.costs, level, rank)

    def size(self, level: int) -> int:
        return sum(self.tensors.of_rank(rank).size for rank in range(1, level + 1))

    def by_rank(self, vector: np.ndarray, level: int) -> list[Tensor]:
        """Views of a vector that holds the ranks from 1 on."""
        layouts = [self.tensors.of_rank(rank) for rank in range(level + 1)]
        edges = pairwise(accumulate((each.size for each in layouts[1:]), initial=0))
        return list(
            map(Tensor, layouts, [np.ones(1, vector.dtype), *(vector[a:b] for a, b in edges)])
        )

    def symmetrize(self, vector: np.ndarray, level: int) -> None:
        for tensor in self.by_rank(vector, level):
            tensor.symmetrize()

    def energy(self, t: ByRank) -> float:
        """The correlation energy, summed in double precision."""
        low = [each.astype(np.float64) for each in t[:3]]
        return float(self.value(self.plan(len(low) - 1, 0), low).values[0])

    def residual(self, t: ByRank, rank: int, out: Tensor) -> None:
        self.value(self.plan(len(t) - 1, rank), t, out=out).symmetrize()

    def value(
        self, node: Node, t: ByRank, kept: Values | None = None, out: Tensor | None = None
    ) -> Tensor:
        """The tensor of a node. `kept` receives those of the nodes below, and supplies them."""
        if out is None:
            layout, no_room = self.tensors.layout(node.form), np.empty(0, t[0].dtype)
            return self._sum(
                node, t, kept, Tensor(layout, np.empty(layout.size, t[0].dtype)), no_room
            )
        self.watch()
        if len(self._scratch) < (size := int(node.scratch(self.tensors.costs))):
            self.release_scratch()
            self._scratch = np.empty(size, self.dtype)
        return self._sum(node, t, kept, out, self._scratch, is_root=True)

    def release_scratch(self) -> None:
        """A residual's intermediates reuse their memory, since fresh pages are slow."""
        self._scratch = np.empty(0, self.dtype)

    def _sum(
        self,
        node: Node,
        t: ByRank,
        kept: Values | None,
        out: Tensor,
        room: np.ndarray,
        is_root: bool = False,
    ) -> Tensor:
        alone = not is_root and node.vvvv is None and self.is_small(node.children.items())
        team, adapts = Team() if alone else self.tensors.team, self.adapts(node.form)
        vertex = (
            self.interaction.tensor(node.vertex, out.dtype) if node.vertex and team.leads else None
        )
        self.tensors.assign(out, vertex, node.factor)
        if node.vvvv is not None:
            self._add_vvvv(node.vvvv, t, out)
        for group in node.groups(self.tensors.costs):
            summands, free = [], room
            for contraction, child in group:
                if not len((amplitudes := t[contraction.rank]).values):
                    continue
                layout = self.tensors.layout(child.form)
                if child.children and kept is None and 0 < layout.size <= len(free):
                    place, free = Tensor(layout, free[: layout.size]), free[layout.size :]
                    operand, factor = self._sum(child, t, None, place, free), 1.0
                else:
                    operand, factor = self.operand(child, t, kept)
                self.watch_if_due(contraction, child)
                summands.append(Summand(contraction, (out, operand, amplitudes), factor))
            if summands:
                self.tensors.contract_all(summands, RESULT, alone, adapts)
        team.add_up(out.values)
        if adapts:
            self.tensors.complete(out)
        return out

    def operand(self, node: Node, t: ByRank, kept: Values | None) -> tuple[Tensor, float]:
        """A node as a tensor and a factor, so that a bare vertex is not copied."""
        if node.vertex and not node.children:
            return self.interaction.tensor(node.vertex, t[0].dtype), node.factor
        if kept is None:
            return self.value(node, t), 1.0
        if node not in kept:
            kept[node] = self.value(node, t, kept)
        return kept[node], 1.0

    def pull_back(
        self, node: Node, adjoint: Tensor, t: ByRank, kept: Values, by: Derivatives
    ) -> None:
        """Add the derivatives of adjoint · node by some ranks of amplitudes, and some vertices.

        The sums are left to `finish`.
        """
        team = self.tensors.team
        if node.vertex in by and team.leads:
            by[node.vertex].values[:] += node.factor * adjoint.values
        if node.vvvv is not None and (1 in by or 2 in by):
            self._pull_back_vvvv(node.vvvv, adjoint, t, by)
        for group in node.groups(self.tensors.costs, AMPLITUDES):
            if (out := by.get(group[0][0].rank)) is None:
                continue
            summands = []
            for contraction, child in group:
                operand, factor = self.operand(child, t, kept)
                self.watch_if_due(contraction, child)
                summands.append(Summand(contraction, (adjoint, operand, out), factor))
            self.tensors.contract_all(summands, AMPLITUDES, False, self.adapts(out.form))
        for contraction, child in node.children.items():
            if not _depends_on(child, by):
                continue
            self.watch_if_due(contraction, child)
            amplitudes = t[contraction.rank]
            if child.vertex and not child.children:
                tensors = adjoint, by[child.vertex], amplitudes
                self.add_product(Summand(contraction, tensors, child.factor), OPERAND)
                continue
            inner = self.tensors.layout(child.form).zeros(adjoint.dtype)
            alone = self.is_small([(contraction, child)])
            self.add_product(Summand(contraction, (adjoint, inner, amplitudes)), OPERAND, alone)
            if not alone:
                team.add_up(inner.values)
            self.complete(inner)
            self.pull_back(child, inner, t, kept, by)

    def add_product(self, summand: Summand, into: int, alone: bool = False) -> None:
        """Only to the rows that `complete` does not derive."""
        self.tensors.contract_all([summand], into, alone, self.adapts(summand.tensors[into].form))

    def derivatives(self, vertices: Iterable[Vertex | None], dtype: Any = None) -> Derivatives:
        """Zeros, for `pull_back` to add to."""
        return {
            each: self.tensors.layout(Form.of_vertex(each)).zeros(dtype or self.dtype)
            for each in dict.fromkeys(vertices)
            if each
        }

    def finish(self, sums: Iterable[Tensor]) -> None:
        """Adds up a team's shares, and derives the rows that are not summed."""
        for tensor in sums:
            self.tensors.team.add_up(tensor.values)
            self.complete(tensor)

    def complete(self, tensor: Tensor) -> None:
        """Its derived rows, if those are not summed."""
        if self.adapts(tensor.form):
            self.tensors.complete(tensor)

    def denominators(self, rank: int, slab: Slab) -> np.ndarray:
        """The Fock energy of each excitor in a slab, as a flat array."""
        return np.add.outer(*self.string_energies(rank, slab)).ravel()

    def string_energies(self, rank: int, slab: Slab) -> tuple[np.ndarray, np.ndarray]:
        """The Fock energies of a slab's rows, and of its columns."""
        if (rank, slab.charge) not in self._string_energies:
            layout = self.tensors.of_rank(rank)
            self._string_energies[rank, slab.charge] = [
                energies[side.lines(slab.charge)].sum(axis=1).astype(self.dtype)
                for side, energies in zip(
                    (layout.holes, layout.particles), self._energies, strict=True
                )
            ]
        holes, particles = self._string_energies[rank, slab.charge]
        return holes[slab.rows], particles

    def adapt_if_singlet(self, t: ByRank) -> None:
        """Imaginary time can lead to a root of no pure spin, which shows in its doubles."""
        self.spin_adapted = self.tensors.spin_flip
        if self.spin_adapted and len(t) > 2:
            self.tensors.complete(singlet := t[2].copy())
            is_singlet = largest(singlet.values - t[2].values) < SPIN_CONTAMINATION
            self.spin_adapted = self.tensors.team.broadcast(is_singlet)
        for tensor in t:
            self.complete(tensor)

    def adapts(self, form: Form) -> bool:
        return self.spin_adapted and self.tensors.costs.is_adapted(form)

    def tau(self, share_of_singles: float, t: ByRank) -> Tensor:
        tau = t[2].copy() if len(t[2].values) else t[2].layout.zeros(t[2].dtype)
        self.tensors.contract(_OUTER_SINGLE, (tau, t[1], t[1]), share_of_singles, alone=True)
        return tau

    def _add_vvvv(self, share_of_singles: float, t: ByRank, out: Tensor) -> None:
        if (tau := self.tau(share_of_singles, t)).values.any():
            self.interaction.add_vvvv(tau, out)

    def _pull_back_vvvv(
        self, share_of_singles: float, adjoint: Tensor, t: ByRank, by: Derivatives
    ) -> None:
        """The vertex is its own transpose."""
        by_tau = adjoint.layout.zeros(adjoint.dtype)
        self.interaction.add_vvvv(adjoint, by_tau)
        if 2 in by:
            by[2].add(by_tau)
        if 1 in by:
            tensors = by_tau, t[1], by[1]
            self.tensors.contract(
                _OUTER_SINGLE, tensors, 2 * share_of_singles, AMPLITUDES, alone=True
            )

    def watch_if_due(self, contraction: Contraction, node: Node) -> None:
        if self.is_small([(contraction, node)]):
            return
        work = sum(self.tensors.costs.work(node.form, contraction))
        self._unwatched_work += work / self.tensors.team.size
        if self._unwatched_work > WORK_BETWEEN_WATCHES:
            self._unwatched_work = 0.0
            self.watch()

    def is_small(self, edges: Iterable[tuple[Contraction, Node]]) -> bool:
        work = (sum(self.tensors.costs.work(node.form, each)) for each, node in edges)
        return sum(work) < LEAST_SHARED_WORK


def _depends_on(node: Node, wanted: Collection[int | Vertex]) -> bool:
    return node.vertex in wanted or any(
        contraction.rank in wanted or child.vertex in wanted for contraction, child in node.edges()
    )
