"""Orbitals in which the Fock matrix is diagonal among the occupied and among the virtual ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..problem.fock import is_semicanonical, kinds_of
from ..problem.hamiltonian import Hamiltonian
from ..team import Team


def semicanonical(hamiltonian: Hamiltonian, team: Team) -> Hamiltonian:
    """The same object if it is so already. No coupled cluster energy changes, and no irrep."""
    if is_semicanonical(hamiltonian):
        return hamiltonian
    turns = team.broadcast(rotations(hamiltonian))
    return turned(hamiltonian, turns[: 2 - hamiltonian.closed_shell])


def turned(hamiltonian: Hamiltonian, turns: Sequence[np.ndarray]) -> Hamiltonian:
    """In these orbitals: columns for each spin, or for both. Each is labelled as its nearest."""
    both = turns[0], turns[-1]
    cores = [turn.T @ core @ turn for turn, core in zip(both, hamiltonian.one_body, strict=True)]
    two_body = hamiltonian.indexed().rotated(turns)
    alpha, beta = (
        tuple(names[nearest] for nearest in abs(turn).argmax(axis=0))
        for names, turn in zip(hamiltonian.labels, both, strict=True)
    )
    return replace(
        hamiltonian,
        one_body=(cores[0], cores[len(turns) - 1]),
        two_body=two_body,
        irreps=(two_body.pairs.sets[0], two_body.pairs.sets[-1]),
        labels=(alpha, beta),
        turns=hamiltonian.rotation @ np.array(turns),
    )


def rotations(hamiltonian: Hamiltonian) -> list[np.ndarray]:
    """By spin, the semicanonical orbitals as columns."""
    return list(map(eigenvectors, hamiltonian.fock, kinds_of(hamiltonian)))


def eigenvectors(matrix: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Of each block whose orbitals are of one kind, in their places."""
    rotation = np.zeros_like(matrix)
    for kind in np.unique(kinds):
        block = np.ix_(kinds == kind, kinds == kind)
        rotation[block] = np.linalg.eigh(matrix[block])[1]
    return rotation
