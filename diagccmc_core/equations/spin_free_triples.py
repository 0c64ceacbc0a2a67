"""The (T) of a closed shell over spatial orbitals. It equals the general sum, and is quicker."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from .. import kernel
from ..integrals.packed import Packed
from ..problem.hamiltonian import Hamiltonian
from ..problem.sizes import allowed_share
from ..tensors.tensor import ByRank
from .equations import Equations
from .spin_free_ccsd import add_derivatives

# A tile takes some seconds, in multiply-adds, but has enough triples of holes to share out.
TILE_WORK, FEWEST_TRIPLES = 5e10, 32
# Several tiles are summed at once, until each thread has so many triples.
TRIPLES_PER_THREAD = 16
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


def n_bytes(hamiltonian: Hamiltonian, threads: int, real: int, sides: int, undoes: bool) -> float:
    n, o = hamiltonian.n_orbitals, hamiltonian.n_occupied[0]
    v, share = n - o, allowed_share(hamiltonian)
    lanes = kernel.dense().REGISTER_BYTES / real
    parts = 3 * (v * share + lanes / 2)
    # The derivatives take one more part, and a share of three left matrices.
    of_a_thread = parts + undoes * (parts / 3 + 3 * n * share)
    of_a_side = o * o + (1 + undoes) * o * n * share + threads * of_a_thread
    return real * v**2 * (sides * of_a_side + o * o * (1 + 4 * undoes) + v)


def tiles(hamiltonian: Hamiltonian) -> list[list[Holes]]:
    """Three equal holes add nothing."""
    descending = range(hamiltonian.n_occupied[0])[::-1]
    triples: list[Holes] = [x for x in combinations_with_replacement(descending, 3) if x[0] != x[2]]
    size = max(int(TILE_WORK / work_of_a_triple(hamiltonian)), FEWEST_TRIPLES)
    return [triples[first : first + size] for first in range(0, len(triples), size)]


class _Kernels:
    """One for each side, with the arrays that it borrows."""

    def __init__(self, equations: Equations, precision: type, *sides: ByRank) -> None:
        tensors, spatial, dtype = equations.tensors, equations.spatial, np.dtype(precision)
        tensors.release_workspace()
        o, irreps = spatial.sizes.holes, equations.hamiltonian.irreps[0][spatial.order].tolist()
        levels = equations.levels[0, spatial.order].astype(dtype)
        integrals = [spatial.block(kinds, dtype) for kinds in ("ovov", "ooov")]
        self._borrowed = [
            [x.ravel() for x in (levels, singles, spatial.fock("ov", dtype), doubles, *integrals)]
            for side in sides
            for singles, doubles in [[spatial.array(x.astype(dtype)) for x in side[1:3]]]
        ]
        kind = tensors.kernel.SingleTriples if dtype == np.float32 else tensors.kernel.DoubleTriples
        self.sides = [kind(*x, irreps, o, tensors.threads) for x in self._borrowed]
        spatial.release()
        for i in range(o):
            equations.watch()
            ovvv = spatial.ovvv(slice(i, i + 1), dtype).ravel()
            for each in self.sides:
                each.fill_left(i, ovvv)


def corrections_by_tile(
    equations: Equations, t: ByRank, skipped: int, multipliers: ByRank | None
) -> Iterator[np.ndarray]:
    """Each tile's share of (T), and then of that with Λ."""
    kernels = _Kernels(equations, equations.dtype_of_triples, *filter(None, (t, multipliers)))
    team, left = equations.tensors.team, tiles(equations.hamiltonian)[skipped:]
    of_t, *of_lambda = kernels.sides
    threads = team.broadcast(equations.tensors.threads) * team.size
    while left:
        equations.watch()
        count = math.ceil(TRIPLES_PER_THREAD * threads / len(left[0]))
        some, left = left[:count], left[count:]
        triples = [each for tile in some for each in tile]
        shares, own = np.zeros((len(triples), 2)), slice(team.index, None, team.size)
        shares[own] = np.reshape(of_t.energies(triples[own], *of_lambda or [None]), (-1, 2))
        for tile in np.split(team.sum(shares), np.cumsum([len(x) for x in some[:-1]], dtype=int)):
            yield tile.sum(axis=0)[: len(kernels.sides)]


def derivatives_by_tile(
    equations: Equations, t: ByRank, by_t: ByRank, by_fock: np.ndarray, sums: Packed
) -> Iterator[float]:
    """Yields each tile's energy, and at the end fills the three derivatives, which are 0."""
    kernels, tensors, spatial = (
        _Kernels(equations, np.float64, t),
        equations.tensors,
        equations.spatial,
    )
    undone, team = tensors.kernel.TriplesDerivatives(kernels.sides[0]), tensors.team
    for tile in tiles(equations.hamiltonian):
        equations.watch()
        yield float(team.sum(np.array([undone.add(tile[team.index :: team.size])]))[0])
    levels, singles, coupling, doubles, ovov = totals = undone.totals(
        sums.values, sums.part().through(spatial.pairs)
    )
    for each in *totals, sums.values:
        team.add_up(each)
    order, pairs, (o, v) = spatial.order, spatial.pairs, spatial.sizes
    for i, block in enumerate(ovov.reshape(o, o, v, v)):
        sums.put(pairs[i, o:], pairs[:o, o:].ravel(), block.swapaxes(0, 1), adds=True)
    by_fock[:, order, order] = levels / 2
    by_fock[:, :o, order[o:]] = coupling.reshape(o, v) / 4
    by_fock[:, o:, :o] = by_fock[:, :o, o:].swapaxes(1, 2)
    by = {"by_t1": singles.reshape(o, v), "by_t2": doubles.reshape(o, o, v, v)}
    add_derivatives(spatial, by, by_t[1:])
