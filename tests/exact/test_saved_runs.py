"""Checkpoints of the exact route."""

import io
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest

from commands import DIAGCCMC, json_of
from diagccmc_core import load, make_hamiltonian, solve
from diagccmc_core.equations import evaluator
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.run import interrupts
from diagccmc_core.tensors.tensors import Tensors
from kills import slowed, stop_after_a_save
from models import chain, chain_fci, chain_integrals, rotated, write_chain

DATA = Path(__file__).parents[1] / "data"


def saved_precision(folder):
    (path,) = folder.glob("*.h5")
    with h5py.File(path) as file:
        return file["dense/amplitudes"].dtype


def symmetric_chain(electrons):
    """Its orbitals alternate in parity, so that irreps take part in the order of the elements."""
    sites = np.arange(1, 7)
    orbitals = np.sqrt(2 / 7) * np.sin(np.pi / 7 * np.outer(sites, sites))
    core = np.diag(-2 * np.cos(np.pi / 7 * sites))
    g = np.einsum("kp,kq,kr,ks->pqrs", *[orbitals] * 4)
    return make_hamiltonian(core, g * (abs(g) > 1e-12), electrons, irreps=np.arange(6) % 2)


def test_a_finished_run_is_not_solved_again(tmp_path, monkeypatch):
    whole = solve(chain(), "ccsdt", checkpoint=tmp_path)
    monkeypatch.setattr(Sweep, "__call__", None)
    report = io.StringIO()
    assert str(solve(chain(), "ccsdt", checkpoint=tmp_path, output=report)) == str(whole)
    assert f"Resuming after step {whole.steps}" in report.getvalue()
    assert str(load(tmp_path)) == str(whole)


def test_a_run_that_is_stopped_after_every_step_gets_there(tmp_path, monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 1000)
    for steps in range(1, 100):
        result = solve(chain(), "ccsdtq", max_time=1e-9, checkpoint=tmp_path)
        assert result.steps == steps
        if result.converged:
            break
    assert result.total_energy == pytest.approx(chain_fci(), abs=1e-6)


def test_a_tighter_target_goes_on_in_double_precision_after_a_new_scf(tmp_path):
    first = solve(chain(), "ccsdtq", checkpoint=tmp_path)
    assert saved_precision(tmp_path) == np.float32
    flipped = make_hamiltonian(*rotated(*chain_integrals(), np.diag([1, -1, -1, 1])), 4, 0.5)
    tighter = solve(flipped, "ccsdtq", target_error=1e-9, checkpoint=tmp_path)
    assert saved_precision(tmp_path) == np.float64
    assert tighter.trace[: first.steps].tobytes() == first.trace.tobytes()
    assert abs(tighter.trace["energy"][first.steps :] - first.correlation_energy).max() < 2e-6
    assert tighter.total_energy == pytest.approx(chain_fci(), abs=1e-11)


def test_each_route_keeps_its_own_file(tmp_path):
    for route in "sampled", "exact", "sampled":
        assert solve(chain(), "ccsdt", route=route, checkpoint=tmp_path).route == route
    assert sorted(load(path).route for path in tmp_path.glob("*.h5")) == ["exact", "sampled"]


def test_ctrl_c_within_an_iteration_saves_the_one_before(tmp_path, monkeypatch):
    for name in "LEAST_SHARED_WORK", "WORK_BETWEEN_WATCHES":  # or only each residual is watched
        monkeypatch.setattr(evaluator, name, 0)
    contract, calls = Tensors.contract_all, []

    def interrupted(*arguments, **named):
        calls.append(contract(*arguments, **named))
        if len(calls) == 400:
            signal.raise_signal(signal.SIGINT)

    unbroken = solve(chain(), "ccsdtq")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tensors, "contract_all", interrupted)
        solve(chain(), "ccsdtq", checkpoint=tmp_path)
    saved = load(tmp_path)
    assert (len(calls), saved.converged) == (400, False)
    assert saved.trace.tobytes() == unbroken.trace[: saved.steps].tobytes()
    resumed = solve(chain(), "ccsdtq", checkpoint=tmp_path)
    assert resumed.total_energy == pytest.approx(chain_fci(), abs=1e-6)


def test_sigkill(tmp_path):
    flags = "--method", "ccsdtq", "--route", "exact", "--checkpoint", tmp_path, "--json"
    command = DIAGCCMC, "run", write_chain(tmp_path, 8), *flags
    job = stop_after_a_save(slowed(command), tmp_path, signal.SIGKILL)
    saved, resumed = load(tmp_path), json_of(*command)
    assert (job.returncode, saved.converged) == (-signal.SIGKILL, False)
    assert load(tmp_path).trace[: saved.steps].tobytes() == saved.trace.tobytes()
    unbroken = solve(chain(8), "ccsdtq", route="exact")
    assert resumed["total_energy"] == pytest.approx(unbroken.total_energy, abs=1e-6)


def test_converged_ccsd_in_the_first_format_opens_and_goes_on(tmp_path):
    """Never write the files in tests/data again: they stand for what users have stored."""
    shutil.copytree(DATA / "format-1-ccsd", tmp_path, dirs_exist_ok=True)
    saved, fresh = load(tmp_path), solve(chain(), "ccsd", target_error=1e-10)
    assert (saved.correlation_energy, saved.converged) == (-0.10202930562054909, True)
    assert dict(saved.largest_amplitudes) == pytest.approx(dict(fresh.largest_amplitudes), abs=1e-8)
    assert str(solve(chain(), "ccsd", checkpoint=tmp_path)) == str(saved)
    tighter = solve(chain(), "ccsd", target_error=1e-10, checkpoint=tmp_path)
    assert tighter.trace["energy"][saved.steps] == pytest.approx(fresh.correlation_energy, abs=1e-9)
    assert tighter.correlation_energy == pytest.approx(fresh.correlation_energy, abs=2e-12)


@pytest.mark.parametrize("electrons", [6, 5])
def test_the_second_format_opens_with_every_element_in_place_and_goes_on(tmp_path, electrons):
    hamiltonian = symmetric_chain(electrons)
    shutil.copytree(DATA / "format-2" / f"{electrons}-electrons", tmp_path, dirs_exist_ok=True)
    saved, fresh = load(tmp_path), solve(hamiltonian, "ccsdtq", target_error=1e-8)
    assert (saved.route, saved.converged, list(saved.levels)) == ("exact", True, ["CCSD", "CCSDT"])
    for rank in 1, 2, 3, 4:
        ours, expected = saved.amplitudes(rank).values, fresh.amplitudes(rank).values
        assert abs(ours - expected).max() < 0.02 * abs(expected).max()
    resumed = solve(hamiltonian, "ccsdtq", target_error=1e-8, checkpoint=tmp_path)
    assert resumed.trace[: saved.steps].tobytes() == saved.trace.tobytes()
    assert resumed.total_energy == pytest.approx(fresh.total_energy, abs=2e-10)
