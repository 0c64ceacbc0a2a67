"""Which orbitals the reference fills. A file does not say, and may list them in any order.

An occupation is a boolean array, by spin and orbital.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Integral

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..hamiltonian import Hamiltonian

# A Fock element that Hartree-Fock makes 0 stays below this, also after density fitting.
STATIONARY = 1e-3
DEGENERATE = 1e-6
_ADVICE = "Name the occupied orbitals with --occupied, or occupied=[...] in Python."


class _Determinants:
    """The Fock matrices and the energy of any occupation."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian, n = hamiltonian, hamiltonian.n_orbitals
        self.core = np.concatenate([core.ravel() for core in hamiltonian.one_body])
        densities = np.arange(n) * (n + 1)
        opposite = hamiltonian.two_body[1]

        def same(spin: int) -> sparse.csr_matrix:
            block = hamiltonian.two_body[2 * spin]
            exchange = [block[k::n][:, k * n : (k + 1) * n].reshape(1, n * n) for k in range(n)]
            return (block[densities] - sparse.vstack(exchange)).T

        alpha = same(0)
        beta = alpha if hamiltonian.restricted else same(1)
        # What one electron in each spin orbital adds to both Fock matrices.
        self.fields = sparse.bmat(
            [[alpha, opposite[:, densities]], [opposite[densities].T, beta]], "csr"
        )
        self.diagonal = np.concatenate([densities, n * n + densities])
        self.repulsion = self.fields[self.diagonal].toarray()

    def fock(self, filled: np.ndarray) -> np.ndarray:
        fock: np.ndarray = self.core + self.fields @ filled.ravel().astype(float)
        return fock.reshape(2, filled.shape[1], -1)

    def energy(self, filled: np.ndarray) -> float:
        x = filled.ravel().astype(float)
        return float(x @ (self.core[self.diagonal] + self.repulsion @ x / 2))

    def is_stationary(self, filled: np.ndarray) -> bool:
        """Brillouin's condition. Restricted orbitals can only turn both spins together."""
        gradient = self.fock(filled) * (1.0 * filled[:, :, None] - filled[:, None, :])
        if self.hamiltonian.restricted:
            gradient = gradient.mean(axis=0)
        return bool(abs(gradient).max() < STATIONARY)

    def canonical(self) -> np.ndarray:
        """The fractional occupations that come nearest to making the Fock matrices diagonal."""
        n = self.hamiltonian.n_orbitals
        off_diagonal = np.ones(2 * n * n)
        off_diagonal[self.diagonal] = 0
        fields, core = sparse.diags(off_diagonal) @ self.fields, off_diagonal * self.core
        if self.hamiltonian.restricted:
            fields = fields[:, :n] + fields[:, n:]
        solution = np.linalg.lstsq((fields.T @ fields).toarray(), -fields.T @ core, rcond=1e-12)[0]
        return np.broadcast_to(solution.reshape(-1, n), (2, n))

    def neighbours(self, filled: np.ndarray) -> Iterator[np.ndarray]:
        """For each kind of exchange of two orbitals' occupations, the one lowest in energy."""
        n, x = filled.shape[1], filled.ravel().astype(float)
        levels = (self.core[self.diagonal] + self.repulsion @ x).reshape(2, n)
        repulsion = self.repulsion.reshape(2, n, 2, n).swapaxes(1, 2)
        for spins in ([0], [1], [0, 1])[: 2 + self.hamiltonian.restricted]:
            gain = levels[spins].sum(axis=0)
            between = sum(repulsion[s, t] for s, t in product(spins, spins))
            own = np.diag(between) / 2
            change = (gain + own)[None, :] - (gain - own)[:, None] - between
            allowed = filled[spins].all(axis=0)[:, None] & ~filled[spins].any(axis=0)
            if self.hamiltonian.restricted and len(spins) == 1:
                other = filled[1 - spins[0]]
                allowed &= other[:, None] == other
            if allowed.any():
                source, target = divmod(int(np.argmin(np.where(allowed, change, np.inf))), n)
                moved = filled.copy()
                moved[spins, source], moved[spins, target] = False, True
                yield moved

    def descend(self, filled: np.ndarray) -> np.ndarray:
        while True:
            best = min(self.neighbours(filled), key=self.energy, default=filled)
            if self.energy(best) > self.energy(filled) - DEGENERATE:
                return filled
            filled = best


def find_occupation(
    hamiltonian: Hamiltonian, orbital_energies: np.ndarray | None, state: int | None
) -> tuple[np.ndarray, str]:
    """The occupation for which these are Hartree-Fock orbitals, and the reason for the choice."""
    determinants, n = _Determinants(hamiltonian), hamiltonian.n_orbitals
    cores = determinants.core[determinants.diagonal].reshape(2, n)
    rankings = [np.tile(np.arange(n), (2, 1)), -determinants.canonical(), cores]
    if orbital_energies is not None:
        rankings.insert(0, orbital_energies)
    counts = np.array(hamiltonian.n_occupied)[:, None]
    guesses = [np.argsort(np.argsort(each, kind="stable")) < counts for each in rankings]
    lowest = [determinants.descend(each) for each in guesses]
    candidates = [*guesses, *lowest, *(n for each in lowest for n in determinants.neighbours(each))]
    if state is not None:
        irreps = np.array(hamiltonian.irreps)
        candidates = [each for each in candidates if np.bitwise_xor.reduce(irreps[each]) == state]
        if not candidates:
            raise InputError(f"no low determinant has the symmetry ISYM={state + 1}. {_ADVICE}")

    def rounded_energy(filled: np.ndarray) -> int:
        """So that the earliest guess wins among equals."""
        return round((determinants.energy(filled) - determinants.energy(lowest[0])) / DEGENERATE)

    def misses_orbital_energies(filled: np.ndarray) -> bool:
        levels = np.einsum("spp->sp", determinants.fock(filled))
        return orbital_energies is None or bool(abs(levels - orbital_energies).max() > STATIONARY)

    if stationary := [each for each in candidates if determinants.is_stationary(each)]:
        best = min(stationary, key=lambda f: (misses_orbital_energies(f), rounded_energy(f)))
        return best, "for which these are Hartree-Fock orbitals"
    best = min(candidates, key=rounded_energy)
    rivals = [each for each in candidates if (each != best).any()]
    if any(abs(rounded_energy(each) - rounded_energy(best)) <= 1 for each in rivals):
        raise InputError(
            "the occupation is ambiguous: these are not Hartree-Fock orbitals, and several "
            f"determinants share the lowest energy. {_ADVICE}"
        )
    return best, "the lowest determinant found; these are not Hartree-Fock orbitals"


def given_occupation(
    hamiltonian: Hamiltonian, alpha: Sequence[int] | None, beta: Sequence[int] | None
) -> np.ndarray:
    n = hamiltonian.n_orbitals
    filled = np.zeros((2, n), dtype=bool)
    for spin, given in enumerate((alpha, alpha if beta is None else beta)):
        count = hamiltonian.n_occupied[spin]
        numbers = list(given) if isinstance(given, Sequence | np.ndarray) else []
        valid = {p for p in numbers if isinstance(p, Integral) and 1 <= int(p) <= n}
        if not len(numbers) == len(valid) == count:
            raise InputError(
                f"{('occupied', 'occupied_beta')[spin]} must name {count} different orbitals "
                f"from 1 to {n}, for the {('alpha', 'beta')[spin]} electrons; it names {numbers}."
            )
        filled[spin, np.array(numbers, dtype=int) - 1] = True
    return filled
