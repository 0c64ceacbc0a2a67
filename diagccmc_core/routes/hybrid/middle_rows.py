"""One step of the middle rank's equations, in a drawn row: s x₀ becomes x₀ - s W x₀ / D.

By cancellation the step is about a tenth of x₀. A summed row keeps that; walkers would not.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from ...equations.evaluator import Values
from ...equations.perturbative import over_minus_d
from ...problem.method import Method
from ...tensors.costs import CALL, MOVE, Costs
from ...tensors.plan import Node, factorised
from ...tensors.tensor import Rows, Tensor
from ...terms.contractions import Form
from ...terms.vertices import VERTICES
from .plan import Plan, is_ladder
from .top_rank import TopRank

# A row is drawn by this power of its guessed size, plus a share for all alike, which bounds the
# weights. Both only lessen the noise.
POWER, EVEN_SHARE = 0.75, 0.2
LEAST_COUPLING = 0.3  # of the usual one, by which a neighbour is drawn
OOOO = next(each for each in VERTICES if each.creators == each.annihilators == "hh")
OF_PYTHON = 5e7  # its own time for a row, in multiply-adds


class RowStep(NamedTuple):
    change: Tensor  # of one row, over its chance
    holes: list[list[int]]  # of that row, and of its twin
    chance: float
    work: float  # in the dense kernel's multiply-adds


@lru_cache(maxsize=8)
def plans(costs: Costs, rank: int, factored: bool) -> tuple[Node, Node]:
    """For the terms of its residual without this rank, and for those with it that are tensors."""
    terms = Method(rank).terms(rank)
    own = [x for x in terms if x.has_rank(rank) and not (factored and is_ladder(x))]
    others = [x for x in terms if not x.has_rank(rank)]
    return factorised(others, rank, costs), factorised(own, rank, costs, holds_vvvv=not factored)


def elements(costs: Costs, middle: Plan) -> float:
    """The most that are held: the intermediates, and the rows that one row meets."""
    rank, both = middle.rank, plans(costs, middle.rank, middle.is_factored)
    n_holes, size = costs.n_lines.holes, costs.size(Form.of_rank(rank))
    share = min(4 * rank * n_holes / max(comb(n_holes, rank), 1), 1)
    return share * size + sum(plan.intermediates(costs) for plan in both)


class MiddleRows:
    """Every member of a team must draw with the same stream."""

    def __init__(self, middle: TopRank, scale: float) -> None:
        self._equations, self._t = equations, t = middle.equations, middle.t
        self._scale, self._ladder = scale, middle.ladder()
        self._middle = middle  # the ladder borrows its arrays
        self._layout = layout = equations.tensors.of_rank(len(t))
        self._source, self._couplings = plans(equations.tensors.costs, len(t), bool(self._ladder))
        self._kept, self._rows = Values(), layout.slabs(1)
        self.exist = bool(self._rows)  # symmetry may allow the rank above, and not this one
        if not self.exist:
            return
        for node in *self._source.children.values(), *self._couplings.children.values():
            if not self._has_the_rank(node):
                equations.operand(node, t, self._kept)
        equations.release()
        lines = {x.charge: layout.holes.lines(x.charge) for x in layout.slabs()}
        self._holes = np.array([lines[x.charge][x.rows[0]] for x in self._rows])
        # A connected row has about the product of rank - 1 of its pairs' doubles.
        pairs = _pair_norms(t[2], equations.tensors.lines.n_holes)
        links = [pairs[i, j] for i, j in combinations(self._holes.T, 2)]
        sizes = np.prod([*combinations(links, len(t) - 1)], axis=1).sum(axis=0) ** POWER
        self._chances: np.ndarray = sizes / max(sizes.sum(), 1e-300) + EVEN_SHARE / len(self._rows)
        self._chances /= self._chances.sum()
        oooo = equations.interaction.tensor(OOOO, equations.dtype)
        self._hole_ladder = _by_pairs(oooo, equations.tensors.lines.n_holes)

    def draw(self, rng: np.random.Generator) -> RowStep:
        drawn = rng.choice(len(self._rows), p=self._chances)
        both = [(self._holes[drawn] ^ flip).tolist() for flip in range(1 + self._layout.spin_flip)]
        x = self._uncoupled(drawn, *self._neighbours(both, rng))
        out = Rows(self._layout, [self._rows[drawn]]).zeros(x.dtype)
        self._equations.value(self._couplings, [*self._t, x], self._kept, out)
        for node in [each for each in self._kept if self._has_the_rank(each)]:
            del self._kept[node]
        if self._ladder:
            out.values[:] += self._ladder(self._rows[drawn].of_columns, x.values[: out.values.size])
        change = over_minus_d(self._equations, out).values
        change[:] = (x.values[: len(change)] + self._scale * change) / self._chances[drawn]
        return RowStep(out, both, float(self._chances[drawn]), self._work(len(x.slabs())))

    def _neighbours(
        self, both: list[list[int]], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """With their weights: all that differ in one hole, and as many that differ in two."""
        shared = [self._holes[:, :, None] == np.array(each) for each in both]
        differing = np.min([(~each.any(axis=2)).sum(axis=1) for each in shared], axis=0)
        near, sizes = differing == 1, np.zeros(len(differing))
        for holes, same in zip(both, shared, strict=True):
            is_new, is_gone = ~same.any(axis=2), ~same.any(axis=1)
            far = (differing == 2) & (is_new.sum(axis=1) == 2)
            new = self._holes[far][is_new[far]].reshape(-1, 2)
            gone = np.array(holes)[np.nonzero(is_gone[far])[1]].reshape(-1, 2)
            sizes[far] += self._hole_ladder[_pair_number(gone), _pair_number(new)]
        sizes *= np.sqrt(self._chances)
        chances = np.minimum(near + sizes * max(near.sum(), 1) / max(sizes.sum(), 1e-300), 1)
        taken = np.flatnonzero(rng.random(len(chances)) < chances)
        return taken, 1 / chances[taken]

    def _uncoupled(self, drawn: int, others: np.ndarray, weights: np.ndarray) -> Tensor:
        """x₀ in the drawn row, and after it in the others, times their weights."""
        rows = Rows(self._layout, [self._rows[k] for k in (drawn, *others)])
        x = self._equations.value(self._source, self._t, self._kept, rows.zeros(self._t[0].dtype))
        for slab, weight in zip(over_minus_d(self._equations, x).slabs()[1:], weights, strict=True):
            x.values[slab.span] *= weight
        return x

    def _has_the_rank(self, node: Node) -> bool:
        return any(each.rank == len(self._t) for each, _ in node.edges())

    def _work(self, n_rows: int) -> float:
        """A row of x₀ is made, and then read twice as dearly by the three-body couplings."""
        costs, steps = self._equations.tensors.costs, (self._source, self._couplings)
        source, couplings = (
            sum(sum(costs.work(x.form, each)) for each, x in plan.children.items())
            for plan in steps
        )
        whole = [MOVE * costs.size(x.form) + CALL for plan in steps for x in plan.children.values()]
        return (3 * n_rows * source + couplings) / len(self._rows) + sum(whole) + OF_PYTHON


def _pair_number(holes: np.ndarray) -> np.ndarray:
    low, high = np.sort(holes).T
    return np.asarray(high * (high - 1) // 2 + low)


def _by_pairs(oooo: Tensor, n_holes: int) -> np.ndarray:
    """How strongly two pairs of holes couple: |⟨ij||kl⟩|, with a floor for the three-body terms."""
    found, layout = np.zeros((comb(n_holes, 2),) * 2, np.float32), oooo.layout
    holes = layout.lines(np.arange(layout.size))[0]
    for lines in (holes ^ flip for flip in range(1 + layout.spin_flip)):
        found[_pair_number(lines[:, :2]), _pair_number(lines[:, 2:])] = oooo.values
    np.fill_diagonal(found, 0)
    usual = np.sqrt(np.square(found).sum() / max(np.count_nonzero(found), 1))
    return np.hypot(found, LEAST_COUPLING * usual or 1)


def _pair_norms(doubles: Tensor, n_holes: int) -> np.ndarray:
    """Σ t² over the particles, by two holes."""
    found, layout = np.zeros((n_holes, n_holes)), doubles.layout
    for slab in layout.slabs():
        holes = layout.holes.lines(slab.charge)[slab.rows].T
        for i, j in (holes ^ flip for flip in range(1 + layout.spin_flip)):
            found[i, j] = found[j, i] = np.square(doubles.matrix(slab), dtype=float).sum(axis=1)
    return found
