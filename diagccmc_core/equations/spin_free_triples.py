"""The (T) of a closed shell over spatial orbitals. It equals the general sum, and is quicker."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from ..integrals.packed import Packed
from ..problem.hamiltonian import Hamiltonian
from ..problem.sizes import allowed_share
from ..tensors.spatial import add_spatial, to_spatial
from ..tensors.tensor import ByRank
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
    return 6 * (n - o) ** 3 * n * allowed_share(hamiltonian) ** 2


def n_bytes(hamiltonian: Hamiltonian, threads: int, real: int, sides: int) -> float:
    n, o = hamiltonian.n_orbitals, hamiltonian.n_occupied[0]
    v, share = n - o, allowed_share(hamiltonian)
    products = real * (o * n + threads * (2 * n + 3 * v)) * share
    of_a_hole = 4 * v * share * hamiltonian.is_fitted
    return v**2 * (sides * (8.0 * o * o + products) + 8 * o * o + of_a_hole)


def tiles(hamiltonian: Hamiltonian) -> list[list[Holes]]:
    """Three equal holes add nothing."""
    descending = range(hamiltonian.n_occupied[0])[::-1]
    triples: list[Holes] = [x for x in combinations_with_replacement(descending, 3) if x[0] != x[2]]
    size = max(int(TILE_WORK / work_of_a_triple(hamiltonian)), FEWEST_TRIPLES)
    return [triples[first : first + size] for first in range(0, len(triples), size)]


class _Spatial:
    """The kernel for each side, with the arrays that it borrows."""

    def __init__(self, equations: Equations, dtype: type, *sides: ByRank) -> None:
        hamiltonian, tensors = equations.hamiltonian, equations.tensors
        tensors.release_workspace()
        o, irreps = hamiltonian.n_occupied[0], hamiltonian.irreps[0]
        self.order = order = np.r_[:o, o + np.argsort(irreps[o:], kind="stable")]
        self.places, integrals = np.argsort(order)[o:] - o, equations.interaction.integrals
        self.pairs = pairs = integrals.pairs.numbers(0)[np.ix_(order, order)]
        ovov = np.empty((o, o, len(self.places), len(self.places)))
        for i in range(o):
            ovov[i] = integrals.take(pairs[i, o:], pairs[:o, o:]).swapaxes(0, 1)
        ooov = integrals.take(pairs[:o, :o], pairs[:o, o:]).ravel()
        coupling = hamiltonian.fock[0][:o, order[o:]].ravel()
        self._borrowed = [
            (equations.levels[0, order], singles, coupling, doubles, ovov.ravel(), ooov)
            for side in sides
            for singles, doubles in [
                [to_spatial(x.astype(float), o, self.places).ravel() for x in side[1:3]]
            ]
        ]
        kind = tensors.kernel.SingleTriples if dtype is np.float32 else tensors.kernel.DoubleTriples
        self.kernels = [
            kind(*x, irreps[order].tolist(), o, tensors.threads) for x in self._borrowed
        ]
        for i in range(o):
            equations.watch()
            part = integrals.part(pairs[i, o:], pairs[o:, o:].ravel()).through(pairs)
            for kernel in self.kernels:
                kernel.fill_left(i, part)


def corrections_by_tile(
    equations: Equations, t: ByRank, skipped: int, multipliers: ByRank | None
) -> Iterator[np.ndarray]:
    """Each tile's share of (T), and then of that with Λ."""
    spatial = _Spatial(equations, equations.dtype_of_triples, *filter(None, (t, multipliers)))
    team = equations.tensors.team
    kernel, *of_lambda = spatial.kernels
    for tile in tiles(equations.hamiltonian)[skipped:]:
        equations.watch()
        shares = kernel.energies(tile[team.index :: team.size], *of_lambda or [None])
        yield team.sum(np.reshape(shares, (-1, 2)).sum(axis=0))[: len(spatial.kernels)]


def derivatives_by_tile(
    equations: Equations, t: ByRank, by_t: ByRank, by_fock: np.ndarray, sums: Packed
) -> Iterator[float]:
    """Yields each tile's energy, and at the end fills the three derivatives, which are 0."""
    spatial, tensors = _Spatial(equations, np.float64, t), equations.tensors
    kernel, team = tensors.kernel.TriplesDerivatives(spatial.kernels[0]), tensors.team
    for tile in tiles(equations.hamiltonian):
        equations.watch()
        yield float(team.sum(np.array([kernel.add(tile[team.index :: team.size])]))[0])
    levels, singles, coupling, doubles, ovov = totals = kernel.totals(
        sums.values, sums.part().through(spatial.pairs)
    )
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
    add_spatial(by_t[1], singles.reshape(o, v) / 2, spatial.places)
    add_spatial(by_t[2], (2 * doubles + doubles.swapaxes(2, 3)) / 6, spatial.places)
