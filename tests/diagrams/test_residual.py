"""The diagrams, summed and sampled, against exp(-T) H exp(T) by brute force."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from diagccmc_core.diagrams.fragments import split_monopoles
from diagccmc_core.diagrams.space import DiagramSpace
from diagccmc_core.diagrams.transformations import dressed, without_monopoles
from diagccmc_core.problem.options import Options
from diagccmc_core.routes.sampled import propagation
from diagccmc_core.routes.sampled.ccsd import SinglesAndDoubles
from diagccmc_core.routes.sampled.propagation import Propagator, State
from diagccmc_core.routes.sampled.samplers.proportional import ProportionalSampler
from diagccmc_core.routes.sampled.semistochastic import ExactDiagrams, is_exact
from diagccmc_core.routes.sampled.step_parameters import Parameters
from oracle import Oracle, random_hamiltonian

# Orbitals, electrons of each spin, and whether both spins share their orbitals.
REFERENCES = {"rhf": (6, (3, 3), True), "uhf": (6, (3, 3), False), "rohf": (5, (3, 2), True)}
LEVELS = range(1, 7)


@cache
def oracle_for(reference):
    n, filled, restricted = REFERENCES[reference]
    return Oracle(random_hamiltonian(n, filled, np.random.default_rng(1), restricted))


def truncated_residual(oracle, t, level):
    return oracle.residual(t) * (oracle.ranks <= level)


def take_residual(space, oracle):
    energy = space.residual.energy()
    negated = space.update("identity", 1.0, [0.0] * (space.level + 1), 0)
    residual = -oracle.to_vector(negated, space.spin_flip)
    residual[0] = energy
    return residual


def sum_of_diagrams(oracle, t, level, equivalent=None):
    closed = oracle.hamiltonian.closed_shell
    space = DiagramSpace(oracle.hamiltonian, level, spin_flip=closed, equivalent=equivalent)
    space.residual.reset(0)
    space.sum_diagrams(space.classes(), oracle.to_operator(t, level, closed))
    return take_residual(space, oracle)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("reference", REFERENCES)
def test_all_diagrams_sum_to_the_residual(reference, level):
    oracle = oracle_for(reference)
    t = oracle.random_amplitudes(level, np.random.default_rng(level))
    expected = truncated_residual(oracle, t, level)
    assert abs(expected[oracle.ranks == min(level, oracle.ranks.max())]).max() > 0.1
    assert abs(sum_of_diagrams(oracle, t, level) - expected).max() < 1e-10


@settings(max_examples=30)
@given(
    n=st.integers(2, 5),
    electrons=st.tuples(st.integers(1, 4), st.integers(0, 4)),
    restricted=st.booleans(),
    level=st.integers(1, 6),
    seed=st.integers(0, 2**32),
)
def test_diagrams_sum_to_the_residual_of_any_system(n, electrons, restricted, level, seed):
    rng = np.random.default_rng(seed)
    filled = (min(electrons[0], n - 1), min(electrons[1], n))
    oracle = Oracle(random_hamiltonian(n, filled, rng, restricted))
    t = oracle.random_amplitudes(level, rng)
    expected = truncated_residual(oracle, t, level)
    assert abs(sum_of_diagrams(oracle, t, level) - expected).max() < 1e-10
    shifted = without_monopoles(oracle.hamiltonian)
    assert abs(sum_of_diagrams(oracle, t, level, shifted) - expected).max() < 1e-10


@pytest.mark.parametrize("reference", REFERENCES)
def test_any_choice_of_fragments_is_exact(reference):
    oracle, rng = oracle_for(reference), np.random.default_rng(4)
    hamiltonian, closed = oracle.hamiltonian, oracle.hamiltonian.closed_shell
    fragments = np.tile(np.arange(hamiltonian.n_orbitals) % 3, (2, 1))
    space = DiagramSpace(hamiltonian, 3, 1, closed, *split_monopoles(hamiltonian, fragments))
    assert any(vertex.spectator is not None for vertex in space.tables.index)
    t = oracle.random_amplitudes(3, rng)
    space.residual.reset(0)
    space.sum_diagrams(space.classes(), oracle.to_operator(t, 3, closed))
    assert abs(take_residual(space, oracle) - truncated_residual(oracle, t, 3)).max() < 1e-10


@pytest.mark.parametrize("reference", ["rhf", "uhf"])
def test_sampler_mean_with_monopole_vertices(reference, monkeypatch):
    oracle, rng = oracle_for(reference), np.random.default_rng(5)
    monkeypatch.setattr(propagation, "find_fragments", lambda _: np.tile(np.arange(6) % 3, (2, 1)))
    t = balanced_amplitudes(oracle, 3, rng)
    expected = truncated_residual(oracle, t, 3)
    samples = sampled_residuals(oracle, t, 3, "proportional", 100_000, 40, rng)
    assert_agrees(samples, expected, [expected * (oracle.ranks == rank) for rank in (1, 2, 3)])


@pytest.mark.parametrize("reference", REFERENCES)
def test_dense_ccsd_diagrams(reference):
    oracle = oracle_for(reference)
    closed = oracle.hamiltonian.closed_shell
    t = oracle.random_amplitudes(2, np.random.default_rng(2))
    equations = SinglesAndDoubles(oracle.hamiltonian)
    energy, vector = equations(equations.from_amplitudes(*oracle.to_operator(t, 2, closed)[1:]))
    found = oracle.to_vector([None, *equations.to_amplitudes(vector)], closed)
    found[0] = energy
    assert abs(found - truncated_residual(oracle, t, 2)).max() < 1e-10


@pytest.mark.parametrize("level", [3, 4, 5])
@pytest.mark.parametrize("reference", REFERENCES)
def test_exact_diagrams_and_dressed_rest_sum_to_the_residual(reference, level):
    oracle, rng = oracle_for(reference), np.random.default_rng(3)
    hamiltonian, closed = oracle.hamiltonian, oracle.hamiltonian.closed_shell
    equations = SinglesAndDoubles(hamiltonian)
    start = 0.2 * rng.normal(size=equations.size)
    equivalent = dressed(without_monopoles(hamiltonian), equations.singles(start))
    space = DiagramSpace(hamiltonian, level, 2, closed, equivalent)
    exact = ExactDiagrams(space, equations, start)
    amplitudes = oracle.to_operator(oracle.random_amplitudes(level, rng), level, closed)

    space.residual.reset(0)
    exact.evaluate(amplitudes)
    exact.add_to_residual(amplitudes)
    rest = [each for each in space.classes() if not is_exact(each.ranks, each.target_rank)]
    space.sum_diagrams(rest, amplitudes)
    found = take_residual(space, oracle)
    found[0] = exact.energy
    amplitudes[1] = amplitudes[1].plus(equations.to_amplitudes(start)[0])
    t = oracle.to_vector(amplitudes, closed)
    assert abs(found - truncated_residual(oracle, t, level)).max() < 1e-10


def sampled_residuals(oracle, t, level, sampler, attempts, repeats, rng, threads=1):
    """Independent estimates of the residual, each from one whole step of about `attempts`."""
    propagator = Propagator(oracle.hamiltonian, level, Options(sampler=sampler, threads=threads))
    flip = propagator.space.spin_flip
    state = State(oracle.to_operator(t, level, flip), 0)

    def estimate(gamma):
        nonlocal state
        parameters = Parameters((0.0,) * (level + 1), (gamma,) * (level + 1), 1.0, None, "identity")
        after, measured = propagator.step(state, parameters, rng)
        state = State(state.amplitudes, 0, after.history)
        residual = t - oracle.to_vector(after.amplitudes, flip)
        residual[0] = measured.stochastic_energy
        return residual, measured

    gamma = 0.1
    for _ in range(4):
        measured = estimate(gamma)[1]
        gamma *= max(measured.attempts, 1) / attempts
    assert measured.projected_energy == pytest.approx(oracle.residual(t)[0], abs=1e-10)
    return np.array([estimate(gamma)[0] for _ in range(repeats)])


def assert_agrees(samples, expected, parts):
    """No entry is off, and the mean holds each of `parts` once, with an error that would tell."""
    errors = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    misses = samples.mean(axis=0) - expected
    noisy = errors > 1e-9
    assert abs(misses[~noisy]).max(initial=0) < 1e-6
    limit = stats.t.isf(1e-4 / len(expected), len(samples) - 1)
    assert (abs(misses[noisy]) < limit * errors[noisy]).all()
    for part in parts:
        # Quiet entries tell most. The weights come from other samples than they are applied to.
        weights = part / (samples[::4].var(axis=0) + samples[::4].var(axis=0).mean() / 10 + 1e-18)
        excess = np.delete(samples - expected, np.s_[::4], axis=0) @ weights / (part @ weights)
        error = stats.sem(excess)
        assert abs(excess.mean()) < limit * error + 1e-6 < 1


def balanced_amplitudes(oracle, level, rng):
    """With an l1 norm near 1 at each rank, clusters of all sizes weigh about the same."""
    return oracle.random_amplitudes(level, rng, 2.0) / np.bincount(oracle.ranks)[oracle.ranks]


def contributions(space, oracle, amplitudes, groups):
    for classes in groups:
        space.residual.reset(0)
        space.sum_diagrams(classes, amplitudes)
        yield take_residual(space, oracle)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(
    ("sampler", "reference", "threads"),
    [("proportional", "rhf", 1), ("proportional", "uhf", 2), ("even", "uhf", 2)],
)
def test_sampler_mean_is_the_residual(sampler, reference, threads, level):
    oracle, rng = oracle_for(reference), np.random.default_rng(level)
    t = balanced_amplitudes(oracle, level, rng)
    space = DiagramSpace(oracle.hamiltonian, level)
    by_vertex = [[c for c in space.classes() if c.vertex.number == n] for n in range(1, 14)]
    parts = contributions(space, oracle, oracle.to_operator(t, level), filter(None, by_vertex))
    attempts = 400_000 if sampler == "even" else 200_000
    samples = sampled_residuals(oracle, t, level, sampler, attempts, 60, rng, threads)
    assert_agrees(samples, truncated_residual(oracle, t, level), parts)


def sampled_class(space, oracle, diagram_class, amplitudes, attempts, rng):
    sampler, gamma, samples = ProportionalSampler(space, [diagram_class]), 1e-4, []
    for repeat in range(15):
        parameters = Parameters((), (gamma,) * (space.level + 1), 1.0, None, "identity")
        space.residual.reset(0)
        sampler.prepare(amplitudes, parameters, rng)
        made = sampler.sample(rng)
        samples.append(take_residual(space, oracle))
        if repeat < 3:
            gamma *= max(made, 10) / attempts
    return np.array(samples[3:])


@pytest.mark.parametrize("level", [4, 6])
def test_proportional_sampler_on_each_class_alone(level):
    oracle, rng = oracle_for("uhf"), np.random.default_rng(level)
    space = DiagramSpace(oracle.hamiltonian, level)
    # The top rank has one excitor, in which a class mostly cancels. Uneven amplitudes cancel less.
    cubes = [oracle.random_amplitudes(level, rng) ** 3 for _ in range(3)]
    draws = [oracle.to_operator(t / 2, level) for t in cubes]
    classes = [c for c in space.classes() if not c.is_death and c.target_rank >= level - 1]
    for each in [classes[k] for k in rng.permutation(len(classes))[:40]]:
        sums = [next(contributions(space, oracle, draw, [[each]])) for draw in draws]
        best = np.argmax(np.linalg.norm(sums, axis=1))
        amplitudes, expected = draws[best], sums[best]
        if abs(expected).max() < 1e-12:
            continue
        # The samples grow until the error would show a missing class. The mean plays no part.
        for attempts in 60_000, 600_000, 6_000_000:
            samples = sampled_class(space, oracle, each, amplitudes, attempts, rng)
            shares = samples @ expected / (expected @ expected)
            if (limit := stats.t.isf(1e-5, len(shares) - 1) * stats.sem(shares) + 1e-6) < 1:
                break
        assert abs(np.mean(shares) - 1) < limit < 1


@settings(max_examples=12)
@given(
    sampler=st.sampled_from(["proportional", "even"]),
    filled=st.sampled_from([(1, 1), (2, 1), (2, 2), (3, 1), (2, 0)]),
    restricted=st.booleans(),
    level=st.integers(1, 4),
    seed=st.integers(0, 2**32),
)
def test_sampler_mean_for_any_system(sampler, filled, restricted, level, seed):
    rng = np.random.default_rng(seed)
    oracle = Oracle(random_hamiltonian(4, filled, rng, restricted))
    t = balanced_amplitudes(oracle, level, rng)
    expected = truncated_residual(oracle, t, level)
    samples = sampled_residuals(oracle, t, level, sampler, 20_000, 40, rng)
    assert_agrees(samples, expected, [expected])
