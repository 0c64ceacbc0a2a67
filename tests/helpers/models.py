"""Small Hamiltonians that need no Psi4, and ways to write them as FCIDUMP files."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from diagccmc_core import make_hamiltonian
from oracle import Oracle


@cache
def chain_integrals(n=4, repulsion=1.0):
    """An uneven Hubbard chain at half filling, in its RHF orbitals: (h, (pq|rs))."""
    core = np.diag(0.2 * np.sin(np.arange(n) ** 2)) - np.eye(n, k=1) - np.eye(n, k=-1)
    density = np.full(n, 0.5)
    for _ in range(300):
        orbitals = np.linalg.eigh(core + repulsion * np.diag(density))[1]
        density = (density + (orbitals[:, : n // 2] ** 2).sum(axis=1)) / 2
    two_body = repulsion * np.einsum("kp,kq,kr,ks->pqrs", *[orbitals] * 4)
    return orbitals.T @ core @ orbitals, two_body


def chain(n=4, repulsion=1.0):
    return make_hamiltonian(*chain_integrals(n, repulsion), n, constant=0.5)


@cache
def chain_fci(n=4, repulsion=1.0):
    return np.linalg.eigvalsh(Oracle(chain(n, repulsion)).matrix)[0]


def hubbard(n, repulsion, neighbours=0.0):
    """An extended Hubbard ring, or a dimer, in its sites: (h, (pq|rs))."""
    bonds = np.minimum(np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0), 1)
    interaction = repulsion * np.eye(n) + neighbours * bonds
    return -bonds, np.einsum("pr,pq,rs->pqrs", interaction, np.eye(n), np.eye(n))


def with_free_spins(closed_shell):
    """The same integrals, which the solver no longer sees as shared by both spins."""
    return replace(closed_shell, one_body=tuple(map(np.copy, closed_shell.one_body)))


def rotated(one_body, two_body, rotation):
    two_body = np.einsum("pqrs,pa,qb,rc,sd->abcd", two_body, *[rotation] * 4, optimize=True)
    return rotation.T @ one_body @ rotation, two_body


def entries(array, index=lambda k, p: p + 1, keep=lambda *indices: True):
    """The lines of an array of integrals. `index` numbers orbital p in position k."""
    return [
        f"{array[at]:.16E} " + " ".join(f"{x:3d}" for x in [*map(index, range(4), at), 0, 0, 0][:4])
        for at in product(*map(range, array.shape))
        if keep(*at) and abs(array[at]) > 1e-14
    ]


def eightfold(p, q, r=0, s=0):
    return p >= q and r >= s and (p, q) >= (r, s)


def fcidump_text(one_body, two_body, n_electrons, constant=0.5, keep=eightfold, extra="", ms2=0):
    n = len(one_body)
    header = [f" &FCI NORB={n},NELEC={n_electrons},MS2={ms2},", f"  ORBSYM={'1,' * n}"]
    body = entries(two_body, keep=keep) + entries(one_body, keep=keep)
    return "\n".join([*header, f"  ISYM=1,{extra}", " &END", *body, f"{constant} 0 0 0 0", ""])


def blocks_text(one_body, two_body, orbitals, n_occupied, constant):
    """The IUHF layout, in orbitals[spin]."""
    (core_a, same_a), (core_b, same_b) = (rotated(one_body, two_body, each) for each in orbitals)
    a, b = orbitals
    mixed = np.einsum("pqrs,pa,qb,rc,sd->abcd", two_body, a, a, b, b, optimize=True)
    alpha, beta = n_occupied
    lines = [f"&FCI NORB={len(a)} NELEC={alpha + beta} MS2={alpha - beta} IUHF=1 /"]
    for array in same_a, same_b, mixed, core_a, core_b:
        lines += [*entries(array), "0.0 0 0 0 0"]
    return "\n".join([*lines, f"{constant} 0 0 0 0", ""])


def write_chain(folder, n=4, repulsion=1.0):
    path = folder / "FCIDUMP"
    path.write_text(fcidump_text(*chain_integrals(n, repulsion), n))
    return path


def dense_integrals(hamiltonian):
    """(pq|rs) for αα, αβ and ββ."""
    return [
        block.toarray().reshape((hamiltonian.n_orbitals,) * 4)
        for block in hamiltonian.two_body.blocks
    ]
