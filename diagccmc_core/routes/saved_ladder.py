"""The ladder's part of a checkpoint, which the exact and hybrid routes share."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ..equations.ladder import Ladder, Rung
from ..orbitals.mp2 import Components
from ..results.diagnostics import Ccsd, Diagnostics
from .saved import Part, Saved, saved_array


def part_of(
    ladder: Ladder,
    options: tuple[str, ...],
    header: dict[str, Any],
    arrays: dict[str, np.ndarray | None],
) -> Part:
    """With a route's own header, and those of its arrays that exist so far."""
    arrays = {
        "dense/amplitudes": ladder.amplitudes,
        "dense/multipliers": ladder.multipliers,
        **arrays,
    }
    pieces = {name: array for name, array in arrays.items() if array is not None}
    own = {"rung": asdict(ladder.rung), "ccsd": ladder.ccsd, "arrays": list(pieces)}
    return Part(
        options, {**own, "precision": ladder.amplitudes.itemsize, **header}, iter(pieces.items())
    )


def restore_ladder(ladder: Ladder, saved: Saved) -> None:
    ladder.rung = Rung(**saved.header["rung"])
    if saved.header["precision"] == 8:
        ladder.demand.take_double_precision()
    if ccsd := saved.header["ccsd"]:
        ladder.ccsd = Ccsd(Components(*ccsd[0]), Diagnostics(*ccsd[1]), ccsd[2])
    ladder.amplitudes = saved_array(saved, "dense/amplitudes", ladder.precision.dtype)
    sizes = np.cumsum([0, *ladder.sizes(ladder.top)])
    if not 0 < ladder.rung.level <= ladder.top or len(ladder.amplitudes) not in sizes:
        raise ValueError("the amplitudes fit no level")
    ladder.multipliers = array_if_saved(ladder, saved, "dense/multipliers")
    if ladder.multipliers is None:
        ladder.rung.lambda_solved_to = 1.0
    elif len(ladder.multipliers) != len(ladder.amplitudes):
        raise ValueError("Λ does not fit the amplitudes")


def array_if_saved(ladder: Ladder, saved: Saved, name: str) -> np.ndarray | None:
    """In the working precision, if the run had come that far."""
    return (
        saved_array(saved, name, ladder.precision.dtype) if name in saved.header["arrays"] else None
    )
