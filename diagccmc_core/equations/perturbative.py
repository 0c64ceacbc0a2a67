"""CC(n-1)(n): what the excitors of rank n add to the energy at the lowest order.

Each adds -L ω / D. Its residual ω and its left partner L are sums of the same diagrams as ever,
in semicanonical orbitals (Kállay and Gauss, J. Chem. Phys. 123, 214105 (2005)).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..diagrams.terms import NO_LINES, Contraction, Form, Term, terms_of
from ..errors import InputError
from ..problem.packed import NEGLIGIBLE
from ..tensors.costs import AMPLITUDES, Costs
from ..tensors.plan import Node, factorised
from ..tensors.tensor import ByRank, Slab, Tensor
from . import spin_free_triples
from .equations import Equations, Values

# A tile has room for this many elements, or for the rank below if that is larger.
SMALLEST_TILE = 1 << 22
# A Fock energy below this counts as zero.
SMALLEST_GAP = 1e-6
NO_GAP = (
    "the perturbative correction is infinite: an excitation has the Fock energy of the reference. "
    "Choose a method without brackets, or another reference."
)


class Feed(NamedTuple):
    """Terms by which the top rank enters a lower one: this node, contracted with it."""

    rank: int
    contraction: Contraction
    node: Node


class StandIn(NamedTuple):
    """For one rank of Λ: the sum of T, these feeds over -D, and this product of T2 with T1."""

    has_amplitudes: bool
    feeds: list[Feed]
    product: Contraction | None = None


def lowest_order_terms(rank: int) -> list[Term]:
    """Those in which each line of a two-body vertex has an excitor of its own, but no single."""
    return [
        term
        for term in terms_of(rank, rank)
        if len(term.vertex.creators) == 2
        and all(1 < each.rank < rank and sum(each.lines) == 1 for each in term.contractions)
    ]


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
    return factorised(lowest_order_terms(rank), rank, costs), feeds(rank, False, costs)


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
    if spin_free_triples.applies(equations.hamiltonian, rank):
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
    _add_partner(equations, bare, left, partner)
    equations.tensors.team.add_up(partner.values)
    for slab in partner.layout.slabs():
        divide(partner.values[slab.span], -equations.denominators(rank, slab))
    return partner


def divide(values: np.ndarray, gaps: np.ndarray) -> None:
    """An excitor that nothing couples to may have any Fock energy."""
    if gaps.min() < SMALLEST_GAP and gaps.max() > -SMALLEST_GAP:
        vanishing = abs(gaps) < SMALLEST_GAP
        if abs(values[vanishing]).max(initial=0) > NEGLIGIBLE:
            raise InputError(NO_GAP)
        gaps[vanishing] = np.inf
    values /= gaps


def _add_partner(equations: Equations, bare: list[Feed], left: ByRank, out: Tensor) -> None:
    for target, contraction, node in bare:
        operand, factor = equations.operand(node, left, None)
        equations.watch()
        equations.tensors.contract(contraction, (left[target], operand, out), factor, AMPLITUDES)


def correction(equations: Equations, t: ByRank, variant: str | None) -> float:
    return float(sum(shares[0] for shares in corrections_by_tile(equations, t, variant)))


def corrections_by_tile(
    equations: Equations,
    t: ByRank,
    variant: str | None,
    skipped: int = 0,
    multipliers: ByRank | None = None,
) -> Iterator[np.ndarray]:
    """Some rows of holes at a time, so that the top rank is never held.

    Each gives its share of the plain correction and then, with `multipliers`, of that with Λ.
    """
    rank = len(t)
    if spin_free_triples.applies(equations.hamiltonian, rank):
        yield from spin_free_triples.corrections_by_tile(equations, t, skipped, multipliers)
        return
    lefts, kept = [left_amplitudes(equations, t, variant), *filter(None, [multipliers])], Values()
    for tile in tiles(equations, rank)[skipped:]:
        yield _energies(*sides_of(equations, tile, t, lefts, kept))


def _energies(residual: Tensor, *partners: Tensor) -> np.ndarray:
    return -np.array([residual.dot(partner) for partner in partners])


def sides_of(
    equations: Equations, tile: list[Slab], t: ByRank, lefts: Sequence[ByRank], kept: Values
) -> list[Tensor]:
    """ω / D, and then L for each of `lefts`."""
    rank, tensors = len(t), equations.tensors
    right, bare = lowest_order_plan(tensors.costs, rank)
    first, end = tile[0].span.start, tile[-1].span.stop
    rows = np.empty((1 + len(lefts), end - first), equations.dtype)
    residual, *partners = (Tensor(tensors.of_rank(rank), each, first) for each in rows)
    rows.fill(0)
    for contraction, node in right.children.items():
        operand, factor = equations.operand(node, t, kept)
        equations.watch()
        tensors.contract(contraction, (residual, operand, t[contraction.rank]), factor)
    for left, partner in zip(lefts, partners, strict=True):
        _add_partner(equations, bare, left, partner)
    tensors.team.add_up(rows)
    for slab in tile:
        divide(residual.part(slab.span).values, equations.denominators(rank, slab))
    return [residual, *partners]
