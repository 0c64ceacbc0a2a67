"""What the run does for any route, shown on one that shares nothing with the real ones."""

import io
import math
import signal

import numpy as np
import pytest

from diagccmc_core import InputError, load, solve
from diagccmc_core.diagrams.amplitudes import Amplitudes
from diagccmc_core.machine.ledger import Ledger
from diagccmc_core.results.cluster import Cluster
from diagccmc_core.routes.protocol import Column, Conclusion, Status
from diagccmc_core.routes.saved import Part
from diagccmc_core.run import solver
from diagccmc_core.run.checkpoint import restoring
from diagccmc_core.statistics.trace import Measurement, Trace
from models import chain

TERMS = 6


class Halving:
    """Sums -1/2 - 1/4 - ..."""

    columns = (Column("Term", 8, ".4f"),)
    interrupted_at = None

    def __init__(self, job):
        self.job = job.with_options(route="exact")
        self.trace, self.terms = Trace.empty(job.level), []

    def ledger(self, is_lean=False):
        (ledger := Ledger()).add("the terms", 2e6)
        ledger.add("the sum", 1e6 * (not is_lean), "summing")
        return ledger

    def schedule(self):
        return {"": 1.0}

    def describe(self):
        return [("Series", "geometric")]

    def prepare(self, watch):
        pass

    def step(self, watch):
        if len(self.trace) == self.interrupted_at:
            signal.raise_signal(signal.SIGINT)
        watch()
        self.terms.append(-(0.5 ** (len(self.terms) + 1)))
        energy = sum(self.terms)
        self.trace.append(Measurement(energy, energy, math.nan, 0, 0, 0, 0))

    def release(self):
        pass

    def status(self):
        return Status(TERMS - len(self.terms), sum(self.terms), row=self.terms[-1:])

    def save(self):
        return Part((), {}, (("terms", np.array([term])) for term in self.terms))

    def restore(self, saved):
        self.terms = [term for (rows,) in saved.pieces("terms") for term in rows]

    def conclude(self):
        cluster = Cluster.of_sequence(self.job.hamiltonian, [Amplitudes.reference(1)], [], False)
        return Conclusion(sum(self.terms), 0.0, len(self.terms) == TERMS, 0, (), (), cluster)


@pytest.fixture(autouse=True)
def chosen(monkeypatch):
    monkeypatch.setattr(solver, "choose_route", Halving)
    monkeypatch.setattr(restoring, "make_route", Halving)


def test_it_is_reported(capsys):
    report = io.StringIO()
    assert solve(chain(), "ccsdt", output=report, progress=True).correlation_energy == -63 / 64
    for words in "geometric", "about 3 MB", "Term", "-0.1250":
        assert report.getvalue().count(words) == 1
    assert "E(corr) -0.984375" in capsys.readouterr().err


def test_it_is_timed_interrupted_saved_and_resumed(tmp_path, monkeypatch):
    assert solve(chain(), "ccsdt", max_time=1e-9, checkpoint=tmp_path).steps == 1
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Halving, "interrupted_at", 3)
        solve(chain(), "ccsdt", checkpoint=tmp_path)
    assert load(tmp_path).correlation_energy == -7 / 8
    assert solve(chain(), "ccsdt", checkpoint=tmp_path).correlation_energy == -63 / 64


def test_its_memory_is_checked():
    with pytest.raises(
        InputError, match="needs about 3 MB in each process, 2 MB of that for the terms"
    ):
        solve(chain(), "ccsdt", memory="1 MB")
