"""The second-order energy, which Psi4's users expect beside any other, and its density."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..integrals.pairs import NEGLIGIBLE
from ..kernel import einsum
from ..problem.hamiltonian import Hamiltonian
from .semicanonical import rotations


class Components(NamedTuple):
    """Of a correlation energy. The singles' is 0 for a Hartree-Fock reference."""

    singles: float
    same_spin: float
    opposite_spin: float


def mp2_energy(hamiltonian: Hamiltonian, threads: int = 1) -> Components:
    """In semicanonical orbitals, whatever the Hamiltonian's are."""
    first = _FirstOrder(hamiltonian)
    singles = sum(np.vdot(fock, _amplitudes(fock, gaps)) for fock, gaps in first.singles)

    def of_spins(left: int, right: int) -> tuple[float, float]:
        """The direct sum over (ia|jb)², and the exchange sum over (ia|jb)(ib|ja)."""
        direct = exchange = 0.0
        for integrals, doubles in first.doubles(left, right, threads):
            direct += float(np.vdot(integrals, doubles))
            exchange += float(np.vdot(integrals.T, doubles)) if left == right else 0.0
        return direct, exchange

    if hamiltonian.closed_shell:
        direct, exchange = of_spins(0, 0)
        return Components(float(singles), direct - exchange, direct)
    same_spin = sum(np.subtract(*of_spins(spin, spin)) for spin in (0, 1)) / 2
    return Components(float(singles), float(same_spin), of_spins(0, 1)[0])


def virtual_densities(hamiltonian: Hamiltonian) -> list[np.ndarray]:
    """By spin, the unrelaxed second-order density over the Hamiltonian's own virtual orbitals."""
    first, closed = _FirstOrder(hamiltonian), hamiltonian.closed_shell
    singles = [_amplitudes(*each) for each in first.singles]
    found = [each.T @ each for each in singles]

    def squared(doubles: np.ndarray) -> np.ndarray:
        return np.tensordot(doubles, doubles, ((1, 2), (1, 2)))

    for spin in range(2 - closed):
        for _, doubles in first.doubles(spin, spin):
            found[spin] += squared(doubles - doubles.T) / 2 + (squared(doubles) if closed else 0)
    for _, doubles in () if closed else first.doubles(0, 1):
        found[0] += squared(doubles)
        found[1] += squared(doubles.T)
    turns = (turn[n:, n:] for turn, n in zip(first.turns, hamiltonian.n_occupied, strict=True))
    alpha, beta = (turn @ density @ turn.T for turn, density in zip(turns, found, strict=True))
    return [alpha, alpha if closed else beta]


class _FirstOrder:
    """The first-order amplitudes, in semicanonical orbitals."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, self.turns = hamiltonian, rotations(hamiltonian)
        self.singles = []  # by spin: f[i, a], and the gaps
        for turn, fock, n in zip(self.turns, hamiltonian.fock, hamiltonian.n_occupied, strict=True):
            turned = turn.T @ fock @ turn
            self.singles.append((turned[:n, n:], np.diag(turned)[n:] - np.diag(turned)[:n, None]))

    def doubles(
        self, left: int, right: int, threads: int = 1
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each hole i: (ia|jb) as [a, j, b], and its amplitudes."""
        n_occupied = self._hamiltonian.n_occupied
        (m, first), (n, second) = ((n_occupied[s], self.turns[s]) for s in (left, right))
        integrals = self._hamiltonian.two_body.ovov(left, right, n_occupied, threads)
        times = partial(einsum, threads=threads)
        for occupied, gaps in zip(first[:m, :m].T, self.singles[left][1], strict=True):
            block = times("k,kcld->cld", occupied, integrals)
            block = times(
                "cld,db->clb", times("cld,lj->cjd", block, second[:n, :n]), second[n:, n:]
            )
            block = times("cjb,ca->ajb", block, first[m:, m:])
            yield block, _amplitudes(block, gaps[:, None, None] + self.singles[right][1])


def _amplitudes(couplings: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """An excitation that nothing couples to may have any Fock energy."""
    with np.errstate(all="ignore"):
        return np.where(abs(couplings) > NEGLIGIBLE, -couplings / gaps, 0.0)
