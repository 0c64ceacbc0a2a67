"""The correlation energy, split by spin."""

from __future__ import annotations

import numpy as np

from ..orbitals.mp2 import Components
from ..tensors.tensor import ByRank
from ..terms.vertices import VERTICES
from . import spin_free_ccsd
from .equations import Equations
from .evaluator import Values


def components(equations: Equations, t: ByRank) -> Components:
    """The energy is linear in its two vertices, so each element's share is its derivative's."""
    if equations.is_spin_free(min(len(t) - 1, 2)):
        return spin_free_ccsd.components(equations, equations.spatial, t)
    low = [each.astype(np.float64) for each in t[:3]]
    closed = [vertex for vertex in VERTICES if not any(vertex.external)]
    by = equations.derivatives(closed, float)
    equations.pull_back(equations.plan(len(low) - 1, 0), low[0], low, Values(), by)
    equations.finish(by.values())
    # By the number of holes, and by twice their spin.
    shares = {(1, 1): 0.0, (2, 2): 0.0, (2, 0): 0.0}
    for vertex in closed:
        values = equations.interaction.tensor(vertex, low[0].dtype)
        for slab in values.layout.slabs():
            share = (1 + slab.has_twins) * float(
                by[vertex].values[slab.span] @ values.values[slab.span]
            )
            shares[vertex.internal.holes, abs(slab.charge >> 3)] += share
    return Components(*shares.values())
