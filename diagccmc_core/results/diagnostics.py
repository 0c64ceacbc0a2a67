"""The T1 and D1 diagnostics, in the conventions of Psi4's own coupled cluster code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..orbitals.mp2 import Components
from ..problem.hamiltonian import Hamiltonian
from .cluster import Excitations


class Diagnostics(NamedTuple):
    t1: float
    d1: float


class Ccsd(NamedTuple):
    """What a run keeps of the CCSD that it solved on its way."""

    components: Components
    diagnostics: Diagnostics
    iterations: int


def diagnostics(hamiltonian: Hamiltonian, singles: Excitations) -> Diagnostics:
    """The norm of the singles per electron, and their largest singular value.

    Restricted orbitals average the two spins, and count the open shell apart: Jayatilaka and Lee,
    J. Chem. Phys. 98, 9734 (1993); Leininger et al., Chem. Phys. Lett. 328, 431 (2000).
    """
    t = np.zeros((2, hamiltonian.n_orbitals, hamiltonian.n_orbitals))
    holes, particles = singles.holes[:, 0], singles.particles[:, 0]
    t[holes % 2, holes // 2, particles // 2] = singles.values
    blocks, weights = list(t), [1, 1]
    if hamiltonian.restricted:
        (closed, occupied), mean = sorted(hamiltonian.n_occupied), t.mean(axis=0)
        shell = slice(closed, occupied)
        blocks = [mean[:closed, occupied:], mean[:closed, shell], mean[shell, occupied:]]
        weights = [1, 2, 2]
    squares = sum(weight * np.vdot(b, b) for weight, b in zip(weights, blocks, strict=True))
    return Diagnostics(
        math.sqrt(squares / max(sum(hamiltonian.n_occupied), 1)),
        max((float(np.linalg.norm(each, 2)) for each in blocks if each.size), default=0.0),
    )
