"""The tensors' contractions, against exp(-T) H exp(T) by brute force and against NumPy."""

from functools import cache, reduce

import numpy as np
import pytest
from scipy import sparse

from diagccmc_core import kernel, make_hamiltonian, solve
from diagccmc_core.equations.equations import Equations
from diagccmc_core.tensors.costs import AMPLITUDES, OPERAND, RESULT, Costs
from diagccmc_core.tensors.sparse import keys_of
from diagccmc_core.tensors.tensor import Tensor
from diagccmc_core.tensors.tensors import Tensors
from diagccmc_core.terms.contractions import Contraction, Form
from diagccmc_core.terms.vertices import Shape
from models import chain
from oracle import Oracle, random_hamiltonian, with_symmetry

# Orbitals, electrons of each spin, and whether both spins share their orbitals.
REFERENCES = {"rhf": (6, (3, 3), True), "uhf": (6, (3, 3), False), "rohf": (6, (4, 3), True)}


@cache
def oracle_for(reference, symmetric):
    n, filled, restricted = REFERENCES[reference]
    hamiltonian = random_hamiltonian(n, filled, np.random.default_rng(1), restricted)
    return Oracle(with_symmetry(hamiltonian) if symmetric else hamiltonian)


def allowed(oracle):
    labels = [oracle.hamiltonian.irreps[spin][p] for p, spin in oracle.spin_orbitals]
    of_lines = (label * (oracle.keys >> k & 1) for k, label in enumerate(labels))
    return reduce(np.bitwise_xor, of_lines) == 0


def assert_residual_is_the_oracles(oracle, level):
    hamiltonian = oracle.hamiltonian
    t = oracle.random_amplitudes(level, np.random.default_rng(level)) * allowed(oracle)
    expected, tensors = oracle.residual(t), Tensors(hamiltonian, Costs.of(hamiltonian, level))
    equations, ranks = Equations(hamiltonian, tensors), range(1, level + 1)
    places = {rank: oracle.index(keys_of(tensors, rank)[:, 0].astype(np.int64)) for rank in ranks}
    by_rank = equations.by_rank(np.concatenate([t[places[rank]] for rank in ranks]), level)
    assert equations.energy(by_rank) == pytest.approx(expected[0], abs=1e-10)
    for rank in ranks:
        found = by_rank[rank].copy()
        equations.residual(by_rank, rank, found)
        assert abs(found.values - expected[places[rank]]).max(initial=0) < 1e-10
        # No element is missing, and the forecast counts them all.
        whole = expected[oracle.ranks == rank]
        assert found.dot(found) == pytest.approx(whole @ whole)
        assert tensors.costs.size(found.form) == len(found.values)


@pytest.mark.parametrize("level", range(1, 7))
@pytest.mark.parametrize("symmetric", [False, True], ids=["C1", "point group"])
@pytest.mark.parametrize("reference", REFERENCES)
def test_the_residual_and_the_energy_are_the_oracles(reference, symmetric, level):
    assert_residual_is_the_oracles(oracle_for(reference, symmetric), level)


@pytest.mark.parametrize("reference", REFERENCES)
def test_each_build(reference, build):
    assert_residual_is_the_oracles(oracle_for(reference, False), 4)


@pytest.mark.parametrize("reference", REFERENCES)
def test_the_wide_build(reference, monkeypatch):
    wide = kernel.dense(True)
    monkeypatch.setattr(kernel, "dense", lambda *_: wide)
    assert_residual_is_the_oracles(oracle_for(reference, True), 4)


def test_any_number_of_threads_gives_the_same_bits():
    """Products that are much smaller than these are left to one thread."""
    one, three = (solve(chain(12), "ccsdt", route="exact", threads=n) for n in (1, 3))
    assert one.trace.tobytes() == three.trace.tobytes()
    assert one.amplitudes(3).values.tobytes() == three.amplitudes(3).values.tobytes()


@pytest.mark.parametrize("into", [OPERAND, AMPLITUDES])
def test_stretches_that_exclusion_makes_zero_are_skipped_without_loss(into):
    """Each of three tensors is made from the other two, and all must give one trilinear form.

    A ring of triples into quadruples sums over long strings of particles only when run backwards.
    """
    hamiltonian = random_hamiltonian(15, (3, 3), np.random.default_rng(1), True)
    tensors = Tensors(hamiltonian, Costs.of(hamiltonian, 4), 2)
    form, contraction = Form(Shape(2, 2), Shape(1, 1)), Contraction(3, Shape(1, 1))
    forms, rng = (form.after(contraction), form, Form.of_rank(3)), np.random.default_rng(2)
    three = [Tensor(each, rng.standard_normal(each.size)) for each in map(tensors.layout, forms)]
    for each in three:
        each.symmetrize()

    def trilinear(into):
        made = three[into].layout.zeros(float)
        tensors.contract(contraction, (*three[:into], made, *three[into + 1 :]), into=into)
        return made.dot(three[into])

    assert trilinear(into) == pytest.approx(trilinear(RESULT), rel=1e-10)


def places_of(tensors, form, n_holes):
    """For each block with α lines only: its span, and its elements' places in [h, h, p, p]."""
    layout, lines = tensors.layout(form), tensors.lines
    holes, particles = layout.holes, layout.particles
    for slab in layout.slabs(1 << 62):
        rows, columns = holes.lines(slab.charge)[slab.rows], particles.lines(slab.charge) + n_holes
        is_alpha = ~lines.spins[columns].any(axis=1)
        a, b = lines.orbitals[columns[is_alpha]].T - n_holes
        at = np.arange(slab.span.start, slab.span.stop).reshape(len(rows), -1)[:, is_alpha]
        yield at, (rows[:, :1], rows[:, 1:], a, b)


@pytest.mark.slow
def test_a_product_that_is_cut_into_tasks_stretches_and_passes():
    """A ring between two matrices of 4140², above the 2²⁴ elements that one pass holds."""
    o, v, rng = 46, 90, np.random.default_rng(1)
    nothing = sparse.csr_array(((o + v) ** 2,) * 2)
    hamiltonian = make_hamiltonian(np.eye(o + v), nothing, (o, 0))
    costs, ring, doubles = Costs.of(hamiltonian, 2), Form(Shape(1, 1), Shape(1, 1)), Form.of_rank(2)
    tensors = Tensors(hamiltonian, costs)
    vertex, t = (rng.standard_normal(tensors.layout(form).size) for form in (ring, doubles))
    w, whole = np.zeros((2, o, o, v, v))
    for dense, form, packed in (w, ring, vertex), (whole, doubles, t):
        for at, indices in places_of(tensors, form, o):
            dense[indices] = packed[at]

    def antisymmetrized(x):
        x = x - x.transpose(1, 0, 2, 3)
        return x - x.transpose(0, 1, 3, 2)

    expected = antisymmetrized(
        np.einsum("ijab,jkbc->ikac", w, antisymmetrized(whole), optimize=True)
    )
    found = np.zeros((2, len(t)))
    for out, threads in zip(found, (1, 3), strict=True):
        each = Tensors(hamiltonian, costs, threads)
        three = map(Tensor, map(each.layout, (doubles, ring, doubles)), (out, vertex, t))
        each.contract(Contraction(2, Shape(1, 1)), tuple(three))
    ((at, indices),) = places_of(tensors, doubles, o)
    assert at.size == len(t)
    assert abs(found[0][at] - expected[indices]).max() < 1e-10
    assert (found[0] == found[1]).all()
