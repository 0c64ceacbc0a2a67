"""What each method of a run adds to the one before it, with the error bar of that difference."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..problem.method import Method
from .record import Record, has_energy

KCAL_PER_HARTREE = 627.509474


class Increment(NamedTuple):
    name: str
    value: float
    error: float


def increments(result: Record) -> Iterator[Increment]:
    """From CCSD on. A correction counts from its own level, with Λ or without."""
    found = {name: (x, result.level_errors.get(name, 0.0)) for name, x in result.levels.items()}
    if has_energy(result):
        own = Method.parse(result.method).ground.name
        found[own] = result.correlation_energy, result.standard_error
    last = ""
    for method in sorted(map(Method.parse, found), key=lambda each: each.position):
        base = method.solved.name if method.perturbative else last
        if base in found:
            (energy, error), (lower, its_error) = found[method.name], found[base]
            # A correction's error includes that of its level. Other runs' samples are independent.
            variance = error**2 + its_error**2 * (-1 if method.perturbative else 1)
            yield Increment(f"{method} - {base}", energy - lower, math.sqrt(max(variance, 0)))
        last = last if method.with_lambda else method.name
