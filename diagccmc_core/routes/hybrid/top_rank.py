"""The top rank as the kernel sees it: its diagrams for one excitor, and how excitors are drawn."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...diagrams.diagonal import orbital_energies
from ...equations.equations import Equations
from ...equations.evaluator import Derivatives
from ...equations.perturbative import Feed, StandIn
from ...tensors.costs import VVVV_FORM, Costs
from ...tensors.plan import Node
from ...tensors.tensor import ByRank, Tensor
from ...terms.contractions import NO_LINES, Contraction, Form, Term
from ...terms.vertices import VERTICES, Shape
from . import vvvv
from .effort import Draws, Effort
from .plan import Plan, on_lower_rank, panel_size, transposed

# The kernel's names for a panel's sets of lines.
NOTHING, EXTERNAL, OUTER, INNER = range(4)
OOVV = VERTICES[10]
# Amplitudes above the doubles are laid out for each contraction only up to this many elements.
LARGEST_PANEL = 1 << 22
# Of the mean. An open shell has lines that few doubles hold and large excitors do, and those would
# be rare samples of a huge weight.
LEAST_OCCUPATION = 0.03
# In multiply-adds: to take up an excitor, and to list its neighbours.
EXCITOR_WORK, SPREAD_WORK = 1e4, 6e4


class Weights(NamedTuple):
    """How excitors are drawn."""

    # Powers of a line's change of occupation: its weight in a draw, and in a guess at an amplitude.
    drawing_power: float
    guessing_power: float
    # Of the draws. Products of doubles find the largest excitors, and products of lines the others.
    share_of_doubles: float


# The sharp weights about halve the variance for benzene. An open shell needs the broad ones.
BROAD, SHARP = Weights(0.5, 0.3, 0.5), Weights(0.75, 0.45, 0.3)


class Slots(NamedTuple):
    """Which of a panel's sets of lines make up the tensor's X, and its Y, in this order."""

    x: int = NOTHING
    more_x: int = NOTHING
    y: int = NOTHING
    more_y: int = NOTHING


# The excitor holds an amplitude's open lines, and the sum runs over those that join a vertex.
AS_AMPLITUDES = Slots(x=INNER, more_x=EXTERNAL)
# The excitor holds a vertex's X and the sum runs over its Y, or the other way round.
FORWARDS, BACKWARDS = Slots(x=EXTERNAL, y=INNER), Slots(x=INNER, y=EXTERNAL)


class Branch(NamedTuple):
    """How one factor of a drawn excitor is estimated."""

    is_left: bool
    couplings: int
    walkers: float


class TopRank:
    """For fixed amplitudes `t` below it, and `left` in the place of Λ.

    Excitors are drawn by the doubles of `guide`. They also give a correction with `plain` for Λ.
    """

    _of_closed_shell = SHARP

    def __init__(
        self,
        equations: Equations,
        plan: Plan,
        t: ByRank,
        left: ByRank,
        guide: Tensor,
        plain: ByRank | None = None,
    ) -> None:
        self.equations, self.plan, self.t = equations, plan, list(t)
        self._tensors = tensors = equations.tensors
        self._kernel, self._borrowed = tensors.kernel.hybrid, list[Any]()
        self._amplitudes: dict[tuple[Tensor, Contraction], Any] = {}
        self._vertices: list[tuple[Any, Node]] = []
        self._feeding: dict[Feed, tuple[Any, float]] = {}
        energies = self._by_kind(orbital_energies(equations.hamiltonian, tensors.lines))
        self._lines = self._kernel.Lines(*tensors.strings, plan.rank, energies)
        factors = self._kernel.Factors(self._lines)
        occupations = self._occupations(guide)
        doubles = self._panel(guide, Shape(2, 2), NO_LINES, AS_AMPLITUDES)
        how = self._of_closed_shell if tensors.spin_flip else BROAD
        weights = self._by_kind(occupations**how.drawing_power)
        residual = self._right_sum(factors)  # first, as its intermediates take the most to make
        self._uncoupled = [
            factors,
            self._kernel.Proposal(factors, doubles, weights, how.share_of_doubles),
            *self._left_sums(factors, left, plan.feeds),
            residual,
        ]
        self._plain = self._left_sums(factors, plain, plan.feeds)[1] if plain else None
        self._guesses = self._by_kind(occupations**how.guessing_power)
        self._coupled = self._couplings(self._guesses)
        equations.release()

    @property
    def level(self) -> int:
        return len(self.t) - 1

    def sample(self, first: Branch, second: Branch, effort: Effort, count: int, seed: int) -> Draws:
        branches = self._kernel.Branch(*first), self._kernel.Branch(*second)
        (values, glimpses, sizes, plain, *_), (n_right, n_left, n_spread, _) = (
            self._estimator().sample(*branches, self._kernel.Effort(*effort), count, seed)
        )
        plain, n_sums = (plain, 2) if self._plain else (None, 1)
        work = n_left * (n_sums * self.plan.left_work + EXCITOR_WORK) + n_spread * SPREAD_WORK
        work += n_right * (self.plan.right_work + EXCITOR_WORK) + count * EXCITOR_WORK
        return Draws(values, glimpses, sizes, work, count * EXCITOR_WORK, plain=plain)

    def source(
        self, by_left: bool, batches: Iterable[tuple[int, int]], weight: float
    ) -> Generator[None, None, np.ndarray]:
        """The derivative of the uncoupled term by Λ, which is T's source, or by T, which is Λ's.

        Each batch is a count and a seed, and each sample has this weight. It yields after a batch.
        """
        equations, team, level = self.equations, self._tensors.team, self.level
        total = np.zeros(equations.size(level), np.float32)
        by_rank = equations.by_rank(total, level)
        wanted = [
            (factor, by_rank[each.rank])
            for (tensor, each), factor in self._amplitudes.items()
            if (tensor is not self.t[each.rank]) == by_left
        ]
        dressed = [] if by_left else [each for each in self._vertices if each[1].children]
        for factor, tensor in wanted:
            factor.begin_derivative(tensor.values)
        for panel, _ in dressed:
            panel.begin_derivative(total)  # a panel needs its tensor only at the end
        for count, seed in batches:
            self._estimator().differentiate(count, seed, weight)
            yield
        for factor, tensor in wanted:
            factor.end_derivative(tensor.values)
        total = total.astype(equations.dtype, copy=False)
        by: Derivatives = dict(list(enumerate(equations.by_rank(total, level)))[1:])
        for tensor in by.values():
            _from_both_twins(tensor)
        for panel, node in dressed:
            adjoint = self._tensors.layout(node.form).zeros(np.float32)
            panel.end_derivative(adjoint.values)
            team.add_up(adjoint.values)
            _from_both_twins(adjoint)
            equations.pull_back(node, adjoint.astype(equations.dtype), self.t, {}, by)
        team.add_up(total)
        equations.symmetrize(total, level)
        return total

    def as_middle(self, left: ByRank, stand_in: StandIn) -> Any:
        """For the kernel to make this rank's amplitudes, and what stands for its Λ, on demand."""
        factors, *_, residual = self._uncoupled
        partner = self._keep(self._left_sums(factors, left, stand_in.feeds)[1])
        if product := stand_in.product:
            doubles = self._panel(self.t[2], Shape(2, 2), NO_LINES, AS_AMPLITUDES)
            partner.add(doubles, [self._factor(self.t, product)], self.t[2].form.sign(product), 1)
        kinds = bool(stand_in.feeds), stand_in.has_amplitudes
        # A rank that symmetry leaves empty has no couplings, but its guesses are still asked for.
        guessing = self._coupled[1] or self._keep(
            self._kernel.Couplings(self._lines, self._guesses)
        )
        return self._kernel.MiddleRank(factors, residual, partner, guessing, *kinds)

    def ladder(self) -> Callable[[int, np.ndarray], np.ndarray] | None:
        """The factored vertex with its dressing, on a row whose particles have a given charge."""
        if not self.plan.is_factored:
            return None
        oovv = self.equations.interaction.tensor(OOVV, self.equations.dtype)
        panel = partial(self._panel, external=Shape(0, 2), inner=Shape(2, 0))
        both = (
            panel(self.t[2], slots=AS_AMPLITUDES),
            panel(oovv, slots=Slots(y=EXTERNAL, more_y=INNER)),
        )
        return partial(self._vvvv.applied, *both, self._tensors.threads)

    def _estimator(self) -> Any:
        sums = *self._uncoupled, *self._coupled, self._plain
        return self._kernel.Estimator(*sums, self._tensors.threads)

    def _right_sum(self, factors: Any) -> Any:
        total = self._kernel.Sum(factors)
        for node, steps, probability in self.plan.residual:
            form, outer = node.form, steps[0].lines if len(steps) > 1 else NO_LINES
            if self.plan.is_factored and form == VVVV_FORM:
                vertex, weight = self._vvvv, node.factor
            else:
                tensor, weight = self.equations.operand(node, self.t, None)
                slots = Slots(x=EXTERNAL, y=INNER, more_y=OUTER)
                vertex = self._panel(tensor, form.external, steps[-1].lines, slots, outer)
                self._vertices.append((vertex, node))
            for step in steps:
                weight, form = weight * form.sign(step), form.after(step)
            total.add(vertex, [self._factor(self.t, step) for step in steps], weight, probability)
        return total

    def _left_sums(self, factors: Any, left: ByRank, feeds: list[Feed]) -> tuple[Any, Any]:
        """The cheapest terms, those of Λ two ranks below, and all of them."""
        cheapest, total = (self._kernel.Sum(factors) for _ in range(2))
        for feed in feeds:
            if feed not in self._feeding:
                tensor, weight = self.equations.operand(feed.node, self.t, None)
                vertex = self._panel(tensor, *transposed(feed), BACKWARDS)
                self._vertices.append((vertex, feed.node))
                self._feeding[feed] = vertex, weight * feed.node.form.sign(feed.contraction)
            vertex, weight = self._feeding[feed]
            for each in (cheapest, total) if feed.rank == self.plan.rank - 2 else (total,):
                each.add(vertex, [self._factor(left, on_lower_rank(feed))], weight, 1.0)
        return cheapest, total

    def _couplings(self, guesses: list[list[float]]) -> tuple[Any, Any]:
        """Transposed, and as they are."""
        if not self.plan.couplings:
            return None, None
        backward, forward = (self._kernel.Couplings(self._lines, guesses) for _ in range(2))
        for node in self.plan.couplings:
            tensor, (x, y) = self._beyond_denominators(node), node.form
            forward.add(self._panel(tensor, x, y, FORWARDS))
            backward.add(self._panel(tensor, y, x, BACKWARDS))
        for term in self.plan.chains:
            self._add_chain(term, backward, forward)
        for couplings in (backward, forward) if self.plan.is_factored else ():
            couplings.add(self._vvvv, couplings is backward, self._tensors.threads)
        return backward, forward

    @cached_property
    def _vvvv(self) -> Any:
        """It is bare in a correction, and dressed by the singles as a coupling."""
        singles = self.t[1] if self.plan.couplings else None
        arrays = vvvv.arrays_of(self.equations, singles)
        return self._kernel.Vvvv(self._lines, *self._keep(arrays))

    def _beyond_denominators(self, node: Node) -> Tensor:
        tensor = self.equations.value(node, self.t)
        if node.vertex and len(node.vertex.creators) == 1:
            tensor.values[:] -= self.equations.interaction.tensor(node.vertex, tensor.dtype).values
        return tensor

    def _add_chain(self, term: Term, backward: Any, forward: Any) -> None:
        """The double is a matrix [X, e] and the vertex one [e, Y], where the lines e join them."""
        (double, top), form = term.contractions, Form.of_vertex(term.vertex)
        of_double = partial(self._panel, self.t[2])
        of_vertex = partial(
            self._panel,
            self.equations.interaction.tensor(term.vertex, self.equations.dtype),
        )
        forward.add(
            of_double(double.open, double.lines, AS_AMPLITUDES),
            of_vertex(double.lines, top.lines, Slots(y=INNER, more_y=EXTERNAL)),
            form.sign(double),
        )
        backward.add(
            of_vertex(top.lines, double.lines, Slots(y=EXTERNAL, more_y=INNER)),
            of_double(double.lines, double.open, Slots(x=EXTERNAL, more_x=INNER)),
            form.sign(double),
        )

    def _factor(self, amplitudes: ByRank, contraction: Contraction) -> Any:
        tensor = amplitudes[contraction.rank]
        if (key := (tensor, contraction)) not in self._amplitudes:
            if not is_laid_out(self._tensors.costs, contraction):
                self._amplitudes[key] = self._slices(amplitudes, contraction)
            else:
                self._amplitudes[key] = self._panel(
                    tensor, contraction.open, contraction.lines, AS_AMPLITUDES
                )
        return self._amplitudes[key]

    def _slices(self, amplitudes: ByRank, contraction: Contraction) -> Any:
        tensor = self._keep(amplitudes[contraction.rank].astype(np.float32))
        stored = tensor.layout.compiled, tensor.values
        return self._kernel.Slices(self._lines, *stored, contraction.open, contraction.lines)

    def _panel(
        self,
        tensor: Tensor,
        external: Shape,
        inner: Shape,
        slots: Slots,
        outer: Shape = NO_LINES,
    ) -> Any:
        self.equations.watch()
        if tensor.values.size > LARGEST_PANEL:
            self.equations.release()
        values, layout = tensor.astype(np.float32).values, tensor.layout.compiled
        arguments = external, outer, inner, slots, self._tensors.threads
        return self._keep(self._kernel.Panel(self._lines, layout, values, *arguments))

    def _occupations(self, doubles: Tensor) -> np.ndarray:
        """By line: the squares of the doubles that hold it, over the mean of its kind."""
        tensors, layout = self._tensors, doubles.layout
        lines = tensors.lines
        holes, particles, found = layout.holes, layout.particles, np.zeros(lines.count)
        for slab in layout.slabs():
            squares = doubles.values[slab.span].reshape(len(slab.rows), -1).astype(float) ** 2
            squares *= 1 + slab.has_twins
            np.add.at(found, holes.lines(slab.charge)[slab.rows], squares.sum(axis=1)[:, None])
            np.add.at(
                found, particles.lines(slab.charge) + lines.n_holes, squares.sum(axis=0)[:, None]
            )
        if tensors.spin_flip:
            found += found[np.arange(lines.count) ^ 1]
        kinds = np.split(found, [lines.n_holes])
        return (
            np.concatenate([each / max(each.mean(), 1e-300) for each in kinds]) + LEAST_OCCUPATION
        )

    def _by_kind(self, by_line: np.ndarray) -> list[list[float]]:
        return [each.tolist() for each in np.split(by_line, [self._tensors.lines.n_holes])]

    def _keep(self, borrowed: Any) -> Any:
        self._borrowed.append(borrowed)
        return borrowed


def is_laid_out(costs: Costs, contraction: Contraction) -> bool:
    size = panel_size(costs, Form.of_rank(contraction.rank), contraction.open, contraction.lines)
    return contraction.rank <= 2 or size <= LARGEST_PANEL


def _from_both_twins(derivative: Tensor) -> None:
    """In a closed shell a stored row has received its twin's share too."""
    if derivative.layout.spin_flip:
        derivative.symmetrize()
        derivative.values[derivative.layout.own_twins :] /= 2
