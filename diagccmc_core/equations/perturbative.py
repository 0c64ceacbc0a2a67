"""CC(n-1)(n): what the excitors of rank n add to the energy at the lowest order.

Each adds -L ω / D. Its residual ω and its left partner L are sums of the same diagrams as ever,
in semicanonical orbitals (Kállay and Gauss, J. Chem. Phys. 123, 214105 (2005)).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..integrals.pairs import NEGLIGIBLE
from ..problem.method import Method
from ..tensors.costs import Costs
from ..tensors.plan import Node, factorised, residual_plan
from ..tensors.tensor import ByRank, Rows, Slab, Tensor
from ..terms.contractions import NO_LINES, Contraction, Form, terms_of
from . import spin_free_triples
from .equations import Equations
from .evaluator import Values

# A tile has room for this many elements, or for the rank below if that is larger.
SMALLEST_TILE = 1 << 22
# A Fock energy below this counts as zero.
SMALLEST_GAP = 1e-6
NO_GAP = (
    "the perturbative correction is infinite: an excitation has the Fock energy of the reference. "
    "Choose a method without brackets, or another reference."
)


# A correction by each formula that a run gives. The other keys are those of `other_formulas`.
Shares = dict[str, float]
PLAIN, WITH_LAMBDA = "plain", "lambda"


class Feed(NamedTuple):
    """Terms by which the top rank enters a lower one: this node, contracted with it."""

    rank: int
    contraction: Contraction
    node: Node

    @property
    def plan(self) -> Node:
        return Node(Form.of_rank(self.rank), children={self.contraction: self.node})


class StandIn(NamedTuple):
    """For one rank of Λ: the sum of T, these feeds over -D, and this product of T2 with T1."""

    has_amplitudes: bool
    feeds: list[Feed]
    product: Contraction | None = None


def feeds(rank: int, dressed: bool, costs: Costs) -> list[Feed]:
    """The top rank's contraction comes last. Any other in its terms is with a single."""
    found = []
    for target in range(max(rank - 2, 1), rank):
        terms = [
            term
            for term in terms_of(rank, target)
            if term.contractions and term.contractions[-1].rank == rank
            if dressed or len(term.contractions) == 1
        ]
        root = factorised(terms, target, costs, lambda _, step: (step[0].rank == rank) * len(step))
        found += [Feed(target, *edge) for edge in root.children.items()]
    return found


@lru_cache(maxsize=16)
def lowest_order_plan(costs: Costs, rank: int) -> tuple[Node, list[Feed]]:
    return residual_plan(costs, Method(rank, True), rank), feeds(rank, False, costs)


def tile_size(costs: Costs, rank: int) -> int:
    return int(max(SMALLEST_TILE, costs.size(Form.of_rank(rank - 1))))


def tiles(equations: Equations, rank: int) -> list[list[Slab]]:
    found: list[list[Slab]] = []
    room = tile_size(equations.tensors.costs, rank)
    for slab in equations.tensors.of_rank(rank).slabs():
        if not found or slab.span.stop - found[-1][0].span.start > room:
            found.append([])
        found[-1].append(slab)
    return found


def n_tiles(equations: Equations, rank: int) -> int:
    if spin_free_triples.serves(equations, rank):
        return len(spin_free_triples.tiles(equations.hamiltonian))
    return len(tiles(equations, rank))


def stand_in(rank: int, variant: str | None, costs: Costs) -> StandIn:
    """What stands for Λ. Up to the triples that is T.

    Above them, the disconnected diagrams of Λ are of a lower order than T, and are taken instead.
    Without Brillouin's theorem those of the triples are of T's own order. Variant B adds them, and
    variant A adds T1 T2 (Kállay and Gauss, J. Chem. Phys. 129, 144101 (2008)).
    """
    if rank > 3:
        bare = feeds(rank, False, costs)
        return StandIn(False, [each for each in bare if rank % 2 or each.rank == rank - 2])
    if rank == 3 and variant == "b":
        return StandIn(True, [x for x in feeds(3, False, costs) if not any(x.node.form.external)])
    return StandIn(True, [], Contraction(1, NO_LINES) if rank == 3 and variant == "a" else None)


def left_amplitudes(equations: Equations, t: ByRank, variant: str | None) -> list[Tensor]:
    left = list(t[:3])
    for rank in range(3, len(t)):
        has_amplitudes, bare, product = stand_in(rank, variant, equations.tensors.costs)
        if bare:
            left.append(_first_order(equations, bare, left, rank))
            if has_amplitudes:
                left[rank].add(t[rank])
        elif product:
            left.append(t[rank].copy())
            equations.tensors.contract(product, (left[rank], t[2], t[1]), alone=True)
        else:
            left.append(t[rank] if has_amplitudes else t[rank].layout.zeros(equations.dtype))
    return left


def _first_order(equations: Equations, bare: list[Feed], left: ByRank, rank: int) -> Tensor:
    partner = equations.tensors.of_rank(rank).zeros(equations.dtype)
    add_partner(equations, bare, left, partner)
    return over_minus_d(equations, partner)


def over_minus_d(equations: Equations, tensor: Tensor) -> Tensor:
    """In place."""
    for slab in tensor.slabs():
        _divide(tensor.values[slab.span], -equations.denominators(tensor.form.external.holes, slab))
    return tensor


def _divide(values: np.ndarray, gaps: np.ndarray) -> None:
    """An excitor that nothing couples to may have any Fock energy."""
    if gaps.min() < SMALLEST_GAP and gaps.max() > -SMALLEST_GAP:
        vanishing = abs(gaps) < SMALLEST_GAP
        if abs(values[vanishing]).max(initial=0) > NEGLIGIBLE:
            raise InputError(NO_GAP)
        gaps[vanishing] = np.inf
    values /= gaps


def add_partner(equations: Equations, bare: list[Feed], left: ByRank, out: Tensor) -> None:
    """To zeros: the derivative of left · feeds by the top rank."""
    for feed in bare:
        equations.watch()
        equations.pull_back(feed.plan, left[feed.rank], left, {}, {feed.contraction.rank: out})
    equations.finish([out])


def fed_by(equations: Equations, bare: list[Feed], t: ByRank, top: Tensor) -> dict[int, Tensor]:
    """By rank, what some rows of the top rank add to the lower ones. `t` has all those."""
    fed = {}
    for rank in dict.fromkeys(feed.rank for feed in bare):
        children = {feed.contraction: feed.node for feed in bare if feed.rank == rank}
        out = t[rank].layout.empty(equations.dtype)
        fed[rank] = equations.value(Node(out.form, children=children), [*t, top], out=out)
    return fed


def other_lefts(equations: Equations, t: ByRank, variant: str | None) -> dict[str, ByRank]:
    """What stands for Λ in the formulas that are given beside this one."""
    others = (x for x in Method(len(t), True).other_formulas(variant) if x != variant)
    return {x: left_amplitudes(equations, t, x) if x in "ab" else t[:3] for x in others}


def shares_of(lefts: Mapping[str, ByRank], fed: Mapping[int, Tensor]) -> Shares:
    """`fed` is what the top rank adds to the lower ones, so each formula takes only a dot."""
    return {
        name: sum(left[rank].dot(x) for rank, x in fed.items() if rank < len(left))
        for name, left in lefts.items()
    }


def by_variant(rank: int, variant: str | None, below: float, shares: Shares) -> dict[str, float]:
    """The energies by the names of `other_formulas`, as far as a run has summed them."""
    known = shares | {str(variant): shares[PLAIN]}
    names = Method(rank, True).other_formulas(variant)
    return {name: below + known[x] for x, name in names.items() if x in known}


def correction(equations: Equations, t: ByRank, variant: str | None) -> Shares:
    by_tile = list(corrections_by_tile(equations, t, variant))
    return {name: sum(x[name] for x in by_tile) for name in by_tile[0]} if by_tile else {PLAIN: 0.0}


def corrections_by_tile(
    equations: Equations,
    t: ByRank,
    variant: str | None,
    skipped: int = 0,
    multipliers: ByRank | None = None,
) -> Iterator[Shares]:
    """Some rows of holes at a time, so that the top rank is never held."""
    rank, tensors = len(t), equations.tensors
    if spin_free_triples.serves(equations, rank):
        for each in spin_free_triples.corrections_by_tile(equations, t, skipped, multipliers):
            yield dict(zip((PLAIN, WITH_LAMBDA), each.tolist(), strict=False))
        return
    lefts = {PLAIN: left_amplitudes(equations, t, variant), **other_lefts(equations, t, variant)}
    lefts |= {WITH_LAMBDA: multipliers} if multipliers else {}
    bare, kept = lowest_order_plan(tensors.costs, rank)[1], Values()
    for tile in tiles(equations, rank)[skipped:]:
        yield shares_of(lefts, fed_by(equations, bare, t, top_amplitudes(equations, tile, t, kept)))


def top_amplitudes(equations: Equations, tile: list[Slab], t: ByRank, kept: Values) -> Tensor:
    """-ω / D, in these rows."""
    plan = lowest_order_plan(equations.tensors.costs, len(t))[0]
    out = Rows(equations.tensors.of_rank(len(t)), tile).zeros(equations.dtype)
    return over_minus_d(equations, equations.value(plan, t, kept, out))
