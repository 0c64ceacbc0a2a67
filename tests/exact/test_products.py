"""The kernel's short cuts for a closed shell, against the same sums with every spin stored."""

from functools import cache

import numpy as np
import pytest

from diagccmc_core.diagrams.lines import Lines
from diagccmc_core.equations.adjoint import Adjoint
from diagccmc_core.equations.equations import Equations
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.machine.scratch import History
from diagccmc_core.problem.hamiltonian import Hamiltonian
from diagccmc_core.problem.method import Method
from diagccmc_core.routes.sampled.ccsd import SinglesAndDoubles
from diagccmc_core.tensors.costs import AMPLITUDES, OPERAND, RESULT, Costs
from diagccmc_core.tensors.plan import Node, factorised
from diagccmc_core.tensors.singlets import recipe
from diagccmc_core.tensors.tensor import Tensor
from diagccmc_core.tensors.tensors import Tensors
from diagccmc_core.terms.contractions import Contraction, Form
from diagccmc_core.terms.vertices import Shape
from models import chain
from oracle import random_hamiltonian, with_symmetry

LADDER, RING = Form(Shape(0, 2), Shape(0, 2)), Form(Shape(1, 1), Shape(1, 1))


@cache
def problem(n, filled, symmetric):
    hamiltonian = random_hamiltonian(n, (filled, filled), np.random.default_rng(1), True)
    return with_symmetry(hamiltonian) if symmetric else hamiltonian


def labels(layout, lines, flipped):
    """A number for each stored element or its twin, and the sign of the flip."""
    numbers, signs = [], []
    for slab in layout.slabs(1 << 62):
        sides = []
        for kind, side in enumerate((layout.holes, layout.particles)):
            found, sign = side.lines(slab.charge).astype(np.int64), 1
            if flipped:
                places, sign = side.twins(slab.charge)
                found = side.lines(slab.charge - 16 * (slab.charge >> 3)).astype(np.int64)[places]
            number = found @ lines.count ** np.arange(found.shape[1])
            some = slice(None) if kind else slab.rows
            sides.append((number[some], (sign * np.ones(len(number)))[some]))
        (rows, row_signs), (columns, column_signs) = sides
        numbers.append(np.add.outer(rows * lines.count**6, columns).ravel())
        signs.append(np.outer(row_signs, column_signs).ravel())
    return np.concatenate(numbers), np.concatenate(signs)


def spread(tensor, plain):
    """With its twins."""
    layout, lines = plain.layout(tensor.form), plain.lines
    whole, wanted = layout.zeros(tensor.dtype), labels(layout, lines, False)[0]
    order = np.argsort(wanted)
    for flipped in True, False:
        numbers, signs = labels(tensor.layout, lines, flipped)
        whole.values[order[np.searchsorted(wanted, numbers, sorter=order)]] = signs * tensor.values
    return whole


@pytest.mark.parametrize("into", [RESULT, OPERAND, AMPLITUDES])
@pytest.mark.parametrize("symmetric", [False, True], ids=["C1", "point group"])
@pytest.mark.parametrize(
    ("form", "rank", "n"), [(LADDER, 3, 16), (LADDER, 4, 13), (RING, 3, 23), (RING, 4, 14)]
)
def test_halves_and_twins_lose_nothing(form, rank, n, symmetric, into, monkeypatch):
    hamiltonian, contraction = problem(n, 4, symmetric), Contraction(rank, form.internal)
    costs, rng = Costs.of(hamiltonian, rank), np.random.default_rng(2)
    closed = Tensors(hamiltonian, costs, 2)
    monkeypatch.setattr(Hamiltonian, "closed_shell", False)
    plain = Tensors(hamiltonian, costs)
    layouts = map(closed.layout, (Form.of_rank(rank), form, Form.of_rank(rank)))
    three = [Tensor(each, rng.standard_normal(each.size)) for each in layouts]
    for each in three:
        each.symmetrize()
    whole = [spread(each, plain) for each in three]
    closed.contract(contraction, tuple(three), into=into)
    plain.contract(contraction, tuple(whole), into=into)
    assert abs(spread(three[into], plain).values - whole[into].values).max() < 1e-9


def singlets(equations, level):
    """Amplitudes of no particular meaning: two sweeps of every row."""
    t = np.zeros(equations.size(level))
    for _ in range(2):
        Sweep(equations)(level, t, np.empty_like(t), 1.0)
    return t * 0.1 / abs(t).max()


@pytest.mark.parametrize(
    ("hamiltonian", "level"),
    [
        (lambda: problem(9, 3, False), 3),
        (lambda: problem(9, 4, True), 4),
        (lambda: problem(8, 5, False), 5),  # too few particles for the highest spins
        (lambda: chain(10, 1.5), 5),
        pytest.param(lambda: chain(12, 1.5), 6, marks=pytest.mark.slow),
    ],
)
def test_derived_rows_are_those_that_would_be_summed(hamiltonian, level):
    hamiltonian = hamiltonian()
    equations = Equations(hamiltonian, Tensors(hamiltonian, Costs.of(hamiltonian, level), 2))
    t, found = singlets(equations, level), []
    for equations.spin_adapted in False, True:
        moved, multipliers, sweep = t.copy(), t.copy(), Sweep(equations)
        sweep(level, moved, np.empty_like(t), 1.0)
        adjoint = Adjoint(sweep, equations.by_rank(t, level))
        next(adjoint.solve(multipliers, History(3), 1.0))
        found.append((moved, multipliers, adjoint.density(t)))
    for summed, derived in zip(*found, strict=True):
        assert abs(summed - derived).max() < 1e-11 * abs(summed).max()
    spoilt = equations.by_rank(t + np.random.default_rng(1).random(len(t)), level)[level]
    completed = spoilt.copy()
    equations.complete(completed)
    assert 0 < np.mean(completed.values != spoilt.values) < 0.7


@pytest.mark.parametrize(("n", "n_independent"), [(3, 2), (5, 5)])
def test_an_odd_number_of_lines_needs_one_row_for_each_doublet(n, n_independent):
    lowest = [row for row in range(1 << n) if row.bit_count() == (n + 1) // 2]
    derived = {step.vector for step in recipe(n, lowest) if not step.turn}
    assert len(set(lowest) - derived) == n_independent


def test_the_lines_of_a_closed_shell_come_in_pairs():
    """The kernel turns a spin by the last bit of its line."""
    lines = Lines(problem(9, 3, True))
    assert (lines.spins == np.arange(lines.count) % 2).all() and lines.n_holes % 2 == 0


def test_the_sampler_gets_every_row_of_its_noisy_doubles():
    """Its amplitudes are no singlets, though its first ones come from the exact route's solver."""
    hamiltonian = chain(6)
    fresh, used = SinglesAndDoubles(hamiltonian), SinglesAndDoubles(hamiltonian)
    list(used.solve())
    noisy = 0.01 * np.random.default_rng(1).normal(size=fresh.size)
    assert (fresh(noisy)[1] == used(noisy)[1]).all()


@pytest.mark.parametrize("n_occupied", [(5, 4), (5, 3), (6, 2)])
@pytest.mark.parametrize("into", [RESULT, OPERAND, AMPLITUDES])
def test_nothing_is_read_past_the_end_of_a_tensor(build, n_occupied, into):
    """With few virtual orbitals, exclusion leaves runs of zeros that are longer than a row."""
    hamiltonian = random_hamiltonian(7, n_occupied, np.random.default_rng(1))
    tensors, fenced = Tensors(hamiltonian, Costs.of(hamiltonian, 4)), []
    for form in Form(Shape(2, 3), Shape(0, 1)), LADDER, Form.of_rank(2):
        layout = tensors.layout(form)
        values = np.r_[np.ones(layout.size), np.full(100, np.nan)]
        fenced.append(Tensor(layout, values[: layout.size]))
    tensors.contract(Contraction(2, Shape(0, 1)), tuple(fenced), into=into)
    assert np.isfinite(fenced[into].values).all()


@pytest.mark.parametrize("rank", [2, 3, 4])
@pytest.mark.parametrize("filled", [(4, 4), (5, 3)])
def test_half_of_a_square_gives_all_of_it(filled, rank, monkeypatch):
    """Each term of two equal amplitudes alone, as any of them may be in some plan."""
    hamiltonian = random_hamiltonian(9, filled, np.random.default_rng(1), True)
    costs = Costs.of(hamiltonian, 4)
    equations = Equations(hamiltonian, Tensors(hamiltonian, costs, 2))
    t = equations.by_rank(singlets(equations, 4), 4)
    terms = [x for x in Method(4).terms(rank) if len(x.contractions) > len(set(x.contractions))]
    plans = [factorised([term], rank, costs) for term in terms]
    assert any(child.is_square(each) for plan in plans for each, child in plan.edges()) or rank == 3
    halved = [equations.value(plan, t).values for plan in plans]
    monkeypatch.setattr(Node, "is_square", lambda *_: False)
    for plan, found in zip(plans, halved, strict=True):
        whole = equations.value(plan, t).values
        assert abs(found - whole).max() < 1e-12 * abs(whole).max()
