"""A small version of benchmarks/calibration.py, and how the calibrations count failed runs."""

from importlib import import_module
from itertools import starmap
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from diagccmc_core import ConvergenceError
from reference_runs import z_scores


@pytest.mark.parametrize(("case", "level", "count"), [("h2o-1.0re", 3, 30), ("h4-square", 4, 6)])
def test_misses_scatter_as_the_error_bars_say(case, level, count):
    z = z_scores(case, level, range(count))
    assert np.isnan(z).sum() == 0
    assert abs(z.mean()) < stats.norm.isf(1e-3) / np.sqrt(count)
    # The error bars lean to the safe side, so the lower limit is the looser one.
    assert stats.chi2.ppf(1e-4, count) / 2 < z @ z < stats.chi2.isf(1e-3, count)


FAILURES = {"unconverged": {"converged": False}, "no bar": {"standard_error": np.nan}}


@pytest.fixture
def calibration(monkeypatch):
    """Loads a calibration whose runs miss by one bar, but for the second seed's, which fails."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2])

    def load(name, failure):
        def solve(*_, seed=None, **__):
            found = {"correlation_energy": (-1) ** seed if seed else 0, "standard_error": 1}
            found |= {"converged": True, "levels": {"CCSD(T)": 9}}
            if seed == 2 and failure:
                if failure == "raises":
                    raise ConvergenceError("no solution", 1)
                found |= FAILURES[failure]
            return SimpleNamespace(**found)

        module = import_module(f"benchmarks.{name}")
        monkeypatch.setattr(module, "solve", solve)
        monkeypatch.setattr(module, "problem_of", lambda case: None)
        monkeypatch.setattr(module, "on_all_cores", starmap, raising=False)
        return module

    return load


@pytest.mark.parametrize("failure", ["raises", *FAILURES])
@pytest.mark.parametrize(("part", "tally"), [("mixed", "15 of 75"), ("metals", "3 of 60")])
def test_a_failed_run_fails_the_hybrid_calibration(calibration, part, tally, failure):
    getattr(calibration("hybrid_calibration", None), part)()
    with pytest.raises(SystemExit, match=f"{tally} runs"):
        getattr(calibration("hybrid_calibration", failure), part)()


@pytest.mark.parametrize("failure", ["raises", "no bar"])
def test_a_failed_run_fails_the_nested_calibration(calibration, failure):
    calibration("nested_calibration", None).scores(["V"])
    with pytest.raises(SystemExit, match="1 of 20 runs"):
        calibration("nested_calibration", failure).scores(["V"])
