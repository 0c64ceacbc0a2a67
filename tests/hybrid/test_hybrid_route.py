"""Whole runs on route hybrid, against brute force over determinants."""

import io
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import ConvergenceError, InputError, load, solve
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.routes.hybrid import forecast, stages
from diagccmc_core.run import choice
from diagccmc_core.run.solver import job_of
from kills import kill_at_random
from models import chain, chain_fci, write_chain
from perturbative_oracle import oracle_of
from reference_runs import hamiltonian
from small_cases import SHAPING, problem_of

SAMPLE = Path(__file__).parents[1] / "data" / "format-2-hybrid"
MODELS = {"rhf": (6, (3, 3)), "uhf": (6, (3, 2)), "rohf": (6, (3, 2))}


def hybrid(hamiltonian, method, **options):
    """With only the top rank drawn."""
    stored = max(Method.parse(method).level - 1, 2)
    pinned = {"route": "hybrid", "stored_rank": stored, "seed": 1}
    return solve(hamiltonian, method, **pinned | options)


def assert_right(result, exact, below):
    """The error bar is small enough to tell this level from the one below."""
    assert result.converged
    assert (
        abs(result.correlation_energy - exact) < 4 * result.standard_error < abs(exact - below) / 2
    )


@pytest.mark.parametrize("rank", [3, 4])
@pytest.mark.parametrize("reference", MODELS)
def test_the_perturbative_correction(reference, rank):
    oracle = oracle_of(*MODELS[reference], reference)
    below, correction = oracle.energies(rank, "b" if reference == "rohf" else "original")
    result = hybrid(
        oracle.hamiltonian, f"cc({rank - 1})({rank})", target_error=abs(correction) / 20
    )
    assert_right(result, below + correction, below)
    assert list(result.levels.values())[-1] == pytest.approx(below, abs=abs(correction) / 100)
    assert (result.route, result.states_by_rank[-1], len(result.amplitudes(rank).values)) == (
        "hybrid",
        0,
        0,
    )


@pytest.mark.parametrize("level", [3, 4])
@pytest.mark.parametrize("reference", MODELS)
def test_the_full_level(reference, level):
    oracle = oracle_of(*MODELS[reference], reference)
    below, exact = (oracle.residual(oracle.solve(each))[0] for each in (level - 1, level))
    result = hybrid(oracle.hamiltonian, f"cc({level})", target_error=abs(exact - below) / 9)
    assert_right(result, exact, below)
    assert "left out" in result.notes[-1]


def z_scores(hamiltonian, method, count):
    exact = solve(hamiltonian, method, route="exact").correlation_energy
    runs = [hybrid(hamiltonian, method, seed=seed) for seed in range(count)]
    assert all(each.converged for each in runs)
    return np.array([(each.correlation_energy - exact) / each.standard_error for each in runs])


def test_a_series_with_a_long_tail_is_summed_without_bias():
    """Scandium's tail is over one error bar. The limits are those of the calibration."""
    z = z_scores(problem_of(SHAPING["Sc"]), "ccsdt", 10)
    assert abs(z.mean()) < 0.5
    assert np.sqrt(np.mean(z**2)) < 1.3


def test_misses_scatter_as_the_error_bars_say():
    z = z_scores(chain(6, 2.0), "ccsd(t)", 25)
    assert abs(z.mean()) < stats.norm.isf(1e-3) / 5
    assert stats.chi2.ppf(1e-3, 25) < z @ z < stats.chi2.isf(1e-3, 25)


def test_a_seed_fixes_the_run_on_any_number_of_threads():
    first, again, other = (
        hybrid(chain(6), "ccsdtq", **options) for options in ({}, {"threads": 2}, {"seed": 2})
    )
    assert first.to_dict() == again.to_dict()
    assert first.total_energy != other.total_energy
    assert first.plot()._repr_png_().startswith(b"\x89PNG")
    assert "nan" not in str(first) + first._repr_html_()


@pytest.mark.parametrize("method", ["ccsdt(q)", "ccsdtq"])
def test_a_tighter_target_only_adds_samples(tmp_path, method):
    first = hybrid(chain(6), method, checkpoint=tmp_path, target_error=2e-5)
    assert load(tmp_path).to_dict() == first.to_dict()
    assert solve(chain(6), method, checkpoint=tmp_path).to_dict() == first.to_dict()
    target = first.standard_error / 1.5
    tighter = hybrid(chain(6), method, checkpoint=tmp_path, target_error=target)
    assert tighter.trace["attempts"][first.steps + 1 :].all()  # the first tightens CCSD
    exact = solve(chain(6), method, route="exact", target_error=1e-7).total_energy
    assert abs(tighter.total_energy - exact) < 4 * tighter.standard_error <= 4 * target


@pytest.mark.parametrize("method", ["ccsdt(q)", "ccsdt(q)_l"])
def test_a_tighter_target_adds_the_correction_to_a_tighter_energy(tmp_path, method):
    """The saved amplitudes serve for the samples, but their own energy is too rough."""
    problem = hamiltonian("h2o-1.0re")
    first = hybrid(problem, method, checkpoint=tmp_path, target_error=1e-2)
    tighter = hybrid(problem, method, checkpoint=tmp_path, target_error=4e-4)
    below = solve(problem, "ccsdt", route="exact", target_error=1e-7).correlation_energy
    assert abs(tighter.levels["CCSDT"] - below) < 4e-6
    assert abs(first.levels["CCSDT"] - tighter.levels["CCSDT"]) > 1e-6
    added = [x.correlation_energy - x.levels["CCSDT"] for x in (first, tighter)]
    assert added[1] == pytest.approx(added[0], abs=1e-12)


def test_max_time_gives_no_error_bar_before_there_is_one(tmp_path):
    result = hybrid(chain(6), "ccsdt(q)", max_time=1e-9, checkpoint=tmp_path)
    assert not result.converged
    assert math.isnan(result.standard_error)
    assert "max_time ran out" in result.notes[-1]
    assert hybrid(chain(6), "ccsdt(q)", checkpoint=tmp_path).converged


def test_a_target_out_of_reach_is_said_to_be_so():
    result = hybrid(chain(6, 2.0), "ccsdt", target_error=1e-7)
    assert not result.converged
    assert "out of reach" in result.notes[-1]
    exact = solve(chain(6, 2.0), "ccsdt", route="exact").total_energy
    assert abs(result.total_energy - exact) < 4 * result.standard_error


def test_a_slow_series_is_given_up_where_storing_is_far_quicker(monkeypatch):
    def run(over_storing):
        monkeypatch.setattr(stages, "OVER_STORING", over_storing)
        return hybrid(chain(6, 2.0), "ccsdt", target_error=3.5e-6)

    monkeypatch.setattr(stages, "PATIENCE", 0)
    assert run(1e6).converged
    hasty, exact = run(0), solve(chain(6, 2.0), "ccsdt", route="exact").total_energy
    assert "out of reach" in hasty.notes[-1]
    assert abs(hasty.total_energy - exact) < 4 * hasty.standard_error


def test_where_the_series_does_not_apply_auto_takes_another_route(monkeypatch):
    with pytest.raises(ConvergenceError, match=r"does not apply.*route exact"):
        hybrid(chain(repulsion=5.0), "ccsdtq")
    monkeypatch.setattr(choice, "SHORT_WAIT", 0)
    schedule = forecast.schedule
    monkeypatch.setattr(forecast, "schedule", lambda *given: dict.fromkeys(schedule(*given), 0))
    report = io.StringIO()
    result = solve(chain(repulsion=5.0), "ccsdtq", output=report)
    assert "in place of route hybrid" in report.getvalue()
    assert result.route == "exact"
    assert result.total_energy == pytest.approx(chain_fci(repulsion=5.0), abs=2e-6)


@pytest.mark.parametrize(("case", "quadruples"), [("h2o-dz", 4.74e-4), ("n2-dz", 1.61e-3)])
def test_the_forecast_knows_a_multiple_bond_by_its_doubles(case, quadruples):
    assert 0.6 < forecast.expected_correction(hamiltonian(case), 4) / quadruples < 1.7


def test_auto_takes_it_where_the_top_rank_does_not_fit():
    report = io.StringIO()
    result = solve(chain(24), "ccsdtq", memory="200 MB", max_time=1e-9, output=report)
    assert result.route == "hybrid"
    assert "exact needs" in report.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": True}, "no density. Set route exact"),
        ({"steps": 5}, "hybrid cannot honour .* steps"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        hybrid(chain(), "ccsdt", **options)


@pytest.mark.parametrize("method", ["ccsd", "ccsdtq(p)"])
def test_with_nothing_to_draw_it_is_exact(method):
    assert hybrid(chain(), method).standard_error == 0


@pytest.mark.parametrize("method", ["ccsdt(q)", "ccsdtq"])
def test_ranks_share_the_samples(tmp_path, method):
    flags = "--method", method, "--stored-rank", 3, "--seed", 1, "--json"
    found = json_of(MPIEXEC, "-n", 2, DIAGCCMC, "run", write_chain(tmp_path, 6), *flags)
    exact = solve(chain(6), method, route="exact", target_error=1e-7)
    miss = abs(found["total_energy"] - exact.total_energy)
    assert (
        miss
        < 4 * found["standard_error"]
        < abs(exact.correlation_energy - exact.levels["CCSDT"]) / 2
    )


def test_sigkill_at_random_moments(tmp_path):
    flags = "--method", "ccsdt(q)", "--stored-rank", 3, "--seed", 1, "--target-error", 2.5e-7
    command = DIAGCCMC, "run", write_chain(tmp_path, 6), *flags, "--checkpoint", tmp_path, "--json"
    assert kill_at_random(command, tmp_path, np.random.default_rng(1), 1)
    found, exact = json_of(*command), solve(chain(6), "ccsdt(q)", route="exact", target_error=1e-7)
    assert abs(found["total_energy"] - exact.total_energy) < 4 * found["standard_error"] <= 1e-6


def test_a_stored_run_opens_whole_and_resumes(tmp_path):
    """Never write these files again: they stand for what users have stored."""
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    kept, saved = json.loads((tmp_path / "expected.json").read_text()), load(tmp_path)
    assert saved.correlation_energy == pytest.approx(kept["correlation_energy"], abs=1e-12)
    assert (saved.steps, saved.levels) == (kept["steps"], kept["levels"])
    resumed = solve(
        chain(6), "ccsdtq", checkpoint=tmp_path, target_error=saved.standard_error / 1.5
    )
    assert resumed.trace["attempts"][saved.steps + 1 :].all()
    exact = solve(chain(6), "ccsdtq", route="exact", target_error=1e-7).total_energy
    assert abs(resumed.total_energy - exact) < 4 * resumed.standard_error


def test_a_correction_and_the_full_level_draw_from_their_own_streams():
    jobs = (
        job_of(chain(), Method.parse(x), Options(seed=1), Wishes())
        for x in ("ccsdt(q)", "ccsdtq", "cc(4)")
    )
    correction, full, same = (job.rng(0).random() for job in jobs)
    assert correction != full == same
