"""CC(n-1)(n) with the converged Λ, on both routes, against brute force over determinants."""

import io
import json
import math
import shutil
from pathlib import Path

import pytest

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import ConvergenceError, InputError, load, solve
from diagccmc_core.equations import spin_free_triples
from diagccmc_core.equations.adjoint import Adjoint
from diagccmc_core.problem.method import Method
from diagccmc_core.run.interrupts import Clock
from models import chain, chain_fci, write_chain
from perturbative_oracle import PerturbativeOracle, model, oracle_of

RHF, UHF, ROHF = (6, (3, 3), "rhf"), (6, (3, 2), "uhf"), (6, (3, 2), "rohf")
SAMPLES = Path(__file__).parents[1] / "data" / "format-3"


def corrections(result, rank):
    """With Λ, and plain."""
    below, plain = result.levels[Method(rank - 1).name], result.levels[Method(rank, True).name]
    return result.correlation_energy - below, plain - below


def expected(system, rank):
    variants = "lambda", "b" if system is ROHF else "original"
    return [oracle_of(*system).energies(rank, variant)[1] for variant in variants]


@pytest.mark.parametrize("rank", [3, 4, 5])
@pytest.mark.parametrize("system", [RHF, UHF, ROHF], ids=str)
def test_one_job_gives_both_exact_corrections(system, rank):
    result = solve(model(*system), f"cc({rank - 1})({rank})_l", route="exact", target_error=1e-10)
    assert result.method == f"{Method(rank, True).name}_L" and result.standard_error == 0
    assert list(result.levels)[-2:] == [Method(rank - 1).name, Method(rank, True).name]
    assert corrections(result, rank) == pytest.approx(expected(system, rank), rel=1e-6, abs=0)


def test_the_general_sum_serves_a_closed_shells_triples_too(monkeypatch):
    monkeypatch.setattr(spin_free_triples, "applies", lambda *_: False)
    result = solve(model(*RHF), "ccsd(t)_l", route="exact")
    assert corrections(result, 3) == pytest.approx(expected(RHF, 3), rel=1e-5)


@pytest.mark.parametrize(("system", "rank"), [(RHF, 3), (RHF, 4), (UHF, 4), (ROHF, 4)], ids=str)
def test_the_same_excitors_give_both_drawn_corrections(system, rank):
    """The bar resolves their difference, so neither can stand for the other."""
    wanted, name = expected(system, rank), Method(rank, True).name
    target = max(abs(wanted[0] - wanted[1]), abs(wanted[0]) / 100)
    result = solve(model(*system), f"{name}_l", route="hybrid", target_error=target, seed=1)
    found, errors = corrections(result, rank), (result.standard_error, result.level_errors[name])
    assert result.converged and 0.5 < errors[1] / errors[0] < 2
    for value, exact, error in zip(found, wanted, errors, strict=True):
        assert abs(value - exact) < 4 * error < abs(exact)
    assert found[0] - found[1] == pytest.approx(wanted[0] - wanted[1], rel=0.5)


@pytest.mark.parametrize("route", ["exact", "hybrid"])
def test_a_run_resumes_within_its_lambda_equations(route, tmp_path, monkeypatch):
    def run(**options):
        return solve(
            chain(6), "ccsdt(q)_l", route=route, seed=1, **{"target_error": 1e-6} | options
        )

    whole, solving = run(), Adjoint.solve
    with monkeypatch.context() as patch:
        patch.setattr(
            Adjoint, "solve", lambda *x: patch.setattr(Clock, "seconds", 1e3) or solving(*x)
        )
        stopped = run(checkpoint=tmp_path, max_time=1e3)
    assert not stopped.converged and math.isnan(stopped.standard_error)
    assert "CCSDT(Q)" not in stopped.levels
    resumed = run(checkpoint=tmp_path, output=(report := io.StringIO()))
    assert f"Resuming after step {stopped.steps}" in report.getvalue()
    margin = 1e-8 + 4 * math.hypot(whole.standard_error, resumed.standard_error)
    assert corrections(resumed, 4) == pytest.approx(corrections(whole, 4), abs=margin)
    assert load(tmp_path).to_dict() == resumed.to_dict() == run(checkpoint=tmp_path).to_dict()


def test_a_tighter_target_refines_lambda_too(tmp_path):
    for target in 1e-2, 1e-10:
        result = solve(
            model(*UHF), "ccsdt(q)_l", route="exact", target_error=target, checkpoint=tmp_path
        )
    assert corrections(result, 4) == pytest.approx(expected(UHF, 4), rel=1e-6, abs=0)


def test_a_stored_run_opens_whole_and_resumes(tmp_path):
    """Never write these files again: they stand for what users have stored."""
    shutil.copytree(SAMPLES / "lambda", tmp_path, dirs_exist_ok=True)
    kept, saved = json.loads((tmp_path / "expected.json").read_text()), load(tmp_path)
    for name, value in kept.items():
        assert getattr(saved, name) == pytest.approx(value, rel=1e-10)
    resumed = solve(chain(6), "ccsdt(q)_l", checkpoint=tmp_path, target_error=2e-7)
    exact = solve(chain(6), "ccsdt(q)_l", route="exact", target_error=1e-7)
    assert resumed.steps > saved.steps and resumed.seed == saved.seed
    assert abs(resumed.total_energy - exact.total_energy) < 4 * resumed.standard_error


@pytest.mark.parametrize(("route", "rank"), [("exact", 3), ("exact", 4), ("hybrid", 4)])
def test_ranks_share_the_work(route, rank, tmp_path):
    name = Method(rank, True).name
    flags = "--method", f"{name}_l", "--route", route, "--target-error", 1e-6, "--seed", 1, "--json"
    found = json_of(MPIEXEC, "-n", 2, DIAGCCMC, "run", write_chain(tmp_path, 6), *flags)
    oracle = PerturbativeOracle(chain(6))
    for variant, energy, error in (
        ("lambda", found["correlation_energy"], found["standard_error"]),
        ("original", found["levels"][name], found["level_errors"][name]),
    ):
        assert abs(energy - sum(oracle.energies(rank, variant))) < 1e-8 + 4 * error


@pytest.mark.parametrize("route", ["exact", "hybrid"])
def test_past_the_highest_rank_both_corrections_are_zero(route):
    result = solve(chain(2), "ccsdt(q)_l", route=route, target_error=1e-8)
    assert result.total_energy == pytest.approx(chain_fci(2), abs=1e-9)
    assert (
        list(result.levels.values())[-1] == result.levels["CCSDT(Q)"] == result.correlation_energy
    )


def test_lambda_that_does_not_converge_is_named(monkeypatch):
    monkeypatch.setattr(Adjoint, "solve", lambda *_: iter([1.0]))
    with pytest.raises(ConvergenceError, match="CCSDT: the Λ equations did not converge"):
        solve(chain(6), "ccsdt(q)_l")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ccsdt(q)_l", {"stored_rank": 2}, "must be 3, not 2: Λ is that of the stored level"),
        ("ccsdt(q)_l", {"route": "sampled"}, r"cannot give CCSDT\(Q\)_L"),
        ("ccsdt(q)_l", {"density": True}, "has no density"),
        ("ccsdt_l", {}, "unknown method"),
    ],
)
def test_what_cannot_be_is_refused(method, options, message):
    with pytest.raises(InputError, match=message):
        solve(chain(6), method, **options)
