"""Orbitals of definite Lz, told from real ones by their integrals.

Such orbitals are complex, but their integrals are real and agree wherever real orbitals would
repeat one. Only which integrals vanish gives them away. SYMLZ alone proves nothing: writers
leave it out for complex orbitals, and put it in for real ones.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...errors import InputError

# Files hold as few as six decimals.
ZERO, NOT_ZERO = 2e-6, 1e-4


def check_real(
    one_body: np.ndarray, two_body: sparse.csr_array, written: np.ndarray, lz: np.ndarray
) -> None:
    """For one spin. `written` has the orbitals of each integral, in the order on its line."""
    n = len(one_body)
    densities = np.arange(n) * (n + 1)
    potentials = two_body[densities]
    coulomb, levels = potentials[:, densities].toarray(), np.diag(one_body)
    own = np.diag(coulomb)
    # Lz and -Lz have one density. So have the two orbitals of a Hubbard dimer: it is only a hint.
    twins = (abs(coulomb - own) < ZERO) & (abs(coulomb.T - own[:, None]) < ZERO) & (own > NOT_ZERO)
    twins &= (abs(levels - levels[:, None]) < NOT_ZERO) & ~np.eye(n, dtype=bool)
    partners = twins | ((lz == -lz[:, None]) & (lz != 0))
    found = _exchange_without_repulsion(two_body, potentials, partners) or _conserving(
        written, twins, lz
    )
    if found:
        p, q = sorted(found)
        raise InputError(
            f"the integrals of orbitals {p + 1} and {q + 1} are those of complex orbitals, of "
            "definite Lz or momentum. Write the file with real orbitals, without Lz symmetry."
        )


def _exchange_without_repulsion(
    two_body: sparse.csr_array, potentials: sparse.csr_array, partners: np.ndarray
) -> tuple[int, int] | None:
    """Partners with some (pr|qr) but no (pq|rr). A symmetry of real orbitals forbids both."""
    n = len(partners)
    exchange = two_body.diagonal().reshape(n, n)
    repels = np.zeros(n * n, dtype=bool)
    repels[potentials.indices[abs(potentials.data) > ZERO]] = True
    for p, q in np.argwhere(np.triu(partners & ~repels.reshape(n, n))):
        mixed = abs(two_body[p * n : (p + 1) * n][:, q * n : (q + 1) * n].diagonal())
        # A lattice's interaction may happen to vanish for the density pq, and then (pq|pq) does.
        impossible = (exchange[p, q] > NOT_ZERO) | (abs(exchange[p]) < ZERO)
        if (impossible & (mixed > NOT_ZERO)).any():
            return int(p), int(q)
    return None


def _conserving(written: np.ndarray, twins: np.ndarray, lz: np.ndarray) -> tuple[int, int] | None:
    """Two orbitals that differ in a quantum number which every line, as written, conserves.

    They have (pq|qp) but not (pq|pq). That could also be a writer's way to list each integral
    of real orbitals once, so a second sign is needed.
    """
    n, (i, j, k, m) = len(twins), written.T

    def pairs(chosen: np.ndarray) -> np.ndarray:
        listed = np.zeros((n, n), dtype=bool)
        listed[i[chosen], j[chosen]] = listed[j[chosen], i[chosen]] = True
        return listed & ~np.eye(n, dtype=bool)

    crossed, straight = pairs((i == m) & (j == k)), pairs((i == k) & (j == m))
    if not (crossed & ~straight).any():
        return None
    signs, lines = np.tile([1.0, -1.0], 2 * len(i)), np.arange(len(i)).repeat(4)
    changes = sparse.csr_array((signs, (lines, written.ravel())), (len(i), n))
    weights, vectors = np.linalg.eigh((changes.T @ changes).toarray())
    conserved = vectors[:, weights < ZERO]
    overlap = conserved @ conserved.T
    differ = crossed & (np.add.outer(np.diag(overlap), np.diag(overlap)) - 2 * overlap > ZERO)
    lists_both = (crossed & straight).any()
    declared = (lz != lz[:, None]) & (not (changes @ lz).any())
    opposite = pairs((i == k) != (j == m))  # (pr|qr), with r halfway between p and q
    all_twins = twins.any(axis=1).all()  # no orbital with Lz = 0 is there to show it otherwise
    found = np.argwhere(differ & (all_twins | lists_both | declared | opposite))
    return (int(found[0, 0]), int(found[0, 1])) if len(found) else None
