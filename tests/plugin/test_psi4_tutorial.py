"""The tutorial's inputs run as written, and give what it shows."""

import math
import re
from pathlib import Path

import pytest

from commands import PSI4, output_of

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text()
FIRST, REPORT, SECOND, PRINTED = re.findall(r"(?s)```\w*\n(.*?)```", PAGE)
FIGURE = r"(?m)^ *(\S.*?) +(-?\d+\.\d+)(?: \+/- (\S+))?"


def assert_shows(found, shown, rounding):
    """The inputs set no seed, as a user's would not. Each run has its own noise."""
    figures = {label: rest for label, *rest in re.findall(FIGURE, found)}
    rows = re.findall(FIGURE, shown)
    assert len(rows) > 2
    for label, value, error in rows:
        margin = 5 * math.hypot(float(error or 0), float(figures[label][1] or 0))
        assert float(figures[label][0]) == pytest.approx(float(value), abs=margin + rounding), label


def run(text, folder):
    (folder / "n2.dat").write_text(text)
    return output_of(PSI4, "-n", 2, "n2.dat", cwd=folder)


def test_the_first_job(tmp_path):
    run(FIRST, tmp_path)
    report = (tmp_path / "n2.out").read_text()
    assert_shows(report, REPORT, 5e-6)
    assert re.search(r"Converged +yes", report)


def test_the_atomisation_energy(tmp_path):
    assert_shows(run(SECOND, tmp_path), PRINTED, 0.01)
