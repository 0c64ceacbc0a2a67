"""Steering: what is chosen, recovery, honest endings and the memory allowed."""

import io
import math
import re
from functools import partial

import numpy as np
import pytest

import diagccmc_core
from diagccmc_core import ConvergenceError, InputError, load, make_hamiltonian
from diagccmc_core.routes.sampled import budget
from models import chain, chain_fci, chain_integrals

solve = partial(diagccmc_core.solve, route="sampled")


def is_right(result, exact):
    return result.converged and abs(result.total_energy - exact) < 4 * result.standard_error


def test_what_the_user_sets_is_kept_and_printed():
    report = io.StringIO()
    settings = {"time_step": 0.25, "granularity": 3e-4, "evaluation_granularity": 7e-4}
    result = solve(chain(), "ccsdtq", output=report, preconditioner="full", seed=1, **settings)
    assert is_right(result, chain_fci())
    assert set(result.trace["time_step"]) == {0.25}
    for words in "full", "exact, exact, 0.0003, 0.0003", "0.0007, 0.0007", "Please cite", "Memory":
        assert words in report.getvalue()


def test_the_even_sampler_starts_as_published():
    report = io.StringIO()
    result = solve(chain(), "ccsd", output=report, sampler="even", steps=20, seed=1)
    assert result.trace["time_step"][0] <= 0.01
    assert np.isfinite(result.trace["stochastic_energy"]).all()
    for words in "identity", "up to 0.0003", "0.0001, 0.0001", "Stochastic estimator":
        assert words in report.getvalue()


def test_a_tighter_target_refines_the_samples():
    loose, tight = (solve(chain(), "ccsdtq", target_error=x, seed=1) for x in (1e-4, 1e-6))
    assert is_right(tight, chain_fci())
    assert tight.attempts_per_unit_time > 10 * loose.attempts_per_unit_time
    assert tight.steps < 10 * loose.steps


def test_a_run_recovers_from_an_unstable_step():
    """With a repulsion this large, the Fock operator is far below the true diagonal."""
    result = solve(chain(repulsion=5.0), "ccsdtq", target_error=5e-3, seed=1)
    assert "starts again" in result.notes[0]
    assert is_right(result, chain_fci(repulsion=5.0))


def test_no_gap_is_no_obstacle():
    one_body, two_body = chain_integrals()
    fock = chain().fock[0]
    closed = one_body - np.diag([0, 0, fock[2, 2] - fock[1, 1], 0]) * 0.999
    result = solve(make_hamiltonian(closed, two_body, 4), "ccsdtq", target_error=1e-3, seed=1)
    assert result.converged


def test_a_step_that_the_user_set_too_long_is_an_error_with_advice():
    with pytest.raises(ConvergenceError, match=r"diverged|ran away|oscillated") as caught:
        solve(chain(), "ccsdt", time_step=6, seed=1)
    assert "Try time_step 3" in str(caught.value)


@pytest.mark.parametrize("limit", [{"steps": 1}, {"steps": 12}, {"max_time": 1e-9}], ids=str)
def test_a_run_cut_short_has_an_energy_but_no_error_bar(limit):
    result = solve(chain(), "ccsdt", seed=1, **limit)
    assert result.steps == limit.get("steps", 1)
    assert not result.converged
    assert math.isnan(result.standard_error)
    assert math.isfinite(result.total_energy)
    assert "no error bar" in result.notes[-1]


def test_a_missed_target_is_reported():
    result = solve(chain(), "ccsdt", seed=1, steps=200, target_error=1e-9)
    assert not result.converged
    assert result.standard_error > 1e-9
    assert "above the target" in str(result)


def test_a_seed_is_drawn_and_reported():
    first = solve(chain(), "ccsdt", steps=5)
    assert solve(chain(), "ccsdt", steps=5, seed=first.seed).total_energy == first.total_energy
    assert solve(chain(), "ccsdt", steps=5).seed != first.seed


def test_too_little_memory_is_refused_with_an_amount_that_works():
    with pytest.raises(InputError, match="not enough memory") as caught:
        solve(chain(10), "ccsdtq", memory="1 MB")
    enough = re.search(r"Ask for (.*)\.", str(caught.value))[1]
    assert solve(chain(10), "ccsdtq", memory=enough, steps=6, seed=1).steps == 6


def test_amplitudes_that_outgrow_the_memory_are_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "expected_excitors", lambda _, level: np.zeros(level + 1))
    options = {"steps": 12, "seed": 1, "semistochastic": True, "granularity": 5e-3}
    unbroken = solve(chain(10), "ccsdtq", **options)
    last = unbroken.trace["n_states"][-1].sum()
    allowed = budget.Budget(chain(10), 4, True, None).need(2 * last, last)
    with pytest.raises(InputError, match=r"outgrew .* Ask for .* is saved"):
        solve(chain(10), "ccsdtq", memory=int(allowed), checkpoint=tmp_path, **options)
    assert 0 < load(tmp_path).steps < 12
    resumed = solve(chain(10), "ccsdtq", checkpoint=tmp_path, **options)
    assert resumed.total_energy == unbroken.total_energy
