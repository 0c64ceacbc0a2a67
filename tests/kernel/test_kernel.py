"""Signs, rounding, the table of vertices, wide keys, threads and builds."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from diagccmc_core import kernel, solve
from diagccmc_core.diagrams.amplitudes import Amplitudes
from diagccmc_core.diagrams.space import DiagramSpace
from diagccmc_core.problem.options import Options
from diagccmc_core.routes.sampled.propagation import Propagator
from diagccmc_core.routes.sampled.step_parameters import Parameters
from diagccmc_core.terms.vertices import VERTICES
from models import chain, chain_fci
from replicas import replicas


def test_the_vertices_are_the_papers():
    """Its table has the sign sequences of 8 and 9 exchanged."""
    assert [(vertex.excitation_level, vertex.sign_sequence) for vertex in VERTICES] == [
        *((0, "+"), (0, "-"), (-1, "+-"), (0, "++"), (0, "--"), (0, "+-"), (1, "+")),
        *((1, "-"), (-1, "++-"), (-1, "+--"), (-2, "++--"), (1, "0"), (2, "0")),
    ]


@given(st.sets(st.integers(0, 255), min_size=2, max_size=12).filter(lambda s: len(s) % 2 == 0))
def test_a_spin_flip_has_the_sign_of_its_permutation(lines):
    words = [sum(1 << k % 64 for k in lines if k // 64 == word) for word in range(4)]
    twin = Amplitudes(np.array([words], dtype=np.uint64), np.ones(1)).twins()
    flipped = [k ^ 1 for k in sorted(lines)]
    assert twin.lines(len(lines) // 2)[0].tolist() == sorted(flipped)
    assert twin.values[0] == (-1) ** sum(a > b for a, b in combinations(flipped, 2))


@settings(max_examples=25)
@given(value=st.floats(-3, 3), granularity=st.floats(0.01, 2), seed=st.integers(0, 2**32))
def test_rounding_keeps_the_mean(value, granularity, seed):
    space = DiagramSpace(replicas(chain(), 32), 1)
    pairs = np.indices((128, 128)).reshape(2, -1).T + np.array([0, 128])
    amplitudes = Amplitudes(space.lines.keys(pairs), np.full(len(pairs), value))
    space.residual.reset(0)
    space.residual.add(amplitudes)
    in_kernel = -space.update("identity", 1.0, [0.0, granularity], seed)[1].values
    for kept in in_kernel, amplitudes.compressed(granularity, np.random.default_rng(seed)).values:
        assert (kept == np.copysign(max(abs(value), granularity), value)).all()
        survival = min(abs(value) / granularity, 1)
        low, high = stats.binom.interval(1 - 1e-6, len(pairs), survival)
        assert low <= len(kept) <= high


@pytest.mark.parametrize("count", [8, 9, 17, 33, 65])
def test_replicas_at_every_width_of_key(count):
    """Up to 520 spin orbitals."""
    options = {"semistochastic": False, "evaluation_granularity": 5e-4, "steps": 70, "seed": 1}
    result = solve(replicas(chain(), count), "ccsdtq", **options)
    assert abs(result.total_energy - count * chain_fci()) < 4 * result.standard_error < count * 1e-3
    assert result.n_states < count * 35  # of one replica's 36 determinants


def test_the_even_sampler_with_wide_keys():
    propagator = Propagator(replicas(chain(2), 17), 2, Options(sampler="even"))
    space, rng = propagator.space, np.random.default_rng(1)
    parameters = Parameters((0.0,) * 3, (2e-7,) * 3, 1.0, None, "identity")
    state = propagator.start(parameters, rng)
    space.residual.reset(0)
    space.sum_diagrams(space.classes(), state.amplitudes)
    exact = state.amplitudes[2].plus(space.update("identity", 1.0, [0.0] * 3, 0)[2])
    steps = (propagator.step(state, parameters, rng)[0] for _ in range(8))
    sums = [after.amplitudes[2].values.sum() for after in steps]
    assert (
        abs(np.mean(sums) - exact.values.sum()) < 5 * stats.sem(sums) < abs(exact.values.sum()) / 3
    )


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("options", [{}, {"semistochastic": False}, {"sampler": "even"}], ids=str)
def test_a_seed_and_a_thread_count_fix_the_run_in_every_build(monkeypatch, options, threads):
    def trace(seed):
        coarse = {"evaluation_granularity": 1e-3, "steps": 8}
        return solve(chain(6), "ccsdt", seed=seed, threads=threads, **coarse, **options).trace

    first = trace(1).tobytes()
    assert trace(1).tobytes() == first != trace(2).tobytes()
    monkeypatch.setattr(kernel, "build", kernel._portable)
    assert trace(1).tobytes() == first
