"""A route's own part of a checkpoint, as plain data that no file format shows through."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..diagrams.amplitudes import Amplitudes
from ..diagrams.lines import Lines
from ..machine.memory import give_back_freed
from ..tensors.division import Division

Piece = tuple[str, np.ndarray]  # some rows of the array of that name


class Part(NamedTuple):
    options: tuple[str, ...]  # the names of those from which the same route is chosen again
    header: dict[str, Any]  # for JSON
    # Every member of the team runs through these, and the leader's are written. Pieces of one
    # name are joined, so a large array need never be whole in one process.
    pieces: Iterable[Piece]


class Saved(Protocol):
    header: dict[str, Any]
    is_resumed: bool  # and not only opened for its result

    def pieces(self, *names: str) -> Iterator[tuple[np.ndarray, ...]]:
        """Collective. The same rows of these arrays, some at a time, and at least once."""


def vector_pieces(name: str, vector: np.ndarray, division: Division) -> Iterator[Piece]:
    return ((name, piece) for piece in division.whole_pieces(vector))


def saved_array(
    saved: Saved, name: str, dtype: type = np.float64, division: Division | None = None
) -> np.ndarray:
    """With a division, only what this member holds of it."""
    whole: Iterator[np.ndarray] = (rows.astype(dtype, copy=False) for (rows,) in saved.pieces(name))
    found = np.concatenate(list(division.own_pieces(whole) if division else whole))
    give_back_freed()
    return found


def amplitude_pieces(group: str, rank: int, amplitudes: Amplitudes) -> Iterator[Piece]:
    yield f"{group}/{rank}/keys", amplitudes.keys
    yield f"{group}/{rank}/values", amplitudes.values


def saved_amplitudes(saved: Saved, group: str, rank: int, lines: Lines) -> Iterator[Amplitudes]:
    for keys, values in saved.pieces(f"{group}/{rank}/keys", f"{group}/{rank}/values"):
        amplitudes = Amplitudes(keys, values)
        # The kernel trusts its keys.
        found, n_holes = amplitudes.lines(rank), lines.n_holes
        in_range = (found[:, :rank] < n_holes).all() and (found[:, rank:] >= n_holes).all()
        if not in_range or found.max(initial=0) >= lines.count or len(found) != amplitudes.size:
            raise ValueError("an amplitude fits no excitation")
        yield amplitudes
