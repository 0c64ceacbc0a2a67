"""The ladder's part of a checkpoint, which the exact and hybrid routes share."""

from __future__ import annotations

from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np

from ..equations.ladder import Ladder, Rung
from ..orbitals.mp2 import Components
from ..results.diagnostics import Ccsd, Diagnostics
from .saved import Part, Saved, saved_array, vector_pieces


def part_of(
    ladder: Ladder,
    options: tuple[str, ...],
    header: dict[str, Any],
    arrays: dict[str, np.ndarray | None],
) -> Part:
    """With a route's own header, and those of its arrays that exist so far."""
    vectors = {"dense/amplitudes": ladder.amplitudes, "dense/multipliers": ladder.multipliers}
    divided, others = (
        {k: x for k, x in each.items() if x is not None} for each in (vectors, arrays)
    )
    own = {"rung": asdict(ladder.rung), "ccsd": ladder.ccsd, "arrays": [*divided, *others]}
    pieces = chain(*(vector_pieces(*x, ladder.division) for x in divided.items()), others.items())
    return Part(options, {**own, "precision": ladder.amplitudes.itemsize, **header}, pieces)


def restore_ladder(ladder: Ladder, saved: Saved) -> None:
    ladder.rung = Rung(**saved.header["rung"])
    if saved.header["precision"] == 8:
        ladder.demand.take_double_precision()
    if ccsd := saved.header["ccsd"]:
        ladder.ccsd = Ccsd(Components(*ccsd[0]), Diagnostics(*ccsd[1]), ccsd[2])
    ladder.amplitudes = _vector(ladder, saved, "dense/amplitudes")
    length = ladder.division.whole_length(ladder.amplitudes)
    sizes = np.cumsum([0, *ladder.sizes(ladder.top)])
    if not 0 < ladder.rung.level <= ladder.top or length not in sizes:
        raise ValueError("the amplitudes fit no level")
    ladder.multipliers = array_if_saved(ladder, saved, "dense/multipliers")
    if ladder.multipliers is None:
        ladder.rung.lambda_solved_to = 1.0
    elif len(ladder.multipliers) != len(ladder.amplitudes):
        raise ValueError("Λ does not fit the amplitudes")


def array_if_saved(ladder: Ladder, saved: Saved, name: str) -> np.ndarray | None:
    """If the run had come that far."""
    return _vector(ladder, saved, name) if name in saved.header["arrays"] else None


def _vector(ladder: Ladder, saved: Saved, name: str) -> np.ndarray:
    """What this member holds of it, in the working precision."""
    return saved_array(saved, name, ladder.precision.dtype, ladder.division)
