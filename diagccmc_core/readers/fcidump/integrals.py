"""From the entries of a file to a Hamiltonian, with the orbitals still in the file's order."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...integrals.pairs import NEGLIGIBLE
from ...integrals.sparse import Sparse
from ...problem.hamiltonian import Hamiltonian, pair_numbers
from ..arrays import TOLERANCE
from .completeness import check_complete, missing_level, missing_repulsion
from .header import Header
from .lz import ZERO, check_real
from .text import Entries

# Which indices are not 0, as the bits of a number.
CONSTANT, ORBITAL_ENERGY, ONE_BODY, TWO_BODY = 0b0000, 0b1000, 0b1100, 0b1111
# In the IUHF layout: the kind of each block, and the spins of its two electrons.
_BLOCK_KINDS = np.array([TWO_BODY, TWO_BODY, TWO_BODY, ONE_BODY, ONE_BODY, ORBITAL_ENERGY])
_BLOCK_SPINS = np.array([(0, 0), (1, 1), (0, 1), (0, 0), (1, 1), (0, 0)])


def assemble(
    header: Header, entries: Entries, core_energy: float | None
) -> tuple[Hamiltonian, np.ndarray | None]:
    """The Hamiltonian, and the orbital energies by spin if the file has them all."""
    n, restricted = header.n_orbitals, header.layout == "restricted"
    kinds = _kinds(header, entries)
    constant = _constant(header, entries, kinds, core_energy)
    orbitals, spins = _orbitals_and_spins(header, entries, kinds)
    _check_ending(header, entries, kinds, orbitals, spins)
    pair = pair_numbers(n)
    bra, ket = pair[orbitals[:, 0], orbitals[:, 1]], pair[orbitals[:, 2], orbitals[:, 3]]
    n_pairs = n * (n + 1) // 2

    def one_body(spin: int) -> np.ndarray:
        chosen = (kinds == ONE_BODY) & (spins[:, 0] == spin)
        keys, values = _distinct(bra[chosen], entries.select(chosen))
        core: np.ndarray = np.bincount(keys, values, n_pairs)[pair].astype(float)
        return core

    def two_body(left: int, right: int) -> sparse.csr_array:
        chosen = (kinds == TWO_BODY) & (spins.sum(axis=1) == left + right)
        swap = bra < ket if left == right else spins[:, 0] > spins[:, 1]
        keys = np.where(swap, ket * n_pairs + bra, bra * n_pairs + ket)
        keys, values = _distinct(keys[chosen], entries.select(chosen))
        # A sparse array keeps the type of its indices, and 64 bits would waste memory.
        places = tuple(each.astype(np.int32) for each in np.divmod(keys, n_pairs))
        packed = sparse.csr_array((values, places), (n_pairs, n_pairs))
        if left == right:
            packed = packed + sparse.csr_array(sparse.triu(packed.T, 1))
        # Transposing between the two expansions leaves the indices sorted.
        return packed.T.tocsr()[pair.ravel()].T.tocsr()[pair.ravel()]

    cores = (one_body(0),) * 2 if restricted else (one_body(0), one_body(1))
    same = two_body(0, 0)
    labels = tuple(str(p + 1) for p in range(n))
    hamiltonian = Hamiltonian(
        constant=constant,
        one_body=cores,
        two_body=Sparse(
            (same, same, same) if restricted else (same, two_body(0, 1), two_body(1, 1))
        ),
        n_occupied=header.n_occupied,
        irreps=(np.zeros(n, dtype=int),) * 2,
        labels=(labels, labels),
    )
    if not all(core.any() for core in cores):
        raise InputError(f"line {entries.lines[-1]}: the one-electron integrals are missing.")
    has_level = np.zeros((2, n), dtype=bool)
    chosen = (kinds == ONE_BODY) & (orbitals[:, 0] == orbitals[:, 1])
    has_level[spins[chosen, 0], orbitals[chosen, 0]] = True
    check_complete(hamiltonian, has_level[[0, 0 if restricted else 1]], entries.lines[-1])
    for spin in range(1 if restricted else 2):
        chosen = (kinds == TWO_BODY) & (spins == spin).all(axis=1) & (abs(entries.values) > ZERO)
        check_real(
            cores[spin], hamiltonian.two_body.blocks[2 * spin], orbitals[chosen], header.lz[spin]
        )
    energies, chosen = np.full((2, n), np.nan), kinds == ORBITAL_ENERGY
    energies[spins[chosen, 0], orbitals[chosen, 0]] = entries.values[chosen]
    energies = energies[[0, 0 if restricted else 1]]
    return hamiltonian, None if np.isnan(energies).any() else energies


def _kinds(header: Header, entries: Entries) -> np.ndarray:
    if not len(entries.values):
        raise InputError(f"line {header.n_lines}: the file is cut off after its header.")
    outside = (entries.indices < 0) | (entries.indices > header.n_indices)
    entries.refuse(outside.any(axis=1), f"an index is outside 0 to NORB={header.n_indices}.")
    kinds: np.ndarray = (entries.indices > 0) @ np.array([8, 4, 2, 1], dtype=np.int8)
    known = np.isin(kinds, [CONSTANT, ORBITAL_ENERGY, ONE_BODY, TWO_BODY])
    entries.refuse(~known, "these indices fit no kind of integral.")
    return kinds


def _constant(header: Header, entries: Entries, kinds: np.ndarray, given: float | None) -> float:
    constants, last = entries.select(kinds == CONSTANT), entries.lines[-1]
    n_separators = len(_BLOCK_KINDS) - 1 if header.layout == "blocks" else 0
    order = np.arange(len(constants.values))
    if n_separators and len(order) <= 1 and (kinds == ONE_BODY).any():
        raise InputError(
            f"line {last}: the header has IUHF=1, but the file has one set of integrals and no "
            "blocks by spin. NWChem writes such files for UHF, with only the alpha orbitals. Use "
            "restricted orbitals, or delete IUHF=1 to give both spins the alpha orbitals."
        )
    if len(order) < n_separators - 1:
        raise InputError(f"line {last}: the file is cut off: IUHF has five blocks.")
    constants.refuse(constants.values[:n_separators] != 0, "with IUHF, a block ends with 0.0 here.")
    if len(order) <= n_separators:
        if given is None:
            raise InputError(
                f"line {last}: the core energy, with indices 0 0 0 0, is missing, so the file may "
                "be cut off. If it is whole, give --core-energy 0 (or its value), or "
                "core_energy=0 in Python."
            )
        return given
    if header.layout == "blocks":
        constants.refuse(order > n_separators, "IUHF has five blocks, and this ends a sixth.")
    elif len(order) > 2 or np.ptp(constants.values) > TOLERANCE:
        cause = "a second core energy. If the file has blocks by spin, its header needs IUHF=1."
        constants.refuse(order > 0, cause)
    constant = float(constants.values[-1])
    if given is not None and abs(given - constant) > TOLERANCE:
        raise InputError(
            f"line {constants.lines[-1]}: the file has the core energy {constant}, but {given} "
            "was given. --core-energy is for files that have none."
        )
    return constant


def _check_ending(
    header: Header, entries: Entries, kinds: np.ndarray, orbitals: np.ndarray, spins: np.ndarray
) -> None:
    """A core energy after the integrals shows that they are whole. Otherwise they must show it."""
    constants, integrals = np.flatnonzero(kinds == CONSTANT), np.flatnonzero(kinds >= ONE_BODY)
    if header.layout == "blocks" or not (len(constants) and (integrals > constants[-1]).any()):
        return
    shape = 1 if header.layout == "restricted" else 2, header.n_orbitals
    two, one = kinds == TWO_BODY, kinds == ONE_BODY
    missing = missing_repulsion(orbitals[two], spins[two], *shape)
    if not missing and one[integrals[-1]]:
        missing = missing_level(orbitals[one], spins[one], *shape)
    if missing:
        raise InputError(
            f"line {entries.lines[-1]}: the file may be cut off: it has no {missing}, and does "
            "not end with the core energy. If it is whole, move the line with indices 0 0 0 0 to "
            "its end."
        )


def _orbitals_and_spins(
    header: Header, entries: Entries, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals from 0, and the spins of the two electrons."""
    orbitals = np.maximum(entries.indices - 1, 0)
    if header.layout == "restricted":
        return orbitals, np.zeros((len(orbitals), 2), dtype=np.int8)
    if header.layout == "blocks":
        blocks = np.minimum(np.cumsum(kinds == CONSTANT), len(_BLOCK_KINDS) - 1)
        misplaced = (kinds != _BLOCK_KINDS[blocks]) & (kinds >= ONE_BODY)
        entries.refuse(misplaced, "with IUHF, this kind of integral belongs in another block.")
        return orbitals, _BLOCK_SPINS[blocks]
    orbitals, spins = np.divmod(orbitals, 2)
    flips = (spins[:, ::2] != spins[:, 1::2]).any(axis=1) & (kinds >= ONE_BODY)
    entries.refuse(
        flips & (abs(entries.values) > TOLERANCE),
        "this integral flips a spin. With UHF, odd indices are alpha and even ones beta.",
    )
    kinds[flips] = -1
    return orbitals, spins[:, ::2]


def _distinct(keys: np.ndarray, entries: Entries) -> tuple[np.ndarray, np.ndarray]:
    """Each integral once. A repeat is not a sum, and must agree."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    differs = abs(entries.values - entries.values[first][inverse]) > TOLERANCE
    if differs.any():
        entries.refuse(
            differs,
            f"this integral differs from the equivalent one on line "
            f"{entries.lines[first[inverse[np.argmax(differs)]]]}. The orbitals must be real "
            "(not of definite Lz), and the integrals in chemists' order.",
        )
    first = first[abs(entries.values[first]) >= NEGLIGIBLE]
    return keys[first], entries.values[first]
