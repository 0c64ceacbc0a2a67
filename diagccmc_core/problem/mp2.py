"""The second-order energy, which Psi4's users expect beside any coupled cluster energy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .hamiltonian import Hamiltonian
from .packed import NEGLIGIBLE
from .semicanonical import rotations


class Components(NamedTuple):
    """Of a correlation energy. The singles' is 0 for a Hartree-Fock reference."""

    singles: float
    same_spin: float
    opposite_spin: float


def mp2_energy(hamiltonian: Hamiltonian) -> Components:
    """In semicanonical orbitals, whatever the Hamiltonian's are."""
    turns, n_occupied = rotations(hamiltonian), hamiltonian.n_occupied
    gaps, singles = [], 0.0
    for turn, fock, n in zip(turns, hamiltonian.fock, n_occupied, strict=True):
        turned = turn.T @ fock @ turn
        gaps.append(np.diag(turned)[n:] - np.diag(turned)[:n, None])
        singles += _second_order(turned[:n, n:], turned[:n, n:], gaps[-1])

    def of_spins(left: int, right: int) -> tuple[float, float]:
        """The direct sum over (ia|jb)², and the exchange sum over (ia|jb)(ib|ja)."""
        (m, first), (n, second) = ((n_occupied[s], turns[s]) for s in (left, right))
        integrals, direct, exchange = hamiltonian.two_body.ovov(left, right, n_occupied), 0.0, 0.0
        for occupied, own_gaps in zip(first[:m, :m].T, gaps[left], strict=True):
            some = np.flatnonzero(abs(occupied) > NEGLIGIBLE)
            block = np.tensordot(occupied[some], integrals[some], 1)
            block = second[:n, :n].T @ np.tensordot(first[m:, m:].T, block, 1) @ second[n:, n:]
            pair_gaps = own_gaps[:, None, None] + gaps[right]
            direct += _second_order(block, block, pair_gaps)
            if left == right:
                exchange += _second_order(block, block.T, pair_gaps)
        return direct, exchange

    if hamiltonian.closed_shell:
        direct, exchange = of_spins(0, 0)
        return Components(singles, direct - exchange, direct)
    same_spin = sum(np.subtract(*of_spins(spin, spin)) for spin in (0, 1)) / 2
    return Components(singles, float(same_spin), of_spins(0, 1)[0])


def _second_order(left: np.ndarray, right: np.ndarray, gaps: np.ndarray) -> float:
    """An excitation that nothing couples to may have any Fock energy."""
    coupled = abs(left * right) > NEGLIGIBLE**2
    with np.errstate(all="ignore"):
        return -float(np.sum(left * right / gaps, where=coupled))
