"""Frozen natural orbitals on every route, against the same steps taken with dense arrays."""

import io
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import InputError, load, make_hamiltonian, solve
from diagccmc_core.orbitals.mp2 import mp2_energy, virtual_densities
from diagccmc_core.orbitals.natural import DEGENERATE_WITHIN, NaturalOrbitals
from diagccmc_core.run import truncated
from models import chain, chain_integrals, dense_integrals, rotated, with_free_spins, write_chain
from perturbative_oracle import model, oracle_of

RHF, UHF, ROHF = (8, (3, 3), "rhf"), (8, (3, 2), "uhf"), (8, (3, 2), "rohf")
SAMPLE = Path(__file__).parents[1] / "data" / "format-3" / "natural"


def cut_for(hamiltonian, n_dropped=1):
    """A tolerance that drops this many."""
    values = np.max([x[-n_dropped - 1 :] for x in NaturalOrbitals(hamiltonian).occupations], axis=0)
    return float(np.sqrt(values[0] * values[1]))


def by_hand(hamiltonian, n_dropped):
    """The kept orbitals, not semicanonical, from dense arrays."""
    densities, top, turns = virtual_densities(hamiltonian), max(hamiltonian.n_occupied), []
    if hamiltonian.restricted:
        n = hamiltonian.n_orbitals - top
        densities = [sum(each[-n:, -n:] for each in densities)] * 2
    for density in densities:
        kept = np.linalg.eigh(density)[1][:, n_dropped:]
        turns.append(block_diag(np.eye(hamiltonian.n_orbitals - len(density)), kept))
    cores = [u.T @ core @ u for u, core in zip(turns, hamiltonian.one_body, strict=True)]
    blocks = [
        np.einsum("pqrs,pa,qb,rc,sd->abcd", x, *[turns[s]] * 2, *[turns[t]] * 2, optimize=True)
        for x, (s, t) in zip(dense_integrals(hamiltonian), [(0, 0), (0, 1), (1, 1)], strict=True)
    ]
    if hamiltonian.restricted:
        return make_hamiltonian(cores[0], blocks[0], hamiltonian.n_occupied)
    return make_hamiltonian(cores, blocks, hamiltonian.n_occupied)


def energy(hamiltonian, method, **options):
    return solve(
        hamiltonian, method, route="exact", target_error=1e-8, **options
    ).correlation_energy


@pytest.mark.parametrize("system", [(6, (3, 3), "rhf"), (6, (3, 2), "uhf"), (6, (3, 2), "rohf")])
def test_the_density_is_that_of_the_first_order_state(system):
    oracle = oracle_of(*system)
    coupled = (oracle.two_body + oracle.fock_coupling)[:, 0]
    state, at = sum(oracle._resolvent(coupled, r) for r in (1, 2)), oracle.spin_orbitals.index
    for spin, density in enumerate(virtual_densities(oracle.hamiltonian)):
        for (a, b), found in np.ndenumerate(density):
            p, q = (at((system[1][spin] + x, spin)) for x in (a, b))
            moved = oracle.operator([(True, p), (False, q)]) @ state
            assert found == pytest.approx(state @ moved, abs=1e-12)


@pytest.mark.parametrize("method", ["ccsd", "ccsd(t)", "ccsd(t)_l"])
@pytest.mark.parametrize("system", [RHF, UHF, ROHF], ids=str)
def test_up_to_perturbative_triples_mp2_makes_up_for_the_rest(system, method):
    whole, kept = model(*system), by_hand(model(*system), 2)
    expected = energy(kept, method) + sum(mp2_energy(whole)) - sum(mp2_energy(kept))
    found = energy(whole, method, occ_tolerance=cut_for(whole, 2))
    assert found == pytest.approx(expected, abs=1e-9) != energy(whole, method)


@pytest.mark.parametrize("method", ["ccsdt", "ccsdt(q)", "ccsdt(q)_l", "ccsdtq"])
@pytest.mark.parametrize("system", [RHF, UHF, ROHF], ids=str)
def test_a_higher_method_stands_on_ccsd_t_in_all_the_orbitals(system, method):
    whole, kept = model(*system), by_hand(model(*system), 2)
    result = solve(whole, method, route="exact", target_error=1e-8, occ_tolerance=cut_for(whole, 2))
    assert list(result.levels)[:2] == ["CCSD", "CCSD(T)"]
    for name in "CCSD", "CCSD(T)":
        assert result.levels[name] == pytest.approx(energy(whole, name), abs=1e-9)
    found = result.levels | {result.method: result.correlation_energy}
    for name in {"CCSDT", result.method}:
        difference = energy(kept, name) - energy(kept, "ccsd(t)")
        assert found[name] - found["CCSD(T)"] == pytest.approx(difference, abs=1e-9)
    assert result.trace["energy"][-1] == pytest.approx(result.correlation_energy)
    assert "error bar does not cover the truncation" in result.notes[-1]


@pytest.mark.parametrize(
    ("method", "options"),
    [("ccsdtq", {"route": x}) for x in ("hybrid", "sampled")] + [("ccsdt(q)", {"stored_rank": 2})],
)
def test_every_route_takes_them(method, options):
    whole, tolerance = chain(8), cut_for(chain(8))
    result = solve(whole, method, occ_tolerance=tolerance, target_error=1e-5, seed=1, **options)
    exact, shift = energy(whole, method, occ_tolerance=tolerance), 1e-2
    assert abs(result.correlation_energy - exact) < 4 * result.standard_error < shift
    assert energy(by_hand(whole, 1), method) - exact > shift
    assert result.levels["CCSD(T)"] == pytest.approx(energy(whole, "ccsd(t)"), abs=1e-8)


@pytest.mark.parametrize("method", ["ccsd", "ccsdt(q)"])
def test_with_nothing_cut_nothing_changes(method):
    results = [solve(chain(6), method, seed=1, occ_tolerance=x).to_dict() for x in (1e-12, None)]
    assert results[0] == results[1]


@pytest.mark.parametrize("system", [RHF, ROHF], ids=str)
def test_with_everything_cut_the_lower_method_is_left(system):
    whole = model(*system)
    assert energy(whole, "ccsdtq", occ_tolerance=2) == pytest.approx(
        energy(whole, "ccsd(t)"), abs=1e-9
    )
    assert energy(whole, "ccsd", occ_tolerance=2) == pytest.approx(sum(mp2_energy(whole)), abs=1e-4)


def test_neither_a_rotation_nor_free_spins_change_the_energy():
    generator, tolerance = np.random.default_rng(1).normal(size=(2, 4, 4)), cut_for(chain(8))
    turn = block_diag(*(expm(each - each.T) for each in generator))
    others = make_hamiltonian(*rotated(*chain_integrals(8), turn), 8), with_free_spins(chain(8))
    expected = energy(chain(8), "ccsdt", occ_tolerance=tolerance)
    for other in others:
        assert energy(other, "ccsdt", occ_tolerance=tolerance) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("gap", "n_kept"), [(0.9, 7), (1.1, 6)])
def test_a_degenerate_set_is_kept_whole(gap, n_kept):
    natural = NaturalOrbitals(chain(8))
    natural.occupations = [1e-3 * np.array([3, 1, 1 - gap * DEGENERATE_WITHIN, 0.5])]
    assert natural.n_kept(1e-3) == n_kept


def test_both_spins_end_between_two_sets():
    natural = NaturalOrbitals(model(*UHF))
    natural.occupations = [np.array([5.0, 4, 2, 2, 1]), np.array([9.0, 5, 4, 4, 2, 1])]
    assert natural.n_kept(4.5) == 4 and natural.n_kept(3) == 7


def test_a_checkpoint_holds_the_whole_energy_and_spares_ccsd_t(tmp_path):
    options = {"occ_tolerance": cut_for(chain(8)), "checkpoint": tmp_path}
    first = solve(chain(8), "ccsdt(q)", **options)
    again = solve(chain(8), "ccsdt(q)", output=(report := io.StringIO()), **options)
    assert first.to_dict() == again.to_dict() == load(tmp_path).to_dict()
    assert report.getvalue().count("Resuming") == 3
    plain = solve(chain(8), "ccsdt(q)", checkpoint=tmp_path)
    assert plain.correlation_energy == pytest.approx(energy(chain(8), "ccsdt(q)"), abs=1e-6)


def test_a_stored_run_opens_whole_and_resumes(tmp_path):
    """Never write these files again: they stand for what users have stored."""
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    kept, saved = json.loads((tmp_path / "expected.json").read_text()), load(tmp_path)
    for name, value in kept.items():
        assert getattr(saved, name) == pytest.approx(value, rel=1e-10)
    options = {"occ_tolerance": cut_for(chain(8)), "target_error": 1e-8, "route": "exact"}
    resumed = solve(chain(8), "ccsdt", checkpoint=tmp_path, **options)
    assert resumed.steps > saved.steps and len(list(tmp_path.glob("*.h5"))) == 1
    assert resumed.total_energy == pytest.approx(saved.total_energy, abs=1e-6)


def test_a_job_with_too_little_time_says_where_it_stopped_and_gets_on(tmp_path):
    options = {"occ_tolerance": cut_for(chain(6)), "route": "exact"}
    result = first = solve(chain(6), "ccsdt", max_time=1e-9, checkpoint=tmp_path, **options)
    assert first.method == "CCSDT" and math.isnan(first.standard_error) and not first.converged
    assert "during CCSD(T) in all the orbitals" in first.notes[-1]
    for _ in range(200):
        if (
            result := solve(chain(6), "ccsdt", max_time=1e-9, checkpoint=tmp_path, **options)
        ).converged:
            break
    whole = solve(chain(6), "ccsdt", **options)
    assert result.converged and result.total_energy == pytest.approx(whole.total_energy, abs=1e-6)


def test_only_the_kept_orbitals_must_fit_and_that_is_known_before_ccsd_t(monkeypatch):
    whole, options = model(20, (3, 3), "rhf"), {"route": "exact", "memory": "12 MB"}
    with pytest.raises(InputError, match="not enough memory"):
        solve(whole, "ccsdtq", **options)
    assert solve(whole, "ccsdtq", occ_tolerance=cut_for(whole, 11), **options).converged
    monkeypatch.setattr(truncated, "ccsd_t_for", None)
    with pytest.raises(InputError, match="not enough memory"):
        solve(whole, "ccsdtq", occ_tolerance=cut_for(whole, 1), **options)


def test_the_command_takes_them_on_two_ranks(tmp_path):
    tolerance = cut_for(chain(8))
    flags = "--method", "ccsdt(q)", "--occ-tolerance", tolerance, "--json"
    found = json_of(MPIEXEC, "-n", 2, DIAGCCMC, "run", write_chain(tmp_path, 8), *flags)
    expected = energy(chain(8), "ccsdt(q)", occ_tolerance=tolerance)
    assert found["correlation_energy"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"occ_tolerance": 0}, "above 0"), ({"occ_tolerance": 1e-4, "density": True}, "no density")],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(chain(6), "ccsdt", **options)
