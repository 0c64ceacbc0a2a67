"""Many orbitals, long rows and long vectors."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from diagccmc_core import InputError, make_hamiltonian, solve
from diagccmc_core.equations import diis
from diagccmc_core.tensors.costs import Costs
from diagccmc_core.tensors.tensor import Tensor
from diagccmc_core.tensors.tensors import Tensors
from diagccmc_core.terms.contractions import NO_LINES, Contraction, Form
from diagccmc_core.terms.vertices import Shape
from models import chain


def pairing(n, coupling=0.01, irreps=None):
    """Two electrons that hop to any level together: (the Hamiltonian, its exact energy)."""
    levels, others = np.r_[-1, np.linspace(1, 2, n - 1)], np.arange(1, n)
    rows, columns = (
        np.r_[others, others, n * others, n * others],
        np.tile(np.r_[others, n * others], 2),
    )
    two_body = sparse.csr_array((np.full(len(rows), coupling), (rows, columns)), (n * n,) * 2)
    matrix = np.diag(2 * levels)
    matrix[0, 1:] = matrix[1:, 0] = coupling
    return make_hamiltonian(np.diag(levels), two_body, 2, irreps=irreps), np.linalg.eigvalsh(
        matrix
    )[0]


@pytest.mark.parametrize(
    ("n", "n_irreps"), [(140, 1), pytest.param(512, 8, marks=pytest.mark.slow)]
)
def test_many_virtual_orbitals(n, n_irreps):
    problem, energy = pairing(n, irreps=np.arange(n) % n_irreps)
    found = solve(problem, "ccsd", route="exact", target_error=1e-3, threads=2)
    assert found.total_energy == pytest.approx(energy, abs=1e-8)


def two_electrons(n, n_irreps=8):
    """From one factor in each irrep: (the Hamiltonian, its matrix on pair functions c[p, q])."""
    irreps, rng = np.arange(n) % n_irreps, np.random.default_rng(1)
    factors = rng.normal(scale=1 / n, size=(n_irreps, n, n))
    factors[:, 0] *= n**0.5
    factors = (factors + factors.swapaxes(1, 2)) * np.equal.outer(
        range(n_irreps), irreps[:, None] ^ irreps
    )
    levels = np.r_[-1, np.linspace(1, 2, n - 1)]

    def times(pairs):
        pairs = pairs.reshape(n, n)
        return (np.add.outer(levels, levels) * pairs + (factors @ pairs @ factors).sum(0)).ravel()

    problem = make_hamiltonian(np.diag(levels), None, 2, irreps=irreps, factors=factors)
    return problem, LinearOperator((n * n,) * 2, times)


@pytest.mark.slow
def test_more_orbitals_than_the_samplers_keys_hold():
    problem, matrix = two_electrons(520)
    found = solve(problem, "ccsd", threads=2)
    exact = eigsh(matrix, 1, which="SA", v0=np.eye(1, 520**2)[0], tol=1e-10)[0][0]
    assert found.total_energy == pytest.approx(exact, abs=1e-8) and found.correlation_energy < -1e-3


def test_a_result_names_orbitals_beyond_the_samplers_keys():
    found = solve(two_electrons(520)[0], "ccs", target_error=1e-3)
    holes, particles, values = found.amplitudes(1)
    assert set(holes.ravel()) == {0, 1} and set(particles.ravel() // 2) == set(range(8, 520, 8))
    assert abs(found.largest_amplitudes[0][1]) == abs(values).max() > 1e-3


@pytest.mark.parametrize(("n", "message"), [(512, "not enough memory"), (513, "its limit is 512")])
def test_the_sampled_route_takes_up_to_512_orbitals(n, message):
    with pytest.raises(InputError, match=message):
        solve(two_electrons(n)[0], "ccsd", route="sampled", semistochastic=False, memory="1 GB")


@pytest.mark.parametrize(("n", "message"), [(2048, "not enough memory"), (2049, "limit is 2048")])
def test_the_others_take_up_to_2048(n, message):
    with pytest.raises(InputError, match=message):
        solve(two_electrons(n, 1)[0], "ccsd", memory="1 GB")


def test_the_wide_build_is_taken_from_the_row_that_needs_it():
    vvvv = Form(Shape(0, 2), Shape(0, 2))
    assert [Costs.of(pairing(n)[0], 2).is_wide([vvvv]) for n in (138, 139)] == [False, True]


@pytest.mark.slow
def test_a_contraction_over_a_row_of_more_than_two_to_the_31_elements():
    """With α electrons only. Of the vertex, just the last row of its matrix is ever written."""
    v, vvvv = 197, Form(Shape(0, 2), Shape(0, 2))
    problem = make_hamiltonian(np.eye(v + 2), sparse.csr_array(((v + 2) ** 2,) * 2), (2, 0))
    costs = Costs.of(problem, 2)
    tensors = Tensors(problem, costs, 2, wide=costs.is_wide([vvvv]))
    vertex = Tensor(tensors.layout(vvvv), np.zeros(tensors.layout(vvvv).size, np.float32))
    t, out = (tensors.layout(Form(Shape(2, 2), NO_LINES)).zeros(np.float32) for _ in range(2))
    width = math.comb(v, 2)
    assert len(vertex.values) - width > 2**31 and len(t.values) == width
    t.values[:], vertex.values[-width:] = np.random.default_rng(1).normal(size=(2, width))
    tensors.contract(Contraction(2, Shape(0, 2)), (out, vertex, t))
    assert out.values[-1] == pytest.approx(vertex.values[-width:] @ t.values, rel=1e-4)
    assert not out.values[:-1].any()


@pytest.mark.parametrize("target", [1e-4, 1e-9])
def test_a_history_of_integers_converges_as_the_whole_one(target, monkeypatch):
    options = {"route": "exact", "target_error": target, "density": True}
    whole = solve(chain(8, 2.0), "ccsdtq", **options)
    monkeypatch.setattr(diis, "WHOLE_ELEMENTS", 256)
    cheap = solve(chain(8, 2.0), "ccsdtq", **options)
    assert 0 < abs(cheap.total_energy - whole.total_energy) < target / 100
    assert cheap.steps <= whole.steps + 1


@pytest.mark.parametrize("reference", [(3, 3), (4, 2)], ids=str)
def test_the_vvvv_vertex_gives_the_same_bits_on_any_number_of_threads(reference):
    n, rng = 50, np.random.default_rng(1)
    factors = rng.normal(scale=0.01, size=(3, n, n))
    factors += factors.swapaxes(1, 2)
    two_body = np.einsum("kpq,krs->pqrs", factors, factors)
    problem = make_hamiltonian(np.diag(np.linspace(0, 40, n)), two_body, reference)
    one, three = (solve(problem, "ccsd", route="exact", threads=count) for count in (1, 3))
    assert one.amplitudes(2).values.tobytes() == three.amplitudes(2).values.tobytes()
