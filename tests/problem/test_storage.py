"""Packed and sparse integrals, against plain arrays."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ortho_group

from diagccmc_core import solve
from diagccmc_core.integrals import packed
from diagccmc_core.integrals.packed import Packed
from diagccmc_core.integrals.pairs import SPINS, Pairs
from diagccmc_core.integrals.sparse import Sparse
from diagccmc_core.run.checkpoint.fingerprint import invariants
from models import chain, dense_integrals
from oracle import random_hamiltonian, with_symmetry
from replicas import replicas


@pytest.fixture(params=[((3, 3), True), ((3, 2), False), ((4, 3), True)], ids=str)
def both(request, monkeypatch):
    monkeypatch.setattr(packed, "ELEMENTS_AT_ONCE", 50)
    filled, restricted = request.param
    given = with_symmetry(random_hamiltonian(6, filled, np.random.default_rng(1), restricted))
    return given, replace(given, two_body=given.indexed())


def test_both_forms_hold_and_give_the_same(both):
    given, stored = both
    np.testing.assert_allclose(dense_integrals(stored), dense_integrals(given), atol=1e-15)
    np.testing.assert_allclose(invariants(stored), invariants(given), atol=1e-12)
    for spins in SPINS:
        ours, theirs = (each.two_body.ovov(*spins, given.n_occupied) for each in both)
        np.testing.assert_allclose(ours, theirs, atol=1e-15)
    assert len({each.two_body.count_ovov(given.n_occupied, 0.1) for each in both}) == 1


def test_a_rotation_is_numpys(both):
    given, stored = both
    turns = np.zeros((2, 6, 6))
    for seed, (turn, irreps) in enumerate(zip(turns, given.irreps, strict=True)):
        for some in (np.flatnonzero(irreps == each) for each in set(irreps)):
            block = ortho_group.rvs(len(some), random_state=seed) if len(some) > 1 else -1
            turn[np.ix_(some, some)] = block
    turns = turns[:1] if given.closed_shell else turns
    found = dense_integrals(replace(given, two_body=stored.two_body.rotated(turns)))
    for (s, t), ours, old in zip(SPINS, found, dense_integrals(given), strict=True):
        a, b = turns[-s], turns[-t]
        np.testing.assert_allclose(ours, np.einsum("pqrs,pa,qb,rc,sd", old, a, a, b, b), atol=1e-12)


def test_the_smaller_storage_is_taken():
    assert isinstance(replicas(chain(), 1).two_body, Packed)
    assert isinstance(replicas(chain(), 8).two_body, Sparse)


def test_a_hamiltonian_that_an_earlier_release_pickled():
    old = replace(chain())
    vars(old)["two_body"] = old.two_body.blocks
    found = solve(pickle.loads(pickle.dumps(old)), "ccsd").total_energy
    assert found == pytest.approx(solve(chain(), "ccsd").total_energy, abs=1e-12)


def test_integrals_past_two_to_the_31(tmp_path):
    """The file has holes, so it takes no room."""
    pairs = Pairs([np.zeros(400, int)])
    stored = Packed(pairs, np.memmap(tmp_path / "holes", float, "w+", shape=pairs.n_integrals))
    bras, kets = pairs.numbers(0)[399, [5, 398]], pairs.numbers(0)[[0, 390], 7]
    stored.put(bras, kets, values := np.arange(1.0, 5).reshape(2, 2))
    np.testing.assert_array_equal(stored.take(kets, bras), values.T)
    last = int(bras[1])
    assert stored.values[place := last * (last + 1) // 2 + int(kets[1])] == 4 and place > 2**31
