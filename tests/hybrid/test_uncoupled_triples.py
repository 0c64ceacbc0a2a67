"""A closed shell's dense passes, against the general equations with the triples stored."""

import numpy as np
import pytest

from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.equations.uncoupled_triples import UncoupledTriples
from diagccmc_core.orbitals.semicanonical import semicanonical
from diagccmc_core.team import Team
from drawn_models import model, outcome
from reference_runs import hamiltonian
from series import DenseSeries

PROBLEMS = {
    "random": lambda: model("rhf"),
    "water": lambda: semicanonical(hamiltonian("h2o-dz"), Team()),
    "no symmetry": lambda: semicanonical(hamiltonian("h2o2-c1"), Team()),
}


def singlet(equations, sweeps, sizes):
    """Each rank is as large as this, so that no kind of diagram is small."""
    vector = np.zeros(equations.size(2))
    for _ in range(sweeps):
        Sweep(equations)(2, vector, np.empty_like(vector), 1.0)
    for tensor, size in zip(equations.by_rank(vector, 2)[1:], sizes, strict=True):
        tensor.values[:] *= size / abs(tensor.values).max()
    return vector


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_term_and_both_sources(name):
    series = DenseSeries(PROBLEMS[name](), 3)
    equations = series.equations
    t, left = singlet(equations, 2, (0.3, 0.3)), singlet(equations, 3, (-0.5, 0.2))
    expected = series.source(t, series.amplitudes(t, 1)[0]), series.source_of_left(t, left)
    (term,) = series.terms(t, left, 1)
    equations.spin_adapted = True
    dense = UncoupledTriples(equations, equations.by_rank(t, 2), equations.by_rank(left, 2))
    assert outcome(dense.energy()) == pytest.approx(term, rel=1e-5)
    for found, wanted in zip(outcome(dense.derivatives()), expected, strict=True):
        for x, y in zip(*(equations.by_rank(each, 2)[1:] for each in (found, wanted)), strict=True):
            assert abs(x.values - y.values).max() < 1e-5 * abs(y.values).max()
