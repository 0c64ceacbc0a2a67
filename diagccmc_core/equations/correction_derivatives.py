"""The derivatives of a perturbative correction at fixed amplitudes: its tiles, run backwards."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..derivatives.pair_density import generalised_fock, per_element, unordered
from ..integrals.packed import Packed
from ..problem.fock import kinds_of
from ..tensors.costs import AMPLITUDES, OPERAND
from ..tensors.interaction import ONE_BODY, by_fock, one_body_density
from ..tensors.plan import factorised
from ..tensors.tensor import ByRank, Tensor
from ..tensors.tensors import Summand
from ..terms.contractions import terms_of
from . import spin_free_triples
from .equations import Equations
from .evaluator import Derivatives, Values
from .perturbative import (
    Feed,
    Shares,
    StandIn,
    add_partner,
    fed_by,
    left_amplitudes,
    lowest_order_plan,
    other_lefts,
    over_minus_d,
    shares_of,
    stand_in,
    tiles,
    top_amplitudes,
)

# In hartree. Orbital energies are kept this far apart, as their differences divide. That moves the
# correction by 1e-10 at most, and leaves about 1e-9 of rounding in the density.
LEAST_SPLITTING = 2e-8


class CorrectionDerivatives:
    """They are complete once `by_tile` has ended. That by the integrals is added to `sums`."""

    def __init__(self, equations: Equations, t: ByRank, variant: str | None, sums: Packed) -> None:
        self._equations, self._t, self._variant, self._sums = equations, t, variant, sums
        self.by_amplitudes = np.zeros(equations.size(len(t) - 1), equations.dtype)
        self._by_t = equations.by_rank(self.by_amplitudes, len(t) - 1)
        self.by_fock = np.zeros_like(equations.hamiltonian.fock)
        self._by_line = np.zeros(equations.tensors.lines.count)  # by what it adds to D
        self.other_formulas: Shares = {}
        has_kernel = spin_free_triples.serves(equations, len(t))
        self.is_spin_free = has_kernel and sums.restricted
        each = spin_free_triples.tiles(equations.hamiltonian) if self.is_spin_free else None
        self.n_tiles = len(each or tiles(equations, len(t)))

    def by_tile(self) -> Iterator[float]:
        """Yields each tile's share of the correction."""
        equations = self._equations
        equations.use_levels(_split(equations))
        for tensor in self._t:  # the least spin contamination would be divided by that splitting
            tensor.symmetrize()
            equations.complete(tensor)
        if self.is_spin_free:
            found = self._by_t, self.by_fock, self._sums
            yield from spin_free_triples.derivatives_by_tile(equations, self._t, *found)
        else:
            yield from self._general()
        self._add_off_diagonal()

    def _general(self) -> Iterator[float]:
        equations, t, rank = self._equations, self._t, len(self._t)
        tensors, kept = equations.tensors, Values()
        right, bare = lowest_order_plan(tensors.costs, rank)
        stand_ins = {r: stand_in(r, self._variant, tensors.costs) for r in range(1, rank)}
        fed = [feed.node.vertex for each in stand_ins.values() for feed in each.feeds]
        by = equations.derivatives(
            [*ONE_BODY, *right.vertices(), *fed, *(x.node.vertex for x in bare)]
        )
        by.update(list(enumerate(self._by_t))[1:])
        left = left_amplitudes(equations, t, self._variant)
        by_left = [each.layout.zeros(each.dtype) for each in left]
        # The intermediates serve every tile, so they are undone only once.
        inner = [x for x in right.children.values() if x.children]
        by.update({x: tensors.layout(x.form).zeros(equations.dtype) for x in inner})
        for tile in tiles(equations, rank):
            # The energy is -ω L / D, so each side over -D is the derivative by the other.
            by_partner = top_amplitudes(equations, tile, t, kept)
            by_residual = Tensor(
                by_partner.layout, np.zeros_like(by_partner.values), by_partner.rows
            )
            add_partner(equations, bare, left, by_residual)
            energy = by_partner.dot(by_residual)
            self._add_by_gaps(by_partner, over_minus_d(equations, by_residual))
            equations.watch()
            equations.pull_back(right, by_residual, t, kept, by)
            self._undo_feeds(bare, by_partner, left, by_left, by)
            del by_partner, by_residual
            yield energy
        for node in inner:
            equations.finish([adjoint := by.pop(node)])
            equations.pull_back(node, adjoint, t, kept, by)
        fed_ranks = {feed.rank: by_left[feed.rank] for feed in bare}
        self.other_formulas = shares_of(other_lefts(equations, t, self._variant), fed_ranks)
        self._undo_stand_ins(stand_ins, left, by_left, by)
        equations.finish(by.values())
        equations.interaction.add_by_integrals(by, self._sums)
        self.by_fock += one_body_density(tensors, by) + self._by_levels()

    def _undo_stand_ins(
        self, stand_ins: dict[int, StandIn], left: ByRank, by_left: ByRank, by: Derivatives
    ) -> None:
        """From the top down, as each rank of what stands for Λ is made from lower ones."""
        equations, t = self._equations, self._t
        for r, (has_amplitudes, feeds, product) in reversed(stand_ins.items()):
            adjoint = by_left[r]
            if has_amplitudes and equations.tensors.team.leads:
                by[r].add(adjoint)
            if product:
                equations.add_product(Summand(product, (adjoint, by[2], t[1])), OPERAND)
                equations.add_product(Summand(product, (adjoint, t[2], by[1])), AMPLITUDES)
            if feeds:
                partner = Tensor(adjoint.layout, left[r].values - has_amplitudes * t[r].values)
                self._add_by_gaps(over_minus_d(equations, adjoint), partner)
                self._undo_feeds(feeds, adjoint, left, by_left, by)

    def _undo_feeds(
        self, feeds: list[Feed], adjoint: Tensor, left: ByRank, by_left: ByRank, by: Derivatives
    ) -> None:
        equations, below = self._equations, self._t[: adjoint.form.external.holes]
        for rank, tensor in fed_by(equations, feeds, below, adjoint).items():
            by_left[rank].add(tensor)
        by_vertex: Derivatives = {x.node.vertex or 0: by[x.node.vertex or 0] for x in feeds}
        for feed in feeds:
            equations.pull_back(feed.plan, left[feed.rank], [*below, adjoint], {}, by_vertex)

    def _add_by_gaps(self, a: Tensor, b: Tensor) -> None:
        """The derivative by each excitor's D is the product of their elements."""
        layout, n_holes = a.layout, self._equations.tensors.lines.n_holes
        by_column: dict[int, np.ndarray] = {}
        for slab in a.slabs():
            products = a.matrix(slab) * b.matrix(slab) * (1 + slab.has_twins)
            holes = layout.holes.lines(slab.charge)[slab.rows]
            np.add.at(self._by_line, holes, products.sum(axis=1)[:, None])
            by_column[slab.charge] = by_column.get(slab.charge, 0) + products.sum(axis=0)
        for charge, sums in by_column.items():
            for particles in layout.particles.lines(charge).T:
                self._by_line += np.bincount(particles + n_holes, sums, len(self._by_line))

    def _by_levels(self) -> np.ndarray:
        tensors = self._equations.tensors
        by_spin = (tensors.lines.charges * self._by_line)[tensors.lines.by_spin]
        if tensors.spin_flip:
            by_spin[:] = by_spin.mean(axis=0)
        return np.array([np.diag(each) for each in by_spin])

    def _add_off_diagonal(self) -> None:
        """Among the occupied orbitals, and among the virtual ones.

        No tile holds both excitors that such an element couples. But a rotation of T, the integrals
        and the Fock matrix together changes nothing, so the other two derivatives give the third.
        """
        equations, hamiltonian = self._equations, self._equations.hamiltonian
        tensors, filled = equations.tensors, hamiltonian.filled
        by = equations.derivatives(ONE_BODY)
        for rank, source in list(enumerate(self._by_t))[1:]:
            terms = (x for x in terms_of(rank, rank) if x.vertex in ONE_BODY[:2])
            equations.pull_back(factorised(terms, rank, tensors.costs), source, self._t, {}, by)
        equations.finish(by.values())
        part = unordered(per_element(Packed(self._sums.pairs, self._sums.values.copy())))
        of_pairs = generalised_fock(equations.interaction.integrals, part) * len(part.pairs.sets)
        if tensors.spin_flip:
            of_pairs[:] = of_pairs.mean(axis=0)
        alike = filled[:, :, None] == filled[:, None, :]
        turning = by_fock(tensors, by) + of_pairs.swapaxes(1, 2)
        turning += 2 * self.by_fock @ np.where(alike, 0, hamiltonian.fock)
        gaps = equations.levels[:, :, None] - equations.levels[:, None, :]
        is_found = alike & (abs(gaps) > LEAST_SPLITTING / 2)
        self.by_fock[is_found] = (turning - turning.swapaxes(1, 2))[is_found] / gaps[is_found] / 2


def _split(equations: Equations) -> np.ndarray:
    """The orbital energies, with no two of one irrep and occupation equal."""
    levels = equations.levels.copy()
    for own, kinds in zip(levels, kinds_of(equations.hamiltonian), strict=True):
        for kind in np.unique(kinds):
            places = np.flatnonzero(kinds == kind)
            places = places[np.argsort(own[places], kind="stable")]
            steps = LEAST_SPLITTING * np.arange(len(places))
            own[places] = np.maximum.accumulate(own[places] - steps) + steps
    return levels
