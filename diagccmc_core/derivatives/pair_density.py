"""The two-particle density Γ[p, q, r, s] = <p† r† s q>, which meets (pq|rs)/2 in the energy.

A run finds only its normal-ordered part, the derivative by the integrals at a fixed Fock matrix.
That is packed as they are. With one set of orbitals it is summed over the spins.
"""

from __future__ import annotations

import numpy as np

from ..errors import FailedCheck
from ..integrals.packed import Packed
from ..integrals.pairs import SPINS, Pairs, in_parts
from ..integrals.repulsion import Indexed
from ..problem.hamiltonian import Hamiltonian

ENERGY_WITHIN = 30  # times the error that the run may leave in it


def pairs_for(hamiltonian: Hamiltonian, ordered: bool, by_spin: bool) -> Pairs:
    """Unordered pairs give the part that real integrals meet, in a quarter of the memory."""
    is_summed = not ordered and (hamiltonian.closed_shell if by_spin else hamiltonian.restricted)
    return Pairs(hamiltonian.irreps[: 2 - is_summed], ordered)


def per_element(by_integrals: Packed) -> Packed:
    """In place. A derivative by a stored integral has met every permutation of it."""
    shares = 1 / by_integrals.pairs.orders
    for bra, kets, row in by_integrals.rows():
        row *= shares[bra] * shares[kets]
        row[-1] *= 2
    return by_integrals


def unordered(part: Packed) -> Packed:
    """The mean over the permutations that leave a real integral as it is."""
    if not part.pairs.ordered:
        return part
    mean = Packed(pairs := Pairs(part.pairs.sets))
    numbers = np.array([part.pairs.numbers(spin) for spin in (0, 1)])
    orders = [numbers[pairs.set_of, p, q] for p, q in _both_orders(pairs)]
    for bra, kets, row in mean.rows():
        bras = np.array([each[bra] for each in orders])
        row[:] = part.take(bras, np.array([each[kets] for each in orders])).mean(axis=(0, 1))
    return mean


def turned_back(part: Packed, turns: np.ndarray) -> Packed:
    """From these orbitals to those that they are columns over."""
    return part.rotated([turns[-spin].T for spin in range(len(part.pairs.sets))])


def rebuilt_energy(
    hamiltonian: Hamiltonian, density: np.ndarray, part: Packed, first: int = 0
) -> float:
    """From the two densities, whose orbitals begin at `first` of the Hamiltonian's."""
    pairs, integrals, own = (
        part.pairs,
        hamiltonian.indexed(),
        slice(first, first + density.shape[1]),
    )
    change = density - hamiltonian.reference_density[:, own, own]
    energy = hamiltonian.reference_energy + np.vdot(change, np.array(hamiltonian.fock)[:, own, own])
    numbers = np.array([integrals.pairs.numbers(spin) for spin in (0, 1)])
    same, orders = numbers[pairs.set_of, pairs.first + first, pairs.second + first], pairs.orders
    for bra, kets, row in part.rows():
        terms = integrals.take(same[bra : bra + 1], same[kets])[0] * row * orders[kets]
        energy += orders[bra] * (terms.sum() - terms[-1] / 2)
    return float(energy)


def check_energy(rebuilt: float, energy: float, tolerance: float) -> None:
    """The energy is linear in the integrals, so its derivatives by them add up to it."""
    if not abs(rebuilt - energy) < max(ENERGY_WITHIN * tolerance, 1e-12 * abs(energy), 1e-8):
        raise FailedCheck(f"the densities give an energy of {rebuilt:.8f}, and not {energy:.8f}")


def _both_orders(pairs: Pairs) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(pairs.first, pairs.second), (pairs.second, pairs.first)]


def whole(
    part: Packed, density: np.ndarray, hamiltonian: Hamiltonian
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As (αα, αβ, ββ), from ordered pairs."""
    spin_flip = hamiltonian.closed_shell  # then a row has stood for its twin too
    filled, blocks = hamiltonian.reference_density, []
    for left, right in SPINS:
        bras, kets = (np.array([part.pairs.numbers(x ^ k) for k in (0, 1)]) for x in (left, right))
        block = np.zeros((hamiltonian.n_orbitals,) * 4)
        for p, out in enumerate(block):
            for flip in range(1 + spin_flip):
                # Every observable is Hermitian, and so sees only that part.
                out += part.take(bras[flip, p], kets[flip])
                out += part.take(bras[flip, :, p], kets[flip].T)
            out /= 2 * (1 + spin_flip)
            # The reference's own, and its products with the change in the density.
            change = density[right] - filled[right]
            for a, b in (density[left], filled[right]), (filled[left], change):
                out += np.multiply.outer(a[p], b)
                if left == right:
                    out -= np.multiply.outer(b.T, a[p])
        blocks.append(block)
    return blocks[0], blocks[1], blocks[2]


def generalised_fock(integrals: Indexed, part: Packed, first: int = 0) -> np.ndarray:
    """Σ (pr|st) Γ[q, r, s, t] as [set, p, q]. The orbitals of Γ begin at `first` of all."""
    pairs, n = part.pairs, len(integrals.pairs.sets[0])
    theirs = np.array([integrals.pairs.numbers(spin) for spin in (0, 1)])
    same = theirs[pairs.set_of, pairs.first + first, pairs.second + first]
    found, orders = np.zeros((len(pairs.sets), n, n)), pairs.orders
    for spin, irreps in enumerate(pairs.sets):
        all_irreps = integrals.pairs.sets[spin % len(integrals.pairs.sets)]
        for of_q in np.unique(irreps):
            ps, qs = np.flatnonzero(all_irreps == of_q), np.flatnonzero(irreps == of_q)
            for of_r in np.unique(irreps):
                rs = np.flatnonzero(irreps == of_r)
                left, right = theirs[spin][np.ix_(ps, rs + first)], pairs.numbers(spin)[qs][:, rs]
                for kets in in_parts(np.flatnonzero(pairs.irreps == of_q ^ of_r), left.size):
                    blocks = integrals.take(left, same[kets]), part.take(right, kets) * orders[kets]
                    found[spin][np.ix_(ps, qs + first)] += np.tensordot(*blocks, ((1, 2), (1, 2)))
    return found
