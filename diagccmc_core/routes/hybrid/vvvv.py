"""The vertex of four particles as the kernel's factors, which take N³ elements and not N⁴."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...equations.equations import Equations
from ...integrals.factors import factors_of
from ...tensors.costs import Costs
from ...tensors.tensor import Tensor
from ...terms.vertices import Shape

FACTORS_PER_ORBITAL = 10  # of exact integrals, at most


def elements(costs: Costs) -> float:
    """Of the factors, for both spins."""
    of_one_irrep = costs.typical_length(Shape(0, 1)) + costs.typical_length(Shape(1, 0))
    n_factors = costs.n_factors or FACTORS_PER_ORBITAL * of_one_irrep
    return costs.n_lines.particles**2 / 2 * n_factors


def arrays_of(equations: Equations, singles: Tensor | None) -> list[Any]:
    """The kernel's arguments. The singles dress the factors: B[a, e] - Σ t[k, a] B[k, e]."""
    store, o = equations.interaction.integrals, equations.tensors.lines.n_holes
    factors, pairs = factors_of(store), equations.interaction.pairs[:, o:]
    irreps = np.where(pairs < 0, -1, store.pairs.irreps[pairs])
    padding = equations.tensors.kernel.hybrid.PADDING
    counts = np.array([*(len(each.signs) for each in factors), 0])
    lengths = -(-counts // padding)[irreps[o:]] * padding
    # A closed shell's twins share their factors.
    own = np.arange(0, len(lengths), 1 + equations.tensors.spin_flip)
    starts, size = _starts(lengths, irreps[o:], own)
    sides = np.zeros((1 + any((x.signs < 0).any() for x in factors), size), np.float32)
    t, layout = np.zeros(pairs[:o].shape), equations.tensors.of_rank(1)
    for charge, block in singles.blocks().items() if singles else ():
        t[layout.holes.lines(charge), layout.particles.lines(charge).T] = block
    for irrep, (vectors, signs) in enumerate(factors):
        for e in own if len(signs) else ():
            k, a = (np.flatnonzero(each == irrep) for each in np.split(irreps[:, e], [o]))
            of_k, of_a = (vectors[pairs[x, e] - store.pairs.firsts[irrep]] for x in (k, o + a))
            dressed = of_a + t[np.ix_(k, a)].T @ of_k  # the tensor holds -t
            places = starts[a, e, None] + np.arange(len(signs))
            sides[0, places], sides[-1, places] = dressed, dressed * signs
    return [sides[0], sides[-1], starts.ravel().tolist(), lengths.ravel().tolist()]


def _starts(lengths: np.ndarray, irreps: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, int]:
    """Of each vector [a, e], and their whole size."""
    order, starts = np.argsort(irreps[own], kind="stable"), np.zeros_like(lengths)
    sizes = lengths[own[:, None], order]
    starts[own[:, None], order] = np.cumsum(sizes).reshape(sizes.shape) - sizes
    if len(own) < len(lengths):
        starts[1::2, 1::2] = starts[::2, ::2]
    return starts, int(sizes.sum())
