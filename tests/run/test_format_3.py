"""Never write the files in tests/data again: they stand for what users have stored."""

import io
import json
import shutil
from pathlib import Path

import pytest

from diagccmc_core import load, solve
from models import chain, chain_fci

SAMPLES = Path(__file__).parents[1] / "data" / "format-3"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.mark.parametrize(
    ("route", "target"), [("exact", 1e-7), ("hybrid", 3e-7), ("sampled", 1e-5)]
)
def test_it_opens_whole_and_goes_on(route, target, tmp_path):
    shutil.copytree(SAMPLES / route, tmp_path, dirs_exist_ok=True)
    saved, expected = load(tmp_path), EXPECTED[route]
    for name in "correlation_energy", "standard_error", "steps":
        assert getattr(saved, name) == pytest.approx(expected[name], rel=1e-10)
    assert dict(saved.largest_amplitudes) == pytest.approx(expected["largest_amplitudes"])
    report = io.StringIO()
    options = {"route": route, "seed": 1, "target_error": target, "checkpoint": tmp_path}
    resumed = solve(chain(), "ccsdtq", output=report, **options)
    assert f"Resuming after step {saved.steps}" in report.getvalue()
    assert resumed.steps > saved.steps
    tolerance = max(4 * resumed.standard_error, target / 100)
    assert resumed.total_energy == pytest.approx(chain_fci(), abs=tolerance)
