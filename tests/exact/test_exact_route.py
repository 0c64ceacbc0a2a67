"""The exact route as a run: its result, how it shows itself, and how it ends."""

import io
import math
import pickle
from functools import partial

import numpy as np
import pytest

import diagccmc_core
from diagccmc_core import ConvergenceError, make_hamiltonian
from diagccmc_core.equations import iteration
from diagccmc_core.run import interrupts
from models import chain, chain_fci, chain_integrals
from oracle import Oracle

solve = partial(diagccmc_core.solve, route="exact")


@pytest.fixture(scope="module")
def result():
    return solve(chain(6), "ccsdtq")


@pytest.mark.parametrize("target", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize(("n", "electrons", "method"), [(6, 6, "cc(6)"), (5, 5, "cc(9)")])
def test_the_highest_level_is_fci_to_a_hundredth_of_the_target(n, electrons, method, target):
    hamiltonian = make_hamiltonian(*chain_integrals(n), electrons)
    fci = np.linalg.eigvalsh(Oracle(hamiltonian).matrix)[0]
    assert abs(solve(hamiltonian, method, target_error=target).total_energy - fci) < target / 100


def test_the_fields(result):
    assert (result.route, result.converged, result.standard_error) == ("exact", True, 0)
    assert result.steps == len(result.trace) == result.steps_discarded + 1
    assert result.trace["energy"][-1] == result.correlation_energy
    assert (result.autocorrelation_time, result.attempts_per_unit_time) == (0, 0)
    assert result.states_by_rank == tuple(result.trace["n_states"][-1])
    assert 0 < result.t1_diagnostic < 0.02
    names = "CCSD", "CCSD(T)", "CCSDT", "CCSDT(Q)"
    lower = {name: solve(chain(6), name).correlation_energy for name in names}
    assert result.levels == pytest.approx(lower, abs=1e-6)
    assert result.to_dict()["levels"] == result.levels
    assert "(exact)" in str(result)
    assert "nan" not in str(result) + result._repr_html_()


@pytest.mark.parametrize("electrons", [4, (3, 1)], ids=str)
def test_the_amplitudes_follow_the_samplers_convention(electrons):
    """The repulsion lifts even the top rank well above the noise."""
    hamiltonian = make_hamiltonian(*chain_integrals(4, 2.0), electrons)
    exact = solve(hamiltonian, "ccsdtq")
    options = {"route": "sampled", "evaluation_granularity": 1e-6, "steps": 10, "seed": 1}
    sampled = solve(hamiltonian, "ccsdtq", **options)
    for rank in range(1, hamiltonian.max_rank + 1):
        ours, theirs = (
            {(*i, *a): t for i, a, t in zip(*each.amplitudes(rank), strict=True)}
            for each in (exact, sampled)
        )
        assert len(ours) == len(exact.amplitudes(rank).values)
        assert theirs.keys() <= ours.keys()
        misses = [t - theirs.get(key, 0) for key, t in ours.items()]
        assert np.linalg.norm(misses) < 0.1 * np.linalg.norm(list(ours.values()))
        largest = next(t for name, t in exact.largest_amplitudes if name.count("(") == 2 * rank)
        assert abs(largest) == max(map(abs, ours.values()))
    assert exact.amplitudes(5).holes.shape == (0, 5)


def test_a_result_can_be_sent_between_processes(result):
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    np.testing.assert_equal(copy.amplitudes(4), result.amplitudes(4))


def test_the_plot_shows_the_convergence(result):
    figure = result.plot()
    figure.savefig(io.BytesIO())
    energy, states, change = figure.axes
    assert (energy.lines[0].get_ydata() == result.trace["energy"]).all()
    assert (len(energy.lines), len(states.lines), change.get_yscale()) == (2, 4, "log")
    assert change.lines[0].get_ydata()[-1] < 1e-6


def test_the_progress_bar_has_no_error_bar_to_wait_for(capsys):
    energy = solve(chain(), "ccsdt", progress=True).correlation_energy
    shown = capsys.readouterr().err
    assert f"E(corr) {energy:.6f}, about" in shown
    assert "settling" not in shown


@pytest.mark.parametrize("steps", [0, 1])
def test_max_time_leaves_an_energy_with_no_error_bar(steps, monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 1000 * steps)
    result = solve(chain(), "ccsdtq", max_time=1e-9)
    assert (result.steps, result.converged) == (steps, False)
    assert math.isnan(result.standard_error)
    expected = chain_fci() if steps else result.reference_energy
    assert result.total_energy == pytest.approx(expected, abs=0.01)
    assert "max_time ran out at level 2" in str(result)
    assert not len(result.amplitudes(4).values)
    assert "equilibration" not in str(result.plot().axes[0].get_legend().get_texts())


def test_equations_that_do_not_converge_end_in_an_error(monkeypatch):
    monkeypatch.setattr(iteration, "MOST_ITERATIONS", 1)
    with pytest.raises(ConvergenceError, match="CCSD: the equations did not converge") as caught:
        solve(chain(), "ccsd")
    assert caught.value.steps > 1
