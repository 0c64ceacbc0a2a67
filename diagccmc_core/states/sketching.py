"""From a state's vector to its sketch."""

from __future__ import annotations

import numpy as np

from ..results.cluster import Excitations
from ..results.sketch import Sketch
from ..tensors.tensor import division_of
from ..tensors.tensors import Tensors
from .kind import Kind

# These hold nearly all of a state's weight, and its overlaps take milliseconds.
MOST_AMPLITUDES, SMALLEST_AMPLITUDE = 400, 0.003


def sketch_of(vector: np.ndarray, kind: Kind, irrep: int, tensors: Tensors) -> Sketch:
    layouts = kind.layouts(tensors, irrep, kind.level)
    chosen, unit = division_of(layouts).leading(vector, MOST_AMPLITUDES)
    chosen, unit = chosen[abs(unit) > SMALLEST_AMPLITUDE], unit[abs(unit) > SMALLEST_AMPLITUDE]
    unit, lines = unit / np.linalg.norm(unit), tensors.lines
    numbers, by_rank, first = 2 * lines.orbitals + lines.spins, [], 0
    for layout in (each.whole for each in layouts):
        own = (chosen >= first) & (chosen < first + layout.size)
        holes, particles = layout.lines(elements := chosen[own] - first)
        holes, particles = numbers[holes], numbers[particles + lines.n_holes]
        twins = layout.spin_flip & (elements >= layout.own_twins)
        values = np.where(twins, 0.5**0.5, 1) * unit[own]
        by_rank.append(
            Excitations(
                np.vstack([holes, holes[twins] ^ 1]),
                np.vstack([particles, particles[twins] ^ 1]),
                np.concatenate([values, layout.charge.parity * values[twins]]),
            )
        )
        first += layout.size
    hamiltonian = kind.job.hamiltonian
    assert hamiltonian.coefficients
    columns = hamiltonian.coefficients.columns @ hamiltonian.rotation
    return Sketch(columns[[0, -1]], hamiltonian.n_occupied, by_rank)
