"""The two densities are the energy's derivatives by the integrals, with a correction too."""

import shutil
import signal
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import load, make_hamiltonian, solve
from diagccmc_core.equations import perturbative, spin_free_triples
from diagccmc_core.equations.correction_derivatives import CorrectionDerivatives
from diagccmc_core.integrals.sparse import Sparse
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.run.solver import calculate
from diagccmc_core.tensors import tensor
from models import chain, chain_integrals, write_chain
from oracle import Oracle, random_hamiltonian, weakly_correlated, with_one_body, with_symmetry

REFERENCES = {"rhf": ((3, 3), True), "rohf": ((3, 2), True), "uhf": ((3, 2), False)}
TIGHT = {"pair_density": True, "target_error": 1e-8}
METHODS = [
    *((name, None) for name in ("ccs", "ccsd", "ccsdt", "ccsdtq", "ccsd(t)")),
    *(("ccsdt(q)", variant) for variant in ("original", "a", "b")),
    ("ccsdtq(p)", None),
]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(perturbative, "tile_size", lambda costs, rank: 1)
    monkeypatch.setattr(tensor.Layout.slabs, "__defaults__", (400,))
    monkeypatch.setattr(spin_free_triples, "TILE_WORK", 0)
    monkeypatch.setattr(spin_free_triples, "FEWEST_TRIPLES", 3)


def electronic_energy(h, density, pairs):
    two_body = [np.vdot(g.toarray(), x) for g, x in zip(h.two_body.blocks, pairs, strict=True)]
    return np.vdot(h.one_body, density) + np.dot([0.5, 1, 0.5], two_body)


def perturbed(h, by, strength):
    blocks = [a + strength * b for a, b in zip(h.two_body.blocks, by.two_body.blocks, strict=True)]
    h = replace(h, two_body=Sparse(tuple(blocks[:1] * 3 if h.restricted else blocks)))
    return with_one_body(h, *np.add(h.one_body, np.multiply(strength, by.one_body)))


def derivative(h, by, method, step=5e-5, **options):
    options |= {"route": "exact", "target_error": 1e-11}
    energies = [solve(perturbed(h, by, k * step), method, **options) for k in (-2, -1, 1, 2)]
    return np.dot([1, -8, 8, -1], [each.total_energy for each in energies]) / (12 * step)


def for_gradient(h, method, threads=1):
    options = Options(density=True, target_error=1e-8, threads=threads)
    return calculate(h, Method.parse(method), options, wishes=Wishes(gradient=True))


@pytest.mark.parametrize(("method", "variant"), METHODS)
@pytest.mark.parametrize("reference", REFERENCES)
def test_they_give_the_energy_and_its_derivative(reference, method, variant):
    rng = np.random.default_rng(len(method))
    h = weakly_correlated(*REFERENCES[reference], rng)
    by = random_hamiltonian(6, h.n_occupied, rng, h.restricted)
    found = solve(h, method, correction_variant=variant, **TIGHT)
    rebuilt, slope = (electronic_energy(x, found.density, found.pair_density) for x in (h, by))
    assert h.constant + rebuilt == pytest.approx(found.total_energy, abs=1e-9)
    assert slope == pytest.approx(derivative(h, by, method, correction_variant=variant), abs=2e-7)


@pytest.mark.parametrize("reference", REFERENCES)
def test_the_full_level_has_the_pair_density_of_fci(reference):
    (alpha, beta), restricted = REFERENCES[reference]
    h = weakly_correlated((alpha - 1, beta - 1), restricted, np.random.default_rng(0), n=4)
    oracle, found = Oracle(h), solve(h, 4, **TIGHT).pair_density
    state = np.linalg.eigh(oracle.matrix)[1][:, 0]
    line = {each: k for k, each in enumerate(oracle.spin_orbitals)}
    for block, (a, b) in zip(found, [(0, 0), (0, 1), (1, 1)], strict=True):
        for p, q, r, s in np.ndindex(block.shape):
            factors = (
                (True, line[p, a]),
                (True, line[r, b]),
                (False, line[s, b]),
                (False, line[q, a]),
            )
            assert block[p, q, r, s] == pytest.approx(
                state @ oracle.operator(factors) @ state, abs=1e-8
            )


@pytest.mark.parametrize("method", ["ccsd", "ccsd(t)", "ccsdt", "ccsdt(q)"])
@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("prepare", [with_symmetry, lambda h: h], ids=["symmetric", "plain"])
def test_a_gradient_takes_the_part_that_real_integrals_meet(prepare, reference, method):
    """For a closed shell's (T), this compares the spin-free kernel with the general sum."""
    h = prepare(weakly_correlated(*REFERENCES[reference], np.random.default_rng(1), n=8))
    found, whole = for_gradient(h, method), solve(h, method, **TIGHT)
    np.testing.assert_allclose(found.result.density, whole.density, atol=1e-8)
    by = prepare(random_hamiltonian(8, h.n_occupied, np.random.default_rng(2), h.restricted))
    change = np.subtract(found.result.density, [np.diag(each) for each in h.filled])
    blocks = zip(by.two_body.blocks, found.pair_part.blocks, strict=True)
    shares = [np.vdot(g.toarray(), x.toarray()) for g, x in blocks]
    of_pairs = shares[0] / 2 if found.pair_part.restricted else np.dot([0.5, 1, 0.5], shares)
    slope = by.reference_energy - by.constant + np.vdot(by.fock, change) + of_pairs
    assert slope == pytest.approx(
        electronic_energy(by, whole.density, whole.pair_density), abs=1e-7
    )


@pytest.mark.parametrize("method", ["ccsd(t)", "ccsdt(q)"])
def test_orbitals_that_are_degenerate_by_accident(method):
    rng = np.random.default_rng(3)
    h, by = weakly_correlated((3, 3), True, rng), random_hamiltonian(6, (3, 3), rng, True)
    h = with_one_body(h, *[h.one_body[0] - h.fock[0] + np.diag([0, 0, 0.5, 2, 2, 2])] * 2)
    found = solve(h, method, **TIGHT)
    slope = electronic_energy(by, found.density, found.pair_density)
    assert slope == pytest.approx(derivative(h, by, method), abs=2e-7)


@pytest.mark.parametrize("method", ["ccsd(t)", "ccsdt(q)"])
def test_threads_give_the_same_bits(method):
    h = weakly_correlated((3, 3), True, np.random.default_rng(4), n=9)
    one, three = (for_gradient(h, method, threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.result.density, three.result.density)
    np.testing.assert_array_equal(one.pair_part.values, three.pair_part.values)


@pytest.mark.parametrize("stopped", ["finished", "in a tile"])
def test_a_saved_correction_gains_them_in_the_orbitals_given(tmp_path, monkeypatch, stopped):
    h = weakly_correlated((3, 2), True, np.random.default_rng(5))
    expected, by_tile = solve(h, "ccsdt(q)", **TIGHT), CorrectionDerivatives.by_tile

    def interrupted(self):
        for share in by_tile(self):
            signal.raise_signal(signal.SIGINT)
            yield share

    if stopped == "finished":
        solve(h, "ccsdt(q)", route="exact", target_error=1e-9, checkpoint=tmp_path)
    else:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(CorrectionDerivatives, "by_tile", interrupted)
            solve(h, "ccsdt(q)", checkpoint=tmp_path, **TIGHT)
    for _ in range(2):
        found = solve(h, "ccsdt(q)", checkpoint=tmp_path, **TIGHT)
        assert found.total_energy == pytest.approx(expected.total_energy, abs=1e-9)
        np.testing.assert_allclose(found.pair_density, expected.pair_density, atol=1e-8)
    np.testing.assert_allclose(load(tmp_path).density, expected.density, atol=1e-8)


def test_the_third_formats_sample_keeps_its_density_and_its_orbitals(tmp_path):
    """Never write it again: it stands for what users have stored."""
    shutil.copytree(
        Path(__file__).parents[1] / "data/format-3/density", tmp_path, dirs_exist_ok=True
    )
    h = make_hamiltonian(*chain_integrals(5), (3, 2))
    expected, saved = solve(h, "ccsd(t)", **TIGHT), load(tmp_path)
    np.testing.assert_allclose(saved.density, expected.density, atol=1e-7)
    resumed = solve(h, "ccsd(t)", checkpoint=tmp_path, **TIGHT)
    assert resumed.trace[: saved.steps].tobytes() == saved.trace.tobytes()
    np.testing.assert_allclose(resumed.pair_density, expected.pair_density, atol=1e-8)


def test_a_file_that_has_lost_its_orbitals_gives_the_energy_but_no_density(tmp_path):
    h = make_hamiltonian(*chain_integrals(5), (3, 2))
    solve(h, "ccsd(t)", route="exact", checkpoint=tmp_path)
    with h5py.File(next(tmp_path.glob("*.h5")), "r+") as file:
        del file["turns"]  # as in format 2
    for density, n_files in (False, 1), (True, 2):
        found = solve(h, "ccsd(t)", route="exact", density=density, checkpoint=tmp_path)
        assert len(list(tmp_path.glob("*.h5"))) == n_files
    np.testing.assert_allclose(found.density, solve(h, "ccsd(t)", **TIGHT).density, atol=1e-7)


@pytest.mark.parametrize("method", ["ccsdt", "ccsdt(q)"])
def test_the_command_on_two_ranks(tmp_path, method):
    flags = "--method", method, "--target-error", 1e-8, "--pair-density", "true", "--json"
    found = json_of(MPIEXEC, "-n", 2, DIAGCCMC, "run", write_chain(tmp_path, 6), *flags)
    expected = solve(chain(6), method, **TIGHT)
    np.testing.assert_allclose(found["pair_density"], expected.pair_density, atol=1e-8)


def test_with_nothing_to_correlate_it_is_the_determinants():
    h = make_hamiltonian(np.eye(1), np.ones((1, 1, 1, 1)), (1, 1))
    assert np.ravel(solve(h, "ccsd", **TIGHT).pair_density).tolist() == [0, 1, 0]
