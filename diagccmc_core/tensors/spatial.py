"""A singlet's singles and doubles, between their tensors and plain arrays over spatial orbitals."""

from __future__ import annotations

import numpy as np

from .tensor import Tensor


def add_spatial(tensor: Tensor, spatial: np.ndarray, places: np.ndarray) -> None:
    """The inverse of `to_spatial`."""
    layout = tensor.layout
    for slab in layout.slabs():
        holes = layout.holes.lines(slab.charge)[slab.rows].T[:, :, None]
        particles, out = layout.particles.lines(slab.charge).T[:, None], tensor.matrix(slab)
        for turn in (1, -1)[: len(holes)]:
            is_allowed = (holes % 2 == particles[::turn] % 2).all(axis=0)
            out -= turn * is_allowed * spatial[(*holes // 2, *places[particles[::turn] // 2])]


def to_spatial(amplitudes: Tensor, n_occupied: int, places: np.ndarray) -> np.ndarray:
    """t[i, a] for α, or t[i, j, a, b] for α and β. `places` are those of the virtual orbitals."""
    layout, rank = amplitudes.layout, amplitudes.form.external.holes
    out = np.zeros((n_occupied,) * rank + (len(places),) * rank, amplitudes.dtype)
    for slab in layout.slabs():
        if rank == 2 and slab.charge >> 3:
            continue
        holes, hole_signs = _alpha_first(layout.holes.lines(slab.charge)[slab.rows])
        particles, signs = _alpha_first(layout.particles.lines(slab.charge))
        values = amplitudes.values[slab.span].reshape(len(slab.rows), -1)
        values = -np.outer(hole_signs, signs) * values
        for turn in 1, -1:  # the second is the spin-flipped twin
            out[(*holes[::turn, :, None], *places[particles[::turn]])] = values
    return out


def _alpha_first(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of each string by [place, string], and the sign of that order."""
    is_turned = lines[:, 0] % 2 > lines[:, -1] % 2
    return np.where(is_turned, lines.T[::-1], lines.T) // 2, 1 - 2 * is_turned
