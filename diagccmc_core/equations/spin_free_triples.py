"""The (T) of a closed shell over spatial orbitals. It equals the general sum, and is quicker."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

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


def corrections_by_tile(
    equations: Equations, t: ByRank, skipped: int, multipliers: ByRank | None
) -> Iterator[np.ndarray]:
    hamiltonian, tensors = equations.hamiltonian, equations.tensors
    tensors.release_workspace()
    o, irreps, packed = (
        hamiltonian.n_occupied[0],
        hamiltonian.irreps[0],
        equations.interaction.packed,
    )
    order = np.r_[:o, o + np.argsort(irreps[o:], kind="stable")]
    pairs, fock = (x[np.ix_(order, order)] for x in (packed.pairs.numbers(0), hamiltonian.fock[0]))
    places = np.argsort(order)[o:] - o
    ovov = np.empty((o, o, len(places), len(places)))
    for i in range(o):
        ovov[i] = packed.take(pairs[i, o:], pairs[:o, o:]).swapaxes(0, 1)
    # The kernel borrows these.
    levels, coupling, integrals = map(np.ravel, (np.diag(fock), fock[:o, o:], ovov))
    sides = [
        [_spatial(each[rank], o, places).ravel() for rank in (1, 2)]
        for each in filter(None, (t, multipliers))
    ]
    shared, team = (packed.values, *packed.triangles, pairs.ravel(), levels), tensors.team
    sizes = irreps[order].tolist(), o, tensors.threads
    kernel, *of_lambda = (
        tensors.kernel.Triples(*shared, singles, coupling, doubles, integrals, *sizes)
        for singles, doubles in sides
    )
    for tile in tiles(hamiltonian)[skipped:]:
        equations.watch()
        shares = kernel.energies(tile[team.index :: team.size], *of_lambda or [None])
        yield team.sum(np.reshape(shares, (-1, 2)).sum(axis=0))[: len(sides)]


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
