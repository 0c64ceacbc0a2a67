"""Several ranks on one run."""

import os
import signal
import sys
from pathlib import Path

import pytest

from commands import DIAGCCMC, MPIEXEC, json_of, output_of, run
from diagccmc_core import load
from kills import saved_steps, stop_after_a_save
from models import chain_fci, write_chain

SCRIPT = f"""
import os, sys
sys.path.insert(0, {str(Path(__file__).parents[1] / "helpers")!r})
import diagccmc_core
from diagccmc_core import solve
from models import chain
rank = int(os.environ.get('PMI_RANK', 0))
"""


@pytest.fixture
def on_ranks(tmp_path):
    path = write_chain(tmp_path)
    flags = "--method", "ccsdtq", "--route", "sampled", "--seed", 1, "--json"
    return lambda count, *more: (MPIEXEC, "-n", count, DIAGCCMC, "run", path, *flags, *more)


def script(count, lines):
    return MPIEXEC, "-n", count, sys.executable, "-c", SCRIPT + lines


def assert_right(found):
    assert found["converged"]
    assert abs(found["total_energy"] - chain_fci()) < 4 * found["standard_error"]


@pytest.mark.parametrize(
    ("count", "flags"),
    [
        (1, ""),
        (2, "--threads 2"),
        (4, ""),
        (2, "--semistochastic false"),
        (2, "--sampler even --preconditioner fock --target-error 5e-4"),
    ],
)
def test_ranks_agree_with_the_exact_energy(on_ranks, count, flags):
    assert_right(json_of(*on_ranks(count, *flags.split())))


def test_each_rank_holds_its_share_and_the_file_holds_all(tmp_path):
    lines = f"result = solve(chain(10), 'ccsdtq', steps=5, seed=1, checkpoint={str(tmp_path)!r})\n"
    lines += "sys.stdout.write(f'{len(result.amplitudes(4).values)}\\n')"
    shares = [int(word) for word in output_of(*script(2, lines)).split()]
    assert sum(shares) == len(load(tmp_path).amplitudes(4).values) > 1000
    assert abs(shares[0] / sum(shares) - 0.5) < 0.1


def test_a_rank_that_owns_no_singles_reports_the_same_amplitudes():
    lines = "result = solve(chain(), 'ccsdtq', steps=3, seed=1)\n"
    lines += "sys.stdout.write(f'{result.t1_diagnostic}\\n')"
    assert len(set(output_of(*script(3, lines)).split())) == 1


def test_a_run_resumes_exactly_on_as_many_ranks_and_rightly_on_others(on_ranks, tmp_path):
    saving = "--checkpoint", tmp_path
    json_of(*on_ranks(2, "--steps", 5, *saving))
    assert json_of(*on_ranks(2, "--steps", 10, *saving)) == json_of(*on_ranks(2, "--steps", 10))
    json_of(*on_ranks(1, "--steps", 15, *saving))
    assert_right(json_of(*on_ranks(3, *saving)))
    assert len(list(tmp_path.glob("*.h5"))) == 1


def test_no_message_exceeds_the_largest_count():
    lines = """
import numpy as np
from diagccmc_core import team
ours = team.current_team()
expected = solve(chain(), 'ccsdt', seed=1, steps=5).total_energy

class Narrow:
    def __init__(self, world):
        self.world = world
    def __getattr__(self, name):
        def call(*arguments):
            buffers = [each[0] if isinstance(each, list) else each for each in arguments]
            assert max(getattr(each, 'size', 0) for each in buffers) <= 5, name
            return getattr(self.world, name)(*arguments)
        return call

team.MAX_COUNT, ours._world = 5, Narrow(ours._world)
table = np.arange(36).reshape(3, 12).T
assert (ours.sum(table * rank) == 3 * table).all()
assert (ours.maximum(table * rank) == 2 * table).all()
assert (ours.gather(np.split(table, [7, 7])[rank]) == table).all()
received = ours.exchange(table + 100 * rank, [7, 0, 5])
share = np.split(table, [7, 7])[rank]
assert np.array_equal(received, np.vstack([share + 100 * sender for sender in range(3)]))
assert abs(solve(chain(), 'ccsdt', seed=1, steps=5).total_energy - expected) < 1e-12
"""
    output_of(*script(3, lines))


def test_sigterm_saves_the_whole_run(on_ranks, tmp_path):
    command = on_ranks(2, "--steps", 10**6, "--checkpoint", tmp_path)
    job = stop_after_a_save(command, tmp_path, signal.SIGTERM, 0.1)
    assert f"Stopped by SIGTERM. Step {saved_steps(tmp_path)} is saved" in job.stderr


def test_bad_input_is_reported_once(on_ranks):
    job = run(*on_ranks(2, "--frozen-core", 7))
    assert (job.returncode, job.stderr.count("frozen_core cannot be")) == (2, 1)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("solve(chain(4, 1.0 + rank), 'ccsdt')", "different problems"),
        ("solve(chain(), 'ccsdt', steps=1 - 2 * rank)", "steps cannot be"),
        (
            "if rank: diagccmc_core.routes.sampled.route.SampledRoute.step = None\n"
            "solve(chain(), 'ccsdt', route='sampled')",
            "rank 1: 'NoneType' object is not callable",
        ),
    ],
    ids=["other problem", "bad option", "failure in a step"],
)
def test_an_error_on_one_rank_ends_them_all(lines, message):
    job = run(*script(2, lines))
    assert job.returncode != 0
    assert message in job.stderr


def test_without_mpi4py_only_mpi_jobs_fail():
    lines = SCRIPT + "sys.modules['mpi4py'] = None\nprint(solve(chain(), 'ccsd').converged)"
    assert output_of(sys.executable, "-c", lines) == "True\n"
    job = run(sys.executable, "-c", lines, env=os.environ | {"PMI_SIZE": "2"})
    assert "pip install mpi4py" in job.stderr
