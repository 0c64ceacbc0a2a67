"""What a job is forecast to cost, the time left while it runs, and the ways out of a refusal."""

import io
import re
from types import SimpleNamespace

import pytest

from commands import DIAGCCMC, json_of, output_of
from diagccmc_core import InputError, forecast, solve
from diagccmc_core.machine.memory import in_units
from diagccmc_core.routes.protocol import Status
from diagccmc_core.run import speed
from models import chain, write_chain


@pytest.mark.parametrize(
    ("method", "options", "ways"),
    [
        ("ccsd", {}, [("exact", 2)]),
        ("ccsdtq", {}, [("exact", 4), ("hybrid", 3), ("sampled", 4)]),
        ("ccsdt(q)", {}, [("exact", 3), ("hybrid", 3), ("hybrid", 2)]),
        ("ccsdt(q)", {"stored_rank": 2}, [("hybrid", 2)]),
        ("ccsdt", {"steps": 2}, [("sampled", 3)]),
        ("ccsdt", {"density": True}, [("exact", 3)]),
        ("eom-ccsdt", {}, [("exact", 3)]),
    ],
)
def test_it_lists_the_open_ways_and_marks_the_one_that_the_run_takes(method, options, ways):
    found, report = forecast(chain(6), method, **options), io.StringIO()
    assert [(x.route, x.stored_rank) for x in found] == ways
    (chosen,) = (x for x in found if x.chosen)
    assert solve(chain(6), method, output=report, max_time=0.1, **options).route == chosen.route
    assert re.search(f"Memory +about {in_units(chosen.bytes)} ", report.getvalue())
    assert re.search(r"Expected time +about \d+ s", report.getvalue()) and chosen.seconds > 0


def test_none_is_chosen_if_none_fits():
    tight, ample = (forecast(chain(10), "ccsdtq", memory=x) for x in (1000, 10**9))
    assert [x.chosen for x in tight] == [False] * 3
    assert tight[0].seconds == pytest.approx(ample[0].seconds, rel=0.3)


def test_more_samples_and_fewer_orbitals_show_in_it():
    def seconds(**options):
        return forecast(chain(10), "ccsdt(q)", stored_rank=3, **options)[0].seconds

    assert seconds(target_error=1e-8) > 3 * seconds(target_error=1e-7) > 3 * seconds()
    whole, kept = (forecast(chain(12), "ccsdtq", occ_tolerance=x)[0].bytes for x in (None, 2e-2))
    assert kept < whole


def test_the_command_prints_a_table_or_json(tmp_path):
    command = DIAGCCMC, "forecast", write_chain(tmp_path, 6), "--method", "ccsdt"
    assert re.match(
        r"route +stored_rank +time +memory +disk\nexact +3 .* chosen\n", output_of(*command)
    )
    first, *others = json_of(*command, "--json")
    assert (
        list(first) == ["route", "stored_rank", "seconds", "bytes", "chosen", "disk"]
        and len(others) == 2
    )


def test_the_time_left_takes_a_stages_own_rate_once_it_has_one(monkeypatch):
    monkeypatch.setattr(speed, "pace", lambda job: 2.0)
    stages, first = {"a": 10.0, "b": 30.0}, Status(9, stage="a")
    route = SimpleNamespace(job=None, schedule=lambda: stages, status=lambda: first)
    left = speed.Countdown(route, 0.0).seconds_left
    assert left(first, 5.0) == 15 + 60
    assert left(first._replace(share_done=0.25), 50.0) == 150 + 60
    assert left(Status(1, stage="b"), 70.0) == 60 and left(Status(0, stage="b"), 71.0) == 0


def test_the_table_names_each_stage_and_repeats_no_row():
    solve(chain(8), "ccsdtq", route="hybrid", seed=1, output=(report := io.StringIO()))
    rows = re.findall(r"(?m)^ +\d+ +(\d +-0\.\d+ .*?) +[\d.]+ +\d+ s  (\S+)$", report.getvalue())
    stages = ["CCSD", "CCSDT", "CCSDT(Q)", "sources", "response", "sampling"]
    assert list(dict.fromkeys(stage for _, stage in rows)) == stages
    assert len(set(rows)) == len(rows)


def test_a_refusal_names_the_other_routes_and_they_fit_what_it_says():
    with pytest.raises(InputError, match="not enough memory") as refusal:
        solve(chain(26), "ccsdtq", route="exact", memory="1 MB")
    (megabytes,) = re.findall(r"On route hybrid it needs about (\d+) MB", str(refusal.value))
    assert forecast(chain(26), "ccsdtq", route="hybrid", memory=f"{megabytes} MB")[0].chosen
