"""The vectors R of one irrep, up to one rank."""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate, combinations, pairwise

import numpy as np

from ..diagrams.diagonal import orbital_energies
from ..diagrams.terms import Form
from ..equations.equations import Equations
from ..tensors.spin import SpinProjector
from ..tensors.tensor import ELEMENTS_PER_SLAB, Tensor, dot
from .kind import Kind

# In hartree. The diagonal is too rough to be trusted closer to an eigenvalue than this.
SMALLEST_GAP = 0.1
N_LEADING = 4


class Space:
    """A row that also stands for its twin is scaled by √2, so that the dot product is plain."""

    def __init__(self, equations: Equations, kind: Kind, irrep: int, level: int) -> None:
        self.equations, self.charge, self.level = equations, kind.charge(irrep), level
        forms = (Form.of_rank(rank, kind.lacks) for rank in range(1, level + 1))
        self.layouts = [equations.tensors.layout(form, self.charge) for form in forms]
        edges = list(accumulate((each.size for each in self.layouts), initial=0))
        self.spans, self.size = [slice(*pair) for pair in pairwise(edges)], edges[-1]
        self.spin = None if kind.multiplicity is None else (kind.multiplicity - 1) / 2

    def padded(self, vector: np.ndarray) -> np.ndarray:
        """A new one, from a vector of the lower ranks."""
        longer = np.zeros(self.size, self.equations.dtype)
        longer[: len(vector)] = vector
        return longer

    def by_rank(self, vector: np.ndarray) -> dict[int, Tensor]:
        """Views."""
        pairs = zip(self.layouts, self.spans, strict=True)
        return {k: Tensor(layout, vector[span]) for k, (layout, span) in enumerate(pairs, start=1)}

    def amplitudes(self, vector: np.ndarray) -> dict[int, Tensor]:
        """A copy without the scaling."""
        return self.by_rank(self.scaled(self.padded(vector), 0.5**0.5))

    def scaled(self, vector: np.ndarray, factor: float = 2**0.5) -> np.ndarray:
        """In place."""
        for tensor in self.by_rank(vector).values():
            tensor.values[tensor.layout.own_twins :] *= factor
        return vector

    def purify(self, vector: np.ndarray) -> None:
        """Takes out any other spin, which rounding would let grow into a state of its own."""
        if self._projectors:
            tensors = self.by_rank(self.scaled(vector, 0.5**0.5)).values()
            for project, tensor in zip(self._projectors, tensors, strict=True):
                project(tensor)
            self.scaled(vector)

    def precondition(self, residual: np.ndarray, energy: float) -> float:
        """Divides it by D - ω, and returns its weight: the sum of r² / |D - ω|, in hartree."""
        weight = 0.0
        for first in range(0, self.size, ELEMENTS_PER_SLAB):
            piece = slice(first, first + ELEMENTS_PER_SLAB)
            gaps = self.diagonal[piece] - energy
            quotients = residual[piece] / np.maximum(abs(gaps), SMALLEST_GAP)
            weight += float(quotients @ residual[piece])
            np.multiply(quotients, np.where(gaps < -SMALLEST_GAP, -1, 1), out=residual[piece])
        return weight

    def shares(self, vector: np.ndarray) -> list[float]:
        """Of a unit vector, by rank."""
        return [dot(vector[span], vector[span]) for span in self.spans]

    def leading(self, vector: np.ndarray) -> list[tuple[str, float]]:
        """The largest amplitudes with their orbitals, and one of each spin-flipped pair."""
        lines, labels, found = self.equations.tensors.lines, self.equations.hamiltonian.labels, {}
        names = [
            f"{labels[s][p]}({'ab'[s]})" for p, s in zip(lines.orbitals, lines.spins, strict=True)
        ]
        for tensor in self.amplitudes(vector).values():
            sizes = abs(tensor.values)
            chosen = np.flatnonzero(sizes > max(sizes.max(initial=0) / 10, 0.01))
            chosen = np.sort(chosen[np.argsort(-sizes[chosen], kind="stable")[: 2 * N_LEADING]])
            for holes, particles, size in zip(
                *tensor.layout.lines(chosen), sizes[chosen], strict=True
            ):
                sides = holes.tolist(), (particles + lines.n_holes).tolist()
                key = *sides[0], *sides[1]
                twin = tuple(sorted(k ^ 1 for k in key)) if tensor.layout.spin_flip else key
                label = " -> ".join(" ".join(names[k] for k in side) for side in sides).strip()
                found[min(key, twin)] = label, float(size)
        return sorted(found.values(), key=lambda each: -each[1])[:N_LEADING]

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Fock energies with the Coulomb terms among the lines. Exchange would mix spins."""
        equations, lines = self.equations, self.equations.tensors.lines
        packed = equations.interaction.packed
        pairs = np.array([packed.pairs.numbers(s).diagonal() for s in (0, 1)])
        pairs = pairs[lines.spins, lines.orbitals]
        coulomb = packed.take(pairs, pairs) * np.outer(lines.charges, lines.charges)
        fock, found = (
            orbital_energies(equations.hamiltonian, lines),
            np.empty(self.size, equations.dtype),
        )

        def of_strings(strings: np.ndarray) -> np.ndarray:
            within = sum(coulomb[a, b] for a, b in combinations(strings.T, 2))
            return np.asarray(fock[strings].sum(axis=1) + within, equations.dtype)

        for tensor in self.by_rank(found).values():
            layout, charge = tensor.layout, None
            for slab in layout.slabs():
                if slab.charge != charge:
                    charge, holes = slab.charge, layout.holes.lines(slab.charge)
                    particles = (
                        layout.particles.lines(slab.of_columns).astype(np.intp) + lines.n_holes
                    )
                    of_rows, of_columns = of_strings(holes), of_strings(particles)
                matrix = np.add(of_rows[slab.rows, None], of_columns, out=tensor.matrix(slab))
                attraction = coulomb[holes[slab.rows]].sum(axis=1).astype(equations.dtype)
                for column in particles.T:
                    matrix += attraction.take(column, axis=1)
        return found

    @cached_property
    def _projectors(self) -> list[SpinProjector]:
        return [] if self.spin is None else [SpinProjector(x, self.spin) for x in self.layouts]
