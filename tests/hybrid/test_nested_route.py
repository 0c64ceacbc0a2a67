"""Whole runs with two ranks drawn."""

import io
import json
import math
import pickle
import re
import shutil
from pathlib import Path

import pytest

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import ConvergenceError, InputError, load, solve
from diagccmc_core.routes.hybrid import forecast, remainder
from diagccmc_core.routes.hybrid.nested_series import ITS_COUPLING, NestedSeries
from diagccmc_core.routes.hybrid.route import HybridRoute
from diagccmc_core.run import choice
from models import chain, write_chain

SAMPLE = Path(__file__).parents[1] / "data" / "format-3" / "nested"


def nested(hamiltonian, **options):
    return solve(hamiltonian, "ccsdt(q)", **{"stored_rank": 2, "seed": 1} | options)


def assert_right(energy, error, exact):
    """The error bar is small enough to show whether (Q) is there."""
    correction = abs(exact.correlation_energy - exact.levels["CCSDT"])
    assert abs(energy - exact.correlation_energy) < 4 * error < correction


def test_the_levels_on_the_way_and_their_errors():
    result, exact = nested(chain(6)), solve(chain(6), "ccsdt(q)", route="exact")
    assert list(result.levels) == list(result.level_errors) == ["CCSD", "CCSD(T)", "CCSDT"]
    for name in "CCSD", "CCSD(T)":
        assert result.levels[name] == pytest.approx(exact.levels[name], abs=1e-6)
        assert result.level_errors[name] == 0
    assert 0 < result.level_errors["CCSDT"] < result.standard_error
    assert result.to_dict()["level_errors"] == result.level_errors
    assert f"+/- {result.level_errors['CCSDT']:.8f}" in str(result)
    assert exact.level_errors == dict.fromkeys(exact.levels, 0)
    del vars(exact)["level_errors"]  # as an earlier release pickled it
    assert pickle.loads(pickle.dumps(exact)).level_errors == dict.fromkeys(exact.levels, 0)


@pytest.mark.parametrize(("seconds", "has_q"), [(5.0, True), (-math.inf, False)])
def test_a_lower_correction_is_summed_only_if_that_is_quick(seconds, has_q, monkeypatch):
    monkeypatch.setattr(forecast, "SHORT_WAIT", seconds)
    result = solve(chain(6), "ccsdtq(p)", stored_rank=3, seed=1)
    assert ("CCSDT(Q)" in result.levels) == has_q
    exact = solve(chain(6), "ccsdtq(p)", route="exact", target_error=1e-7)
    assert_right(result.correlation_energy, result.standard_error, exact)


def test_a_seed_fixes_the_run_on_any_number_of_threads():
    first, again = (nested(chain(6), threads=threads) for threads in (1, 2))
    assert first.to_dict() == again.to_dict()
    assert first.plot()._repr_png_().startswith(b"\x89PNG")


def test_ranks_share_the_samples(tmp_path):
    flags = "--method", "ccsdt(q)", "--stored-rank", 2, "--target-error", 5e-6, "--seed", 1
    found = json_of(MPIEXEC, "-n", 2, DIAGCCMC, "run", write_chain(tmp_path, 6), *flags, "--json")
    exact = solve(chain(6), "ccsdt(q)", route="exact", target_error=1e-7)
    assert_right(found["correlation_energy"], found["standard_error"], exact)


def test_a_run_that_stops_between_its_two_ranks_says_so_and_goes_on(tmp_path, monkeypatch):
    step, whole = HybridRoute.step, nested(chain(6))

    def until_the_triples_are_known(route, watch):
        if route._series.pieces[2:]:
            raise KeyboardInterrupt
        step(route, watch)

    with monkeypatch.context() as patch:
        patch.setattr("diagccmc_core.run.checkpoint.folder.SHORTEST_INTERVAL", 0)
        patch.setattr("diagccmc_core.run.checkpoint.folder.LONGEST_INTERVAL", 0)
        patch.setattr("diagccmc_core.run.checkpoint.folder.LARGEST_OVERHEAD", math.inf)
        patch.setattr(HybridRoute, "step", until_the_triples_are_known)
        with pytest.raises(KeyboardInterrupt):
            nested(chain(6), checkpoint=tmp_path)
    saved = load(tmp_path)
    assert not saved.converged and math.isnan(saved.standard_error)
    assert saved.level_errors["CCSDT"] > 0 and "lacks its correction" in " ".join(saved.notes)
    resumed = solve(chain(6), "ccsdt(q)", checkpoint=tmp_path)
    assert resumed.to_dict() == whole.to_dict() == load(tmp_path).to_dict()


def test_each_stored_rank_keeps_its_own_checkpoint(tmp_path):
    errors = [
        nested(chain(6), stored_rank=rank, checkpoint=tmp_path).level_errors["CCSDT"]
        for rank in (2, 3, 2)
    ]
    assert errors[0] == errors[2] > errors[1] == 0
    assert len(list(tmp_path.glob("*.h5"))) == 2


@pytest.mark.parametrize(
    "sample", [SAMPLE, SAMPLE.parents[1] / "format-4" / "nested"], ids=["3", "4"]
)
def test_a_stored_run_opens_whole_and_resumes(sample, tmp_path):
    """Never write these files again: they stand for what users have stored."""
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    kept, saved = json.loads((tmp_path / "expected.json").read_text()), load(tmp_path)
    for name in "correlation_energy", "standard_error", "steps", "levels", "level_errors":
        assert getattr(saved, name) == pytest.approx(kept[name], rel=1e-10)
    resumed = nested(chain(6), checkpoint=tmp_path, target_error=saved.standard_error / 1.1)
    assert resumed.steps > saved.steps
    assert saved.left_out > 0 and saved.noise > 0
    exact = solve(chain(6), "ccsdt(q)", route="exact", target_error=1e-7)
    assert_right(resumed.correlation_energy, resumed.standard_error, exact)


def test_the_walkers_of_a_stored_run_give_way_to_rows(tmp_path, monkeypatch):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    saved, put, numbers = load(tmp_path), NestedSeries.put, []
    monkeypatch.setattr(NestedSeries, "put", lambda *given: (numbers.append(given[1]), put(*given)))
    monkeypatch.setattr(NestedSeries, "next_piece", lambda *_: None if numbers else ITS_COUPLING)
    resumed = nested(chain(6), checkpoint=tmp_path, target_error=saved.standard_error / 1.5)
    assert numbers == [ITS_COUPLING]
    exact = solve(chain(6), "ccsdt(q)", route="exact", target_error=1e-7)
    assert_right(resumed.correlation_energy, resumed.standard_error, exact)


def test_the_two_parts_of_the_error_bar():
    results = nested(chain(6)), solve(chain(6), "ccsdt(q)", stored_rank=3, seed=1)
    for result, is_series in zip(results, (True, False), strict=True):
        assert math.hypot(result.noise, result.left_out) == pytest.approx(result.standard_error)
        assert result.noise > 0 and (result.left_out > 0) == is_series
        assert [result.to_dict()[x] for x in ("noise", "left_out")] == [
            result.noise,
            result.left_out,
        ]
    assert f"{results[0].noise:.7f} with {results[0].left_out:.7f}" in results[0].notes[-1]
    exact = solve(chain(6), "ccsdt(q)", route="exact")
    vars(exact).pop("left_out")  # as an earlier release pickled it
    assert (exact.noise, pickle.loads(pickle.dumps(exact)).left_out) == (0, 0)


@pytest.mark.parametrize("is_summed", [True, False])
def test_the_sources_may_be_summed_or_drawn(is_summed, monkeypatch):
    monkeypatch.setattr(forecast, "sums_sources", lambda *_: is_summed)
    result = nested(chain(6))
    assert bool(re.search(r"they add \S+ \+/- 0\.0+,", result.notes[-1])) == is_summed
    exact = solve(chain(6), "ccsdt(q)", route="exact", target_error=1e-7)
    assert_right(result.correlation_energy, result.standard_error, exact)


def test_auto_stores_the_triples_only_where_they_fit():
    for memory, stored in ("2 GB", "CCSDT"), ("30 MB", "CCSD"):
        report = io.StringIO()
        solve(chain(24), "ccsdt(q)", route="hybrid", memory=memory, max_time=1e-9, output=report)
        assert f"Summed exactly {stored} " in " ".join(report.getvalue().split())


def test_a_target_out_of_reach_is_said_to_be_so_or_met_with_the_triples_stored(monkeypatch):
    monkeypatch.setattr(remainder, "ALIGNMENT", 100.0)
    result = nested(chain(6), target_error=1e-5)
    assert not result.converged and "out of reach" in result.notes[-1]
    monkeypatch.setattr(choice, "SHORT_WAIT", 0)
    monkeypatch.setattr(choice, "seconds_of", lambda route: 1.0 - route.job.is_nested)
    report = io.StringIO()
    result = solve(chain(6), "ccsdt(q)", route="hybrid", seed=1, target_error=1e-5, output=report)
    assert "in place of route hybrid with stored_rank 2" in report.getvalue()
    assert result.converged and result.level_errors["CCSDT"] == 0


def test_a_broken_bond_is_refused():
    with pytest.raises(ConvergenceError, match=r"does not apply.*stored_rank 3"):
        nested(chain(repulsion=5.0))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ccsdt(q)", {"stored_rank": 4}, r"CCSDT\(Q\), stored_rank must be 2 or 3, not 4"),
        ("ccsdtq(p)", {"stored_rank": 2}, "must be 3 or 4, not 2"),
        ("ccsdtq", {"stored_rank": 2}, "must be 3, not 2"),
        ("ccsdt(q)", {"stored_rank": 1}, "stored_rank cannot be 1"),
        ("ccsdt(q)", {"stored_rank": 2, "route": "exact"}, "exact cannot honour .* stored_rank"),
        (
            "ccsdt",
            {"stored_rank": 2, "steps": 5},
            "which stored_rank selects, cannot honour .* steps",
        ),
    ],
)
def test_a_stored_rank_that_cannot_be_is_refused(method, options, message):
    with pytest.raises(InputError, match=message):
        solve(chain(6), method, **options)
