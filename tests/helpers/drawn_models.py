"""Random problems for the hybrid route's estimators, and a test of a mean."""

from functools import cache

import numpy as np
from scipy import stats

from diagccmc_core.orbitals.semicanonical import semicanonical
from diagccmc_core.readers.symmetry import symmetrized
from diagccmc_core.team import Team
from oracle import random_hamiltonian
from series import DenseSeries

# Orbitals, electrons of each spin, and whether both spins share their orbitals.
REFERENCES = {"rhf": (7, (3, 3), True), "uhf": (6, (3, 3), False), "rohf": (6, (3, 2), True)}
LIMIT = stats.norm.isf(1e-5)


def model(reference):
    """Random integrals in two irreps, with a gap."""
    n, filled, restricted = REFERENCES[reference]
    random = random_hamiltonian(n, filled, np.random.default_rng(1), restricted)
    irreps = np.arange(n) % 2 * (reference == "rhf")
    pairs = irreps[:, None] ^ irreps
    allowed = pairs.reshape(-1, 1) == pairs.ravel()
    hamiltonian = random.transformed(
        lambda spin: random.one_body[spin] * (pairs == 0) / 5 + np.diag(12.0 * np.arange(n)),
        lambda left, right: (random.two_body.blocks[left + right] * allowed).tocsr(),
        restricted,
    )
    return semicanonical(symmetrized(hamiltonian, np.array([irreps] * 2)), Team())


@cache
def problem(reference, rank, size=0.3):
    """Random amplitudes of one size at all ranks, so that no kind of diagram is small."""
    series, rng = DenseSeries(model(reference), rank), np.random.default_rng(rank)
    t = rng.choice([-size, size], series.equations.size(rank - 1))
    series.equations.symmetrize(t, rank - 1)
    return series, t


def assert_mean(values, expected, resolution):
    assert abs(values.mean() - expected) < LIMIT * stats.sem(values) < resolution * abs(expected)


def outcome(steps):
    """What a generator returns."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value
