"""The option `route`, and what `auto` takes."""

import io
import re

import pytest

from diagccmc_core import InputError, solve
from diagccmc_core.routes.exact.route import ExactRoute
from diagccmc_core.routes.sampled.route import SampledRoute
from diagccmc_core.run import interrupts
from models import chain
from replicas import replicas

SAMPLERS_OPTIONS = {
    "steps": 3,
    "sampler": "proportional",
    "semistochastic": True,
    "granularity": 1e-3,
    "evaluation_granularity": 1e-3,
    "max_contribution": 1.0,
    "time_step": 0.5,
    "preconditioner": "fock",
    "importance": "maximum",
}


@pytest.fixture(autouse=True)
def _one_whole_step(monkeypatch):
    """That is what a tiny `max_time` then means, however slow the machine."""
    monkeypatch.setattr(interrupts, "GRACE_SECONDS", 1000)


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({}, "exact: it takes only seconds"),
        ({"route": "Auto", "steps": "auto"}, "exact: it takes only seconds"),
        ({"ROUTE": " Exact "}, "exact: as the options ask"),
        ({"route": "sampled"}, "sampled: as the options ask"),
    ],
)
def test_the_report_gives_the_route_and_the_reason(options, line):
    report = io.StringIO()
    result = solve(chain(), "ccsdt", output=report, max_time=1e-9, **options)
    assert line in report.getvalue()
    assert result.route == result.to_dict()["route"] == line.split(":")[0]


def test_an_unknown_route_is_refused():
    with pytest.raises(InputError, match=r"route cannot be 'dense'.*exact.*sampled"):
        solve(chain(), "ccsdt", route="dense")


@pytest.mark.parametrize("name", SAMPLERS_OPTIONS)
def test_an_option_of_the_sampler_selects_it_or_conflicts(name):
    options = {name: SAMPLERS_OPTIONS[name], "max_time": 1e-9}
    assert solve(chain(), "ccsdt", **options).route == "sampled"
    with pytest.raises(InputError, match=f"route exact cannot honour the option {name}"):
        solve(chain(), "ccsdt", route="exact", **options)


@pytest.mark.parametrize(("count", "method"), [(16, "ccsdtq"), (16, "ccsdt"), (64, "ccsd")])
def test_separate_fragments_keep_their_linear_cost(count, method):
    result = solve(replicas(chain(), count), method, max_time=1e-9, seed=1)
    assert result.route == "sampled"
    assert 0 < result.n_states < 35 * count


def test_a_tight_target_is_left_to_the_exact_route():
    report = io.StringIO()
    solve(replicas(chain(), 6), "ccsdt", target_error=1e-8, max_time=1e-9, output=report)
    assert "exact: " in report.getvalue()
    assert "in double precision" in report.getvalue()


def test_a_job_that_fits_no_route_is_refused_before_any_work(monkeypatch):
    for route in ExactRoute, SampledRoute:
        monkeypatch.setattr(route, "prepare", None)
    with pytest.raises(InputError, match=r"any route.*exact [\d.]+ GB.*sampled [\d.]+ GB.*Ask for"):
        solve(chain(40), "cc(6)", memory="1 GB")


def test_too_little_memory_is_refused_with_an_amount_that_works():
    with pytest.raises(InputError, match="not enough memory") as caught:
        solve(chain(8), "ccsdtq", route="exact", memory="100 kB")
    enough = re.search(r"Ask for (.*)\.", str(caught.value))[1]
    assert solve(chain(8), "ccsdtq", route="exact", memory=enough).converged
