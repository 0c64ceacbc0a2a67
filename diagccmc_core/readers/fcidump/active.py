"""The active orbitals, occupied ones first, in the field of the frozen core."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...problem.hamiltonian import Hamiltonian


def active_space(
    hamiltonian: Hamiltonian, filled: np.ndarray, frozen_core: int, frozen_virtuals: int
) -> Hamiltonian:
    n, counts = hamiltonian.n_orbitals, hamiltonian.n_occupied
    for name, count, most in (
        ("frozen_core", frozen_core, min(counts)),
        ("frozen_virtuals", frozen_virtuals, n - max(counts)),
    ):
        if not isinstance(count, Integral) or not 0 <= count <= most:
            raise InputError(f"{name} cannot be {count!r}: it must be a number from 0 to {most}.")
    nested = (filled[0] >= filled[1]).all() or (filled[0] <= filled[1]).all()
    shared = hamiltonian.restricted and bool(nested)
    levels = np.array([np.diag(fock) for fock in hamiltonian.fock_of(filled)])
    vacancies = 1.0 - filled
    if shared:
        levels[:], vacancies[:] = levels.mean(axis=0), vacancies.mean(axis=0)
    order = np.lexsort((levels, vacancies))
    active = order[:, frozen_core : n - frozen_virtuals]
    core = np.argsort(order) < frozen_core
    screened = hamiltonian.fock_of(core)

    def two_body(left: int, right: int) -> sparse.csr_array:
        rows, columns = (np.add.outer(n * active[s], active[s]).ravel() for s in (left, right))
        # Transposing between the two selections leaves the indices sorted.
        return hamiltonian.two_body.blocks[left + right].T.tocsr()[columns].T.tocsr()[rows]

    labels = [tuple(hamiltonian.labels[spin][p] for p in active[spin]) for spin in (0, 1)]
    return replace(
        hamiltonian.transformed(
            lambda s: screened[s][np.ix_(active[s], active[s])], two_body, shared
        ),
        constant=hamiltonian.energy_of(core, screened),
        n_occupied=(counts[0] - frozen_core, counts[1] - frozen_core),
        irreps=(hamiltonian.irreps[0][active[0]], hamiltonian.irreps[1][active[1]]),
        labels=(labels[0], labels[1]),
    )
