"""No ending gives a diverged number, and every phase can be ended."""

import math
import signal
import time

import numpy as np
import pytest

from commands import DIAGCCMC, finish, start
from diagccmc_core import ConvergenceError, load, make_hamiltonian, solve
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.run import interrupts
from models import chain, chain_integrals, hubbard, rotated, write_chain
from oracle import Oracle


def excited_chain(n, order):
    return make_hamiltonian(*rotated(*chain_integrals(n), np.eye(n)[:, order]), n)


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 0)


def test_ccsd_keeps_to_the_state_of_an_excited_reference():
    hamiltonian = excited_chain(2, [1, 0])
    highest = np.linalg.eigvalsh(Oracle(hamiltonian).matrix)[-1]
    assert solve(hamiltonian, "ccsd").total_energy == pytest.approx(highest, abs=1e-8)


@pytest.mark.parametrize("repulsion", [2.0, 8.0, 9.0, 12.0])
def test_the_sites_of_a_lattice_lead_to_the_lowest_state(repulsion):
    result = solve(make_hamiltonian(*hubbard(2, repulsion), 2), "ccsd")
    assert result.total_energy == pytest.approx(repulsion / 2 - math.hypot(repulsion / 2, 2))


@pytest.mark.parametrize("semistochastic", [True, False])
def test_sampling_says_that_it_cannot_hold_an_excited_reference(semistochastic):
    with pytest.raises(ConvergenceError, match="reference is excited"):
        solve(excited_chain(4, [2, 3, 0, 1]), "ccsdt", seed=1, semistochastic=semistochastic)


def test_no_ending_reports_the_energy_of_an_excited_state_that_is_being_left(tmp_path):
    hamiltonian, energies = excited_chain(4, [0, 2, 1, 3]), []
    options = {"route": "sampled", "seed": 1, "max_time": 1e-9, "checkpoint": tmp_path}
    with pytest.raises(ConvergenceError, match="reference is excited"):
        for _ in range(30):
            result = solve(hamiltonian, "ccsdt", **options)
            energies.append(result.correlation_energy)
    assert np.ptp(energies) < abs(energies[0])


def test_a_run_that_was_saved_while_it_left_an_excited_state_gives_no_energy(tmp_path):
    """With short steps, some lie between the first sign of divergence and the amplitudes' limit."""
    options = {"time_step": 0.3, "seed": 1, "max_time": 1e-9, "checkpoint": tmp_path}
    with pytest.raises(ConvergenceError, match=r"was diverging.*reference is excited"):
        for _ in range(30):
            solve(excited_chain(4, [0, 2, 1, 3]), "ccsdt", **options)
    with pytest.raises(ConvergenceError, match="was diverging"):
        load(tmp_path)


def test_a_run_that_stops_while_it_diverges_gives_its_first_energy(tmp_path):
    options = {"seed": 1, "max_time": 1e-9, "checkpoint": tmp_path, "target_error": 5e-3}
    for _ in range(100):
        result = solve(chain(repulsion=5.0), "ccsdtq", route="sampled", **options)
        if "starts again" in result.notes[0]:
            break
    assert "were diverging" in result.notes[1]
    assert result.correlation_energy == result.trace["energy"][0]
    assert load(tmp_path).correlation_energy == result.correlation_energy


def test_steps_that_swing_ever_wider_are_not_averaged():
    result = solve(chain(), "ccsdt", seed=1, steps=3, time_step=6, semistochastic=False)
    assert "were diverging" in result.notes[0]
    assert result.correlation_energy == result.trace["energy"][0]


@pytest.mark.parametrize("method", ["ccsd", "ccsdt"])
def test_max_time_ends_ccsd_with_its_best_energy(method, no_grace, monkeypatch):
    exact, evaluate = solve(chain(repulsion=4.0), "ccsd"), Sweep.__call__

    def slowly(*arguments, **named):
        interrupts.Clock.seconds += 0.1
        return evaluate(*arguments, **named)

    monkeypatch.setattr(interrupts.Clock, "seconds", 0.0)  # only the sweeps move it
    monkeypatch.setattr(Sweep, "__call__", slowly)
    result = solve(chain(repulsion=4.0), method, max_time=0.4, seed=1, route="sampled")
    assert not result.converged
    assert math.isnan(result.standard_error)
    assert result.steps <= (5 if method == "ccsd" else 0)
    assert result.correlation_energy == pytest.approx(exact.correlation_energy, rel=0.5)
    assert "max_time ran out" in str(result)
    assert result.plot().axes


def test_max_time_ends_a_step_that_would_take_hours(no_grace):
    began = time.monotonic()
    result = solve(chain(), "ccsdt", max_time=0.3, evaluation_granularity=1e-13, sampler="even")
    assert time.monotonic() - began < 20
    assert (result.steps, result.converged) == (0, False)
    assert -0.2 < result.correlation_energy < 0


def test_ctrl_c_ends_a_step_that_would_take_hours(tmp_path):
    flags = "--method", "ccsdt", "--sampler", "even", "--evaluation-granularity", 1e-13
    job = start(DIAGCCMC, "run", write_chain(tmp_path), *flags, "--checkpoint", tmp_path)
    next(line for line in job.stdout if "Attempts" in line)
    job.send_signal(signal.SIGINT)
    assert finish(job).returncode == 130
