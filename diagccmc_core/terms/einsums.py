"""Equations between plain arrays, as lists of products. Their derivatives follow from the lists."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from fractions import Fraction
from functools import cache
from itertools import combinations
from math import prod
from typing import NamedTuple

_ARRAY = r"(\w+)\[(\w*)\]"


class Array(NamedTuple):
    name: str
    labels: str  # i to n are holes, and a to h particles

    @property
    def by(self) -> Array:
        """The derivative by it."""
        return Array(f"by_{self.name}", self.labels)


class Einsum(NamedTuple):
    """out += factor × the product of one or two arrays."""

    out: Array
    factor: float
    operands: tuple[Array, ...]

    @property
    def labels(self) -> set[str]:
        return {label for each in (self.out, *self.operands) for label in each.labels}


Einsums = tuple[Einsum, ...]


class Sizes(NamedTuple):
    holes: int
    particles: int

    def shape(self, labels: Collection[str]) -> list[int]:
        return [self.holes if label >= "i" else self.particles for label in labels]

    def count(self, labels: Collection[str]) -> int:
        return prod(self.shape(labels))


def parse(text: str) -> Einsums:
    """Each equation is like `x[ia] = y[ia] - 1/2 z[ik] y[ka]`, and follows those that it reads."""
    _, *pieces = re.split(rf"{_ARRAY} +=", re.sub("#.*", "", text))
    return tuple(
        Einsum(
            Array(name, labels),
            float(Fraction(sign + (number or "1"))),
            tuple(Array(*each) for each in re.findall(_ARRAY, arrays)),
        )
        for name, labels, terms in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True)
        for sign, number, arrays in re.findall(r"([+-]?)\s*([\d/]*)\s*([A-Za-z][^+-]*)", terms)
    )


def needed_for(einsums: Einsums, wanted: Collection[str]) -> Einsums:
    needed, found = set(wanted), []
    for each in reversed(einsums):
        if each.out.name in needed:
            needed.update(x.name for x in each.operands)
            found.append(each)
    return tuple(found[::-1])


def backwards(einsums: Einsums, results: Collection[str], variables: Collection[str]) -> Einsums:
    """From the derivatives by these results, to those by these variables."""
    einsums, changing = needed_for(einsums, results), set(variables)
    for each in einsums:
        if any(x.name in changing for x in each.operands):
            changing.add(each.out.name)
    return tuple(
        Einsum(operand.by, factor, (out.by, *operands[:k], *operands[k + 1 :]))
        for out, factor, operands in reversed(einsums)
        for k, operand in enumerate(operands)
        if operand.name in changing
    )


def read_by(einsums: Einsums) -> set[str]:
    return {x.name for each in einsums for x in each.operands}


def spent(einsums: Einsums, wanted: Collection[str]) -> Iterator[set[str]]:
    """For each, the arrays that are needed no longer."""
    last = {x.name: k for k, each in enumerate(einsums) for x in each.operands}
    for k in range(len(einsums)):
        yield {name for name, end in last.items() if end == k and name not in wanted}


def peak(einsums: Einsums, wanted: Collection[str], sizes: Sizes) -> int:
    """The most elements that the arrays which they make hold at a time."""
    held, most = dict[str, int](), 0
    for each, names in zip(einsums, spent(einsums, wanted), strict=True):
        held[each.out.name] = sizes.count(each.out.labels)
        most = max(most, sum(held.values()))
        held = {name: size for name, size in held.items() if name not in names}
    return most


@cache
def is_by_irrep(einsum: Einsum) -> bool:
    """Whether the point group is worth listing the values of M, N and K: none may be long."""
    arrays = [set(x.labels) for x in (einsum.out, *einsum.operands)]
    return len(arrays) == 3 and all(len(x & y) == 2 for x, y in combinations(arrays, 2))


def work(einsums: Einsums, sizes: Sizes, per_move: float, allowed_share: float) -> float:
    """In multiply-adds."""
    return sum(
        sizes.count(each.labels) * allowed_share ** (2 * is_by_irrep(each))
        + per_move * sum(sizes.count(set(x.labels)) for x in (each.out, *each.operands))
        for each in einsums
    )
