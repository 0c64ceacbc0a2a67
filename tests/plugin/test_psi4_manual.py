"""Each page of the manual starts with an input, and every whole input runs as written."""

import re
from pathlib import Path

import pytest

import diagccmc
from diagccmc_psi4.request.callers import HAS_PLANS

pytestmark = pytest.mark.skipif(not HAS_PLANS, reason="the manual is for a recent Psi4")
# The tutorial has tests of its own.
PAGES = sorted(x for x in Path(__file__).parents[2].glob("docs/*.md") if x.stem != "tutorial")
# Where an input's comment gives the last number that it prints: that, and its tolerance.
SHOWN = {"# under 1e-6 in size": (0, 1e-6), "# 542.5 eV": (542.5, 0.05)}


def inputs_of(page):
    return re.findall(r"(?s)```python\n(import .*?)```", page.read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_starts_with_its_purpose_and_an_input(page):
    title, purpose, *rest = page.read_text().split("\n## ")[0].split("\n\n")
    assert title.startswith("# ") and purpose[0] not in "#|-"
    assert any(each.startswith("```python\nimport ") for each in rest)


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(x, id=f"{page.stem}-{k}")
        for page in PAGES
        for k, x in enumerate(inputs_of(page))
    ],
)
def test_an_input_runs(psi4, text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    memory = psi4.core.get_memory()
    try:
        with diagccmc.recording() as results:
            exec(text, {name: getattr(psi4, name) for name in dir(psi4) if name[0] != "_"})
    finally:
        psi4.core.set_memory_bytes(memory, True)
        psi4.core.set_num_threads(1, True)
    printed = capsys.readouterr().out
    assert results or printed
    assert all(each.converged or "steps=" in text for each in results)
    for value, tolerance in (x for comment, x in SHOWN.items() if comment in text):
        assert float(printed.split()[-1]) == pytest.approx(value, abs=tolerance)
