"""Between dense tensors and the sparse amplitudes that results and the sampler use."""

from __future__ import annotations

import numpy as np

from ..diagrams.amplitudes import Amplitudes
from .tensor import WHOLE_BLOCKS
from .tensors import Tensors


def keys_of(tensors: Tensors, rank: int, elements: np.ndarray | None = None) -> np.ndarray:
    """The excitors of these ascending elements of a tensor, or of all."""
    layout, lines = tensors.of_rank(rank), tensors.lines
    keys = [np.zeros((0, lines.width), np.uint64)]
    if elements is not None:
        holes, particles = layout.lines(elements)
        return lines.keys(np.hstack([holes, particles + lines.n_holes]))
    for slab in layout.slabs(WHOLE_BLOCKS):
        of_rows = lines.keys(layout.holes.lines(slab.charge)[slab.rows])
        of_columns = lines.keys(layout.particles.lines(slab.charge) + lines.n_holes)
        keys.append((of_rows[:, None] | of_columns).reshape(-1, lines.width))
    return np.concatenate(keys)


def to_amplitudes(
    tensors: Tensors, rank: int, values: np.ndarray, elements: np.ndarray | None = None
) -> Amplitudes:
    """From those of some elements, or of all. A closed shell has the lower of each two twins."""
    found = Amplitudes(keys_of(tensors, rank, elements), values.astype(np.float64))
    if not tensors.spin_flip:
        return found
    places = np.arange(found.size) if elements is None else elements
    stored, alone = found.is_stored(), places >= tensors.of_rank(rank).own_twins
    return Amplitudes.joined([found.select(stored), found.select(~stored & alone).twins()])


def to_tensor(tensors: Tensors, rank: int, amplitudes: Amplitudes) -> np.ndarray:
    given, keys = (
        amplitudes.with_twins() if tensors.spin_flip else amplitudes,
        keys_of(tensors, rank),
    )
    places = np.unique(np.concatenate([keys, given.keys]), axis=0, return_inverse=True)[1].ravel()
    values: np.ndarray = np.bincount(places[len(keys) :], given.values, len(places))
    return values[places[: len(keys)]]
