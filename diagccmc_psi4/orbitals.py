"""The frozen and active orbitals of a wavefunction, in the order that the Hamiltonian needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from psi4 import core

from diagccmc_core.errors import InputError


class Orbitals(NamedTuple):
    """One spin's orbitals, as columns over the atomic orbitals. Occupied ones come first."""

    frozen_core: np.ndarray
    active: np.ndarray
    irreps: np.ndarray  # Psi4 numbers them so that a product is an XOR
    labels: tuple[str, ...]


def orbitals_of(wavefunction: core.Wavefunction) -> tuple[Orbitals, Orbitals]:
    """The alpha and beta orbitals: one object twice for RHF and ROHF."""
    alpha, beta = _counts(wavefunction.nalphapi()), _counts(wavefunction.nbetapi())
    _check_frozen(wavefunction, alpha, beta)
    blocks = zip(wavefunction.Ca().nph, wavefunction.Cb().nph, strict=True)
    if (alpha >= beta).all() and all(np.array_equal(*pair) for pair in blocks):
        shared = _select(wavefunction, wavefunction.Ca(), wavefunction.epsilon_a(), [beta, alpha])
        return shared, shared
    return (
        _select(wavefunction, wavefunction.Ca(), wavefunction.epsilon_a(), [alpha]),
        _select(wavefunction, wavefunction.Cb(), wavefunction.epsilon_b(), [beta]),
    )


def scf_energy(wavefunction: core.Wavefunction) -> float:
    """Psi4's own correlated methods overwrite the energy of the SCF that they are given."""
    if isinstance(wavefunction, core.HF) and wavefunction.has_variable("SCF TOTAL ENERGY"):
        return float(wavefunction.variable("SCF TOTAL ENERGY"))
    return float(wavefunction.energy())


def _counts(by_irrep: core.Dimension) -> np.ndarray:
    return np.array(by_irrep.to_tuple())


def _check_frozen(wavefunction: core.Wavefunction, alpha: np.ndarray, beta: np.ndarray) -> None:
    doubly_occupied = np.minimum(alpha, beta)
    empty = _counts(wavefunction.nmopi()) - np.maximum(alpha, beta)
    for kind, frozen, available in (
        ("doubly occupied", _counts(wavefunction.frzcpi()), doubly_occupied),
        ("virtual", _counts(wavefunction.frzvpi()), empty),
    ):
        if (frozen > available).any():
            raise InputError(
                f"cannot freeze {frozen.tolist()} {kind} orbitals by irrep: "
                f"the reference has {available.tolist()}."
            )


def _select(
    wavefunction: core.Wavefunction,
    coefficients: core.Matrix,
    energies: core.Vector,
    occupations: list[np.ndarray],
) -> Orbitals:
    # Psi4's own AO subsets sort by energy alone, which is wrong for a non-aufbau occupation.
    sizes = _counts(wavefunction.nmopi())
    blocks = zip(wavefunction.aotoso().nph, coefficients.nph, sizes, strict=True)
    columns = np.hstack([to_so @ block for to_so, block, size in blocks if size])
    irreps = np.repeat(np.arange(len(sizes)), sizes)
    numbers = np.concatenate([np.arange(size) for size in sizes])
    frozen = numbers < _counts(wavefunction.frzcpi())[irreps]
    active = ~frozen & (numbers < (sizes - _counts(wavefunction.frzvpi()))[irreps])
    vacancies = np.sum([numbers >= filled[irreps] for filled in occupations], axis=0)
    order = np.lexsort((np.concatenate(energies.nph), vacancies))
    order = order[active[order]]
    names = wavefunction.molecule().irrep_labels()
    labels = tuple(f"{numbers[p] + 1}{names[irreps[p]].lower()}" for p in order)
    return Orbitals(columns[:, frozen], columns[:, order], irreps[order], labels)
