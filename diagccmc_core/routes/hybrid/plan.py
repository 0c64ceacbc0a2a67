"""Which tensors are made once for all excitors, and which contractions each excitor does itself."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from math import ceil, comb, factorial, prod
from typing import NamedTuple

from ... import kernel
from ...equations.perturbative import Feed, feeds
from ...problem.method import Method
from ...tensors.costs import VVVV_FORM, Costs
from ...tensors.plan import Node, factorised
from ...terms.contractions import NO_LINES, Contraction, Form, Term
from ...terms.vertices import Shape

# A tensor that is made once is shared by about this many excitors.
EXCITORS = 1e6
# In multiply-adds: to find the factors of a product, and to read one amplitude where it lies.
PRODUCT, READ = 250, 40
# A term is about this much smaller for each excitor that joins it by several lines.
MINOR = 0.15
# With more elements than this, the vvvv vertex is read from its factors.
LARGEST_VVVV = 1 << 22


class Path(NamedTuple):
    """A stored tensor, and the one or two contractions that take it to an excitor."""

    node: Node
    contractions: tuple[Contraction, ...]
    probability: float  # of being evaluated for an excitor


class Plan(NamedTuple):
    rank: int
    residual: list[Path]
    feeds: list[Feed]
    couplings: list[Node]  # one- and two-body, each to be contracted with the top rank
    chains: list[Term]  # a vertex and a double, whose product would be too large
    is_factored: bool  # the vvvv vertex, which is then in neither of those lists
    left_work: float  # for one excitor
    right_work: float

    def of_stored_ranks(self) -> Plan:
        """A correction's terms without the rank below it."""
        below = self.rank - 1
        return self._replace(
            residual=[each for each in self.residual if each.contractions[-1].rank < below],
            feeds=[each for each in self.feeds if each.rank < below],
        )

    def n_reads(self, costs: Costs) -> float:
        """The amplitudes of the rank below that one excitor of a correction reads."""
        reads = (on_lower_rank(each) for each in self.feeds if each.rank == self.rank - 1)
        return sum(
            costs.typical_length(each.lines) * prod(comb(self.rank, n) for n in each.open)
            for each in reads
        )


def plan_of(costs: Costs, rank: int, perturbative: bool) -> Plan:
    return _plan_of(costs, rank, perturbative, is_factored(costs, rank, perturbative))


@lru_cache(maxsize=8)
def _plan_of(costs: Costs, rank: int, perturbative: bool, factored: bool) -> Plan:
    terms = Method(rank, perturbative).terms(rank)
    coupling = [term for term in terms if term.has_rank(rank)]
    ladders = [term for term in coupling if factored and is_ladder(term)]
    chains = [x for x in coupling if _is_chain(x) or (x in ladders and x.has_rank(2))]
    root = factorised(
        (term for term in terms if term not in coupling),
        rank,
        costs,
        lambda form, step: _price(costs, rank, form, step[0], len(step)),
        holds_vvvv=not factored,
    )
    paths = list(_paths(root))
    works = [_work(costs, rank, node.form, steps) for node, steps in paths]
    sizes = [MINOR ** sum(sum(each.lines) > 1 for each in steps) for _, steps in paths]
    major = sum(work for work, size in zip(works, sizes, strict=True) if size == 1)
    # These chances give the least variance for the work. Triples take none: above them, both
    # factors of a sample may read the same one.
    chances = [
        min(size * (major / work) ** 0.5, 1) if size < 1 and major and work and rank > 3 else 1.0
        for work, size in zip(works, sizes, strict=True)
    ]
    fed = feeds(rank, not perturbative, costs)
    within = factorised(
        (term for term in coupling if term not in chains + ladders),
        rank,
        costs,
        lambda form, step: (
            1e30 * (step[0].rank == rank and len(step) > 1) + sum(costs.work(form, step[0]))
        ),
        holds_vvvv=True,
    )
    return Plan(
        rank=rank,
        residual=[Path(*path, chance) for path, chance in zip(paths, chances, strict=True)],
        feeds=fed,
        couplings=list(within.children.values()),
        chains=chains,
        is_factored=factored,
        left_work=sum(_work(costs, rank, transposed(each), (on_lower_rank(each),)) for each in fed),
        right_work=sum(work * chance for work, chance in zip(works, chances, strict=True)),
    )


def is_factored(costs: Costs, rank: int, perturbative: bool) -> bool:
    """A series above the triples has that vertex dressed in its residual, and stores far more."""
    return (rank == 3 or perturbative) and costs.elements(VVVV_FORM) > LARGEST_VVVV


def is_ladder(coupling: Term) -> bool:
    """Whether it is the vvvv vertex, or dresses that."""
    return coupling.contractions[-1].lines == VVVV_FORM.internal


def transposed(feed: Feed) -> Form:
    return Form(feed.node.form.internal, feed.node.form.external)


def on_lower_rank(feed: Feed) -> Contraction:
    """Read backwards, a feed joins its external lines to Λ."""
    return Contraction(feed.rank, feed.node.form.external)


def _is_chain(term: Term) -> bool:
    return any(each.rank == 2 and sum(each.lines) == 1 for each in term.contractions)


def _is_stored(form: Form) -> bool:
    return sum(form.external) + sum(form.internal) <= 4


def _paths(root: Node) -> Iterator[tuple[Node, tuple[Contraction, ...]]]:
    for last, node in root.children.items():
        if _is_stored(node.form):
            yield node, (last,)
        else:
            yield from ((child, (first, last)) for first, child in node.children.items())


def _price(costs: Costs, rank: int, form: Form, contraction: Contraction, to_come: int) -> float:
    after = form.after(contraction)
    if to_come > 2 or (to_come == 2 and _is_stored(after)):
        return sum(costs.work(form, contraction)) / EXCITORS
    if contraction.rank == 1:  # singles only dress the vertices
        return 1e30
    if to_come == 1:
        return _work(costs, rank, form, (contraction,))
    last_rank = rank - after.external.holes + after.internal.holes
    steps = contraction, Contraction(last_rank, after.internal)
    return _work(costs, rank, form, steps) + PRODUCT * costs.size(form) / EXCITORS


def _work(costs: Costs, rank: int, form: Form, steps: tuple[Contraction, ...]) -> float:
    """For one excitor, in multiply-adds."""
    shapes = [form.external, *(each.open for each in steps)]
    shares = 1.0
    for kind in 0, 1:
        counts = [shape[kind] for shape in shapes]
        shares *= prod(comb(sum(counts[k:]), count) for k, count in enumerate(counts))
    lengths = [costs.typical_length(each.lines) for each in steps]
    reads = sum(
        READ * length * comb(rank, each.open.holes) * comb(rank, each.open.particles)
        for each, length in zip(steps, lengths, strict=True)
        if each.rank > 2
    )
    size = prod(lengths[:-1]) * (lengths[-1] + _lanes() / 2)
    return (shares * (PRODUCT + size) / (1 + (len(set(steps)) < len(steps))) + reads) / 2


def panel_size(
    costs: Costs, form: Form, external: Shape, inner: Shape, outer: Shape = NO_LINES
) -> float:
    """The elements of a tensor that is laid out by these sets of lines, with their padding."""
    copies = 1
    for kind, lines in enumerate(zip(external, outer, inner, strict=True)):
        orders = factorial(form.external[kind]) * factorial(form.internal[kind])
        copies *= orders // prod(map(factorial, lines))
    length = max(costs.typical_length(inner), 1)
    padding = ceil(length / _lanes()) * _lanes() / length if any(inner) else 1
    has_twins = costs.spin_flip and sum(inner) % 2 and sum(external) + sum(inner) == 4
    return costs.elements(form) * copies * padding / (2 if has_twins and not any(outer) else 1)


def n_neighbours(costs: Costs, rank: int) -> float:
    """The excitors that one two-body coupling leads to."""
    pairs = (Shape(2, 0), comb(rank, 2)), (Shape(1, 1), rank**2), (Shape(0, 2), comb(rank, 2))
    return max(sum(count * costs.typical_length(lines) for lines, count in pairs), 1)


def _lanes() -> int:
    """The floats in a register, to which the kernel pads its vectors."""
    return int(kernel.dense().hybrid.LANES)
