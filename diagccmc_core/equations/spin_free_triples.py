"""The (T) of a closed shell over spatial orbitals. It equals the general sum, and is quicker."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from ..integrals.packed import Packed
from ..problem.hamiltonian import Hamiltonian
from ..tensors.tensor import ByRank, Tensor
from .equations import Equations

# A tile takes some seconds, in multiply-adds, but has enough triples of holes to share out.
TILE_WORK, FEWEST_TRIPLES = 5e10, 32
# In hartree. Near a vanishing denominator, the general sum says whether it matters.
SMALLEST_GAP = 1e-3

Holes = tuple[int, ...]


def applies(hamiltonian: Hamiltonian, rank: int) -> bool:
    if rank != 3 or not hamiltonian.closed_shell:
        return False
    holes, particles = np.split(np.diag(hamiltonian.fock[0]), [hamiltonian.n_occupied[0]])
    return bool(holes.size and particles.size and particles.min() - holes.max() > SMALLEST_GAP)


def serves(equations: Equations, rank: int) -> bool:
    """Also the amplitudes must be a singlet."""
    return equations.spin_adapted and applies(equations.hamiltonian, rank)


def work_of_a_triple(hamiltonian: Hamiltonian) -> float:
    n, o = hamiltonian.n_orbitals, hamiltonian.n_occupied[0]
    return 6 * (n - o) ** 3 * n * _allowed_share(hamiltonian) ** 2


def n_bytes(hamiltonian: Hamiltonian, threads: int) -> float:
    n, o = hamiltonian.n_orbitals, hamiltonian.n_occupied[0]
    by_pair = o * n + threads * (2 * n + 3 * (n - o))
    return 8.0 * (n - o) ** 2 * (2 * o * o + by_pair * _allowed_share(hamiltonian))


def tiles(hamiltonian: Hamiltonian) -> list[list[Holes]]:
    """Three equal holes add nothing."""
    descending = range(hamiltonian.n_occupied[0])[::-1]
    triples: list[Holes] = [x for x in combinations_with_replacement(descending, 3) if x[0] != x[2]]
    size = max(int(TILE_WORK / work_of_a_triple(hamiltonian)), FEWEST_TRIPLES)
    return [triples[first : first + size] for first in range(0, len(triples), size)]


class _Spatial:
    """The kernel for each side, with the arrays that it borrows."""

    def __init__(self, equations: Equations, *sides: ByRank) -> None:
        hamiltonian, tensors = equations.hamiltonian, equations.tensors
        tensors.release_workspace()
        o, irreps = hamiltonian.n_occupied[0], hamiltonian.irreps[0]
        self.order = order = np.r_[:o, o + np.argsort(irreps[o:], kind="stable")]
        self.places, packed = np.argsort(order)[o:] - o, equations.interaction.packed
        self.pairs = pairs = packed.pairs.numbers(0)[np.ix_(order, order)]
        ovov = np.empty((o, o, len(self.places), len(self.places)))
        for i in range(o):
            ovov[i] = packed.take(pairs[i, o:], pairs[:o, o:]).swapaxes(0, 1)
        shared = packed.values, *packed.triangles, pairs.ravel(), equations.levels[0, order]
        coupling = hamiltonian.fock[0][:o, order[o:]].ravel()
        self._borrowed = [
            (*shared, singles, coupling, doubles, ovov.ravel())
            for side in sides
            for singles, doubles in [[_spatial(x, o, self.places).ravel() for x in side[1:3]]]
        ]
        sizes = irreps[order].tolist(), o, tensors.threads
        self.kernels = [tensors.kernel.Triples(*arrays, *sizes) for arrays in self._borrowed]


def corrections_by_tile(
    equations: Equations, t: ByRank, skipped: int, multipliers: ByRank | None
) -> Iterator[np.ndarray]:
    """Each tile's share of (T), and then of that with Λ."""
    spatial, team = _Spatial(equations, *filter(None, (t, multipliers))), equations.tensors.team
    kernel, *of_lambda = spatial.kernels
    for tile in tiles(equations.hamiltonian)[skipped:]:
        equations.watch()
        shares = kernel.energies(tile[team.index :: team.size], *of_lambda or [None])
        yield team.sum(np.reshape(shares, (-1, 2)).sum(axis=0))[: len(spatial.kernels)]


def derivatives_by_tile(
    equations: Equations, t: ByRank, by_t: ByRank, by_fock: np.ndarray, sums: Packed
) -> Iterator[float]:
    """Yields each tile's energy, and at the end fills the three derivatives, which are 0."""
    spatial, tensors = _Spatial(equations, t), equations.tensors
    kernel, team = tensors.kernel.TriplesDerivatives(spatial.kernels[0]), tensors.team
    for tile in tiles(equations.hamiltonian):
        equations.watch()
        yield float(team.sum(np.array([kernel.add(tile[team.index :: team.size])]))[0])
    levels, singles, coupling, doubles, ovov = totals = kernel.totals(sums.values)
    for each in *totals, sums.values:
        team.add_up(each)
    order, pairs, v = spatial.order, spatial.pairs, len(spatial.places)
    o = len(order) - v
    for i, block in enumerate(ovov.reshape(o, o, v, v)):
        sums.put(pairs[i, o:], pairs[:o, o:].ravel(), block.swapaxes(0, 1), adds=True)
    by_fock[:, order, order] = levels / 2
    by_fock[:, :o, order[o:]] = coupling.reshape(o, v) / 4
    by_fock[:, o:, :o] = by_fock[:, :o, o:].swapaxes(1, 2)
    # A singlet s meets a change of the amplitudes t as 2 s[ia] and as 2 s[ijab] − s[ijba].
    doubles = doubles.reshape(o, o, v, v)
    doubles = doubles + doubles.transpose(1, 0, 3, 2)
    _fill(by_t[1], singles.reshape(o, v) / 2, spatial.places)
    _fill(by_t[2], (2 * doubles + doubles.swapaxes(2, 3)) / 6, spatial.places)


def _fill(tensor: Tensor, spatial: np.ndarray, places: np.ndarray) -> None:
    """The inverse of `_spatial`, for a singlet."""
    layout = tensor.layout
    for slab in layout.slabs():
        holes = layout.holes.lines(slab.charge)[slab.rows].T[:, :, None]
        particles, out = layout.particles.lines(slab.charge).T[:, None], tensor.matrix(slab)
        for turn in (1, -1)[: len(holes)]:
            is_allowed = (holes % 2 == particles[::turn] % 2).all(axis=0)
            out -= turn * is_allowed * spatial[(*holes // 2, *places[particles[::turn] // 2])]


def _spatial(amplitudes: Tensor, n_occupied: int, places: np.ndarray) -> np.ndarray:
    """t[i, a] for α, or t[i, j, a, b] for α and β. `places` are those of the virtual orbitals."""
    layout, rank = amplitudes.layout, amplitudes.form.external.holes
    out = np.zeros((n_occupied,) * rank + (len(places),) * rank)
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


def _allowed_share(hamiltonian: Hamiltonian) -> float:
    """The chance that two virtual orbitals have one irrep."""
    counts = np.bincount(hamiltonian.irreps[0][hamiltonian.n_occupied[0] :])
    return float(counts @ counts / counts.sum() ** 2)
