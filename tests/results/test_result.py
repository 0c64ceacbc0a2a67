"""What a Result gives, and how a run shows itself."""

import fcntl
import io
import json
import os
import pickle
import pty
import re
import struct
import sys
import termios
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import qcelemental

from commands import DIAGCCMC, finish, run, start
from diagccmc_core import InputError, solve
from diagccmc_core.problem.origin import Origin
from diagccmc_core.results import qcschema
from models import chain, chain_integrals, write_chain

NAME = "<script>alert(1)</script> & $\\x_$"


@pytest.fixture(scope="module")
def result():
    return solve(replace(chain(), origin=Origin(NAME)), "ccsdt", route="sampled", seed=1)


@pytest.mark.parametrize("options", [{}, {"semistochastic": False}, {"sampler": "even"}], ids=str)
def test_the_amplitudes_give_the_next_steps_energy_in_the_usual_formula(options):
    before, after = (solve(chain(), "ccsdt", seed=1, steps=n, **options) for n in (6, 7))
    spatial, spin = np.divmod(np.arange(8), 2)
    same = spin[:, None] == spin
    g = chain_integrals()[1][np.ix_(*[spatial] * 4)] * np.multiply.outer(same, same)
    antisymmetric = g.transpose(0, 2, 1, 3) - g.transpose(0, 2, 3, 1)
    holes, particles, values = before.amplitudes(1)
    t1 = np.zeros((8, 8))
    t1[holes[:, 0], particles[:, 0]] = values
    holes, particles, values = before.amplitudes(2)
    energy = antisymmetric[(*holes.T, *particles.T)] @ values
    energy += np.einsum("ijab,ia,jb", antisymmetric, t1, t1) / 2
    assert energy == pytest.approx(after.trace["projected_energy"][-1], abs=1e-12)
    assert before.amplitudes(5).holes.shape == (0, 5)


def test_the_largest_amplitudes_name_their_orbitals(result):
    doubles = [each for each in result.largest_amplitudes if each[0].count("(") == 4]
    assert doubles[0][0] == "1(a) 1(b) -> 2(a) 2(b)"
    assert doubles[0][1] == result.amplitudes(2).values.min()


def test_a_name_stays_text(result):
    html = result._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;alert(1)&lt;/script&gt; &amp;" in html
    assert f"{result.total_energy:.8f}" in html
    assert NAME in str(result)


def test_the_plot_shows_the_trace_the_cut_and_the_band(result):
    figure = result.plot()
    figure.savefig(io.BytesIO())
    energy, states, blocking = figure.axes
    assert (energy.lines[0].get_ydata() == result.trace["energy"]).all()
    assert energy.lines[2].get_xdata()[0] == result.steps_discarded + 0.5
    assert (len(energy.patches), len(states.lines), len(blocking.containers)) == (1, 3, 1)


@pytest.mark.parametrize(("method", "steps"), [("ccsd", None), ("ccsdt", 1)])
def test_a_run_with_nothing_to_average_can_be_shown(method, steps):
    result = solve(chain(), method, steps=steps)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    assert "nan" not in str(result) + result._repr_html_()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["steps"] == result.steps


def test_units_and_qcschema(result):
    converted = result.in_units("kcal/mol")
    assert converted["standard_error"] == pytest.approx(627.5095 * result.standard_error)
    with pytest.raises(InputError, match="cannot convert"):
        result.in_units("furlong")
    with pytest.raises(InputError, match="needs a molecule"):
        result.to_qcschema()
    models = qcelemental.models.v2 if sys.version_info >= (3, 14) else qcelemental.models
    record = result.to_qcschema(models.Molecule.from_data("Be 0 0 0"))
    assert isinstance(record, models.AtomicResult)
    assert record.return_result == record.properties.return_energy == result.total_energy


@pytest.mark.parametrize("cause", ["molecule", "dictionary", "python"])
def test_qcschema_v2(result, cause, monkeypatch):
    v2 = pytest.importorskip("qcelemental.models.v2")
    molecule = v2.Molecule.from_data("Be 0 0 0")
    if cause == "dictionary":
        molecule = molecule.model_dump()
    elif cause == "python":
        monkeypatch.setattr(qcschema, "sys", SimpleNamespace(version_info=(3, 14)))
        molecule = {"symbols": ["Be"], "geometry": [0, 0, 0]}
    record = v2.AtomicResult.model_validate_json(result.to_qcschema(molecule).model_dump_json())
    assert record.return_result == record.properties.ccsdt_total_energy == result.total_energy
    assert record.input_data.specification.model.method == "diagccmc-ccsdt"
    assert record.extras["diagccmc"]["standard_error"] == result.standard_error


def test_a_result_can_be_sent_between_processes(result):
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_result_pickled_by_the_first_release_opens(result):
    """Protocol 0 spells out the modules, which were then all at the top of the package."""
    pickled = pickle.dumps(result, protocol=0)
    old, moved = re.subn(
        rb"diagccmc_core\.(results|problem|diagrams)\.", b"diagccmc_core.", pickled
    )
    assert moved >= 4
    assert str(pickle.loads(old)) == str(result)


def test_a_result_with_states_and_a_hamiltonian_of_the_third_release_open():
    states = solve(chain(), "eom-ccsd", density=True)
    old = pickle.dumps((chain(), states), protocol=0)
    for present, former in (
        (b"integrals.packed", b"problem.packed"),
        (b"integrals.sparse", b"problem.repulsion"),
        (b"transition_densities", b"_transition_densities"),
    ):
        assert present in old
        old = old.replace(present, former)
    hamiltonian, opened = pickle.loads(old)
    assert str(opened) == str(states) and opened.roots[0].transition_densities.any()
    assert solve(hamiltonian, "ccsd").total_energy == pytest.approx(states.total_energy, abs=1e-8)


def test_the_progress_bar_is_for_terminals_and_not_for_logs(tmp_path):
    command = DIAGCCMC, "run", write_chain(tmp_path), "--method", "ccsdt", "--steps", 100
    assert "left" not in run(*command).stderr
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    job, shown = start(*command, stderr=theirs), b""
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while True:
            shown += terminal.read(4096)
    assert finish(job).returncode == 0
    assert all(word in shown.decode() for word in ("E(corr)", "+/-", "left", "step 100"))
