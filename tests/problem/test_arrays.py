"""Hamiltonians from NumPy arrays, and what `solve` makes of bad arguments."""

import numpy as np
import pytest
from scipy import sparse

from diagccmc_core import InputError, make_hamiltonian, solve
from models import chain, chain_integrals, rotated
from oracle import Oracle

H, G = chain_integrals()


def test_unrestricted_arrays():
    turn = np.eye(4) + 0.1 * np.random.default_rng(1).normal(size=(4, 4))
    turn = np.linalg.qr(turn)[0]
    core, same = rotated(H, G, turn)
    mixed = np.einsum("pqrs,rc,sd->pqcd", G, turn, turn)
    hamiltonian = make_hamiltonian((H, core), (G, mixed, same), (2, 1))
    exact = np.linalg.eigvalsh(Oracle(make_hamiltonian(H, G, 3)).matrix)[0]
    result = solve(hamiltonian, "ccsdt", seed=1, route="sampled")
    assert solve(hamiltonian, "ccsdt").total_energy == pytest.approx(exact, abs=1e-6)
    assert abs(result.total_energy - exact) < 4 * result.standard_error


@pytest.mark.parametrize(
    "kind", ["csr_array", "coo_array", "csr_matrix", "coo_matrix", "lil_matrix"]
)
def test_sparse_integrals_of_any_kind_become_compact_arrays(kind):
    if not hasattr(sparse, kind):
        pytest.skip(f"this SciPy has no {kind}")
    at = np.nonzero(G.reshape(16, 16))
    given = getattr(sparse, kind)(sparse.coo_array((G.reshape(16, 16)[at], at), (16, 16)))
    hamiltonian = make_hamiltonian(H, given, 4, constant=0.5)
    block = hamiltonian.two_body.blocks[0]
    assert (type(block), block.indices.dtype) == (sparse.csr_array, np.int32)
    ours, dense = (solve(each, "ccsdt", seed=1, steps=5) for each in (hamiltonian, chain()))
    assert ours.total_energy == dense.total_energy


def test_the_users_arrays_are_left_alone():
    one_body, two_body = H.copy(), G.copy()
    solve(make_hamiltonian(one_body, two_body, 4), "ccsdt", steps=2)
    assert (one_body == H).all()
    assert (two_body == G).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"one_body": H[:3]}, "shape"),
        ({"one_body": np.triu(H + 1)}, "not symmetric"),
        ({"one_body": H * 1j}, "complex"),
        ({"one_body": "h"}, "array of numbers"),
        ({"one_body": (H, H)}, "three blocks"),
        ({"one_body": np.eye(2049)}, "too many orbitals"),
        ({"two_body": G[:3]}, "shape"),
        ({"two_body": G * np.nan}, "NaN"),
        ({"two_body": np.einsum("pr,qs->pqrs", H, H)}, "physicists"),
        ({"n_electrons": 9}, "at most 4"),
        ({"n_electrons": 2.5}, "whole number"),
        ({"constant": [1, 2]}, "one number"),
        ({"irreps": [0, 1]}, "4 numbers"),
        ({"irreps": [0, 1, 0, 1]}, "do not have the symmetry"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make_hamiltonian(**{"one_body": H, "two_body": G, "n_electrons": 4} | changes)


@pytest.mark.parametrize(
    ("hamiltonian", "method", "options", "message"),
    [
        ("FCIDUMP", "ccsd", {}, "read_fcidump"),
        (chain(), "ccsd[t]", {}, "unknown method"),
        (chain(), "ccsd", {"target": 1}, "unknown option"),
        (chain(), "ccsd", {"localize": "boys"}, "only in Psi4"),
        (chain(), "ccsd", {"checkpoint": True}, "path of a folder"),
    ],
)
def test_bad_arguments_are_refused(hamiltonian, method, options, message):
    with pytest.raises(InputError, match=message):
        solve(hamiltonian, method, **options)


@pytest.mark.parametrize(
    "options", [{}, {"route": "sampled"}, {"semistochastic": False}, {"sampler": "even"}], ids=str
)
@pytest.mark.parametrize("electrons", [0, 4, 8])
def test_without_interaction_there_is_no_correlation(electrons, options):
    hamiltonian = make_hamiltonian(np.diag([1.0, 2, 3, 4]), 0 * G, electrons)
    result = solve(hamiltonian, "ccsdt", **options)
    assert (result.correlation_energy, result.standard_error, result.converged) == (0, 0, True)
