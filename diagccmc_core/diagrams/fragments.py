"""Distant fragments, and the part of their Coulomb interaction that only a net charge can feel.

A line k of one fragment feels the 1/R field of any density pq on another. Summed over the holes
and particles of an excitor that leaves the fragment neutral, those terms cancel, but sample by
sample they do not, and they would seed amplitudes that span the fragments. So the mean of
(pq|kk) over the fragment's k is split off as a monopole vertex, which is exactly zero on neutral
excitors and is only ever joined to the others. Any choice of fragments is exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..integrals.pairs import NEGLIGIBLE
from ..problem.hamiltonian import Hamiltonian

# Orbitals whose exchange integral (pq|qp) is larger than this overlap, and share a fragment.
SMALLEST_EXCHANGE = 5e-3


class Monopoles(NamedTuple):
    fragments: np.ndarray  # [spin, orbital]
    # By the spins of pq and of k: the mean (pq|kk), at row p*n + q and column k.
    fields: dict[tuple[int, int], sparse.coo_array]


def find_fragments(hamiltonian: Hamiltonian) -> np.ndarray:
    """The fragment of each orbital, by spin."""
    n = hamiltonian.n_orbitals
    alpha, beta = (
        abs(block.diagonal().reshape(n, n)) for block in hamiltonian.two_body.blocks[::2]
    )
    # Unrestricted orbitals have no exchange integral across spins. The Coulomb one shows which
    # orbital of the other spin is nearest.
    densities = np.arange(n) * (n + 1)
    coulomb = hamiltonian.two_body.blocks[1][densities][:, densities].toarray()
    links = np.block([[alpha, np.zeros((n, n))], [np.zeros((n, n)), beta]]) > SMALLEST_EXCHANGE
    partners = np.arange(n) if hamiltonian.restricted else coulomb.argmax(axis=1)
    links[np.arange(n), n + partners] = True
    labels: np.ndarray = connected_components(sparse.csr_array(links), directed=False)[1]
    return labels.reshape(2, n)


def split_monopoles(
    hamiltonian: Hamiltonian, fragments: np.ndarray
) -> tuple[Hamiltonian, Monopoles]:
    """The Hamiltonian less its monopole vertices, and those. Both are normal-ordered alike."""
    n = hamiltonian.n_orbitals
    orbitals = np.arange(n, dtype=np.int32)  # wider indices would spread to copies of the integrals
    densities = sparse.csr_array((np.ones(n), (orbitals, orbitals * (n + 1))), (n, n * n))
    fields = {}
    for spin in 0, 1:
        # (pq|kk) for k of each spin
        blocks = [hamiltonian.two_body.blocks[spin + other] for other in (0, 1)]
        coulomb = [(b if spin <= k else b.T) @ densities.T for k, b in enumerate(blocks)]
        mean = _mean_fields(sparse.hstack(coulomb, "csr"), fragments, fragments[spin])
        for other in 0, 1:
            fields[spin, other] = mean[:, fragments[other]].tocoo()

    def monopoles(left: int, right: int) -> sparse.csr_array:
        return fields[left, right] @ densities + (fields[right, left] @ densities).T

    def core(spin: int) -> np.ndarray:
        """The monopoles' mean field moves here, so that the Fock matrix stays as it is."""
        alpha, beta = (
            monopoles(spin, other) @ (densities.T @ hamiltonian.filled[other]) for other in (0, 1)
        )
        return hamiltonian.one_body[spin] + (alpha + beta).reshape(n, n)

    def block(left: int, right: int) -> sparse.csr_array:
        return (hamiltonian.two_body.blocks[left + right] - monopoles(left, right)).tocsr()

    rest = hamiltonian.transformed(core, block, hamiltonian.closed_shell)
    return rest, Monopoles(fragments, fields)


def _mean_fields(
    coulomb: sparse.csr_array, fragments: np.ndarray, of_orbital: np.ndarray
) -> sparse.csc_array:
    """By pq and fragment; 0 unless the fragment holds neither p nor q."""
    n, labels = len(of_orbital), fragments.ravel()
    orbitals = np.arange(2 * n, dtype=np.int32)
    members = sparse.csr_array((1 / np.bincount(labels)[labels], (orbitals, labels)))
    mean = (coulomb @ members).tolil()
    # (pp|kk) is a field at p and at k alike, so each side takes half of the fragments' own mean.
    diagonal = np.arange(n) * (n + 1)
    at_orbitals = mean[diagonal].toarray()
    between = np.array(
        [at_orbitals[of_orbital == fragment].mean(axis=0) for fragment in of_orbital]
    )
    mean[diagonal] = at_orbitals - between / 2
    mean = mean.tocoo()
    p, q = np.divmod(mean.row, n)
    kept = (of_orbital[p] != mean.col) & (of_orbital[q] != mean.col) & (abs(mean.data) > NEGLIGIBLE)
    return sparse.csc_array((mean.data[kept], (mean.row[kept], mean.col[kept])), mean.shape)
