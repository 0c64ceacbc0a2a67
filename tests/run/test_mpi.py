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
rank = int(os.environ.get('PMI_RANK') or os.environ.get('OMPI_COMM_WORLD_RANK', 0))
"""
only_mpich = pytest.mark.skipif("MPIEXEC" in os.environ, reason="Open MPI's launcher differs")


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


@only_mpich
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


# A stand-in for an MPI that does not understand the launcher. A real one may abort instead.
ALONE = """
from types import SimpleNamespace
MPI = SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1), get_vendor=lambda: ('Some MPI', ()))
sys.modules['mpi4py'] = SimpleNamespace(MPI=MPI)
sys.modules['mpi4py.run'] = SimpleNamespace(set_abort_status=None)
"""
SIZE = "from diagccmc_core.team import current_team\nsys.stdout.write(f'{current_team().size}\\n')"


def variables(text):
    return os.environ | dict(each.split("=") for each in text.split())


@pytest.mark.parametrize("wrapper", [(), ("sh", "-c", '"$@"; exit $?', "sh")], ids=["bare", "sh"])
def test_the_launcher_of_another_mpi_is_refused(tmp_path, wrapper):
    command = DIAGCCMC, "run", write_chain(tmp_path), "--method", "ccsd"
    job = run(*wrapper, *command, env=variables("OMPI_COMM_WORLD_SIZE=2"))
    assert (job.returncode, job.stdout) == (2, "")
    assert "OMPI_COMM_WORLD_SIZE says that this is one of 2 MPI ranks" in job.stderr
    assert "the launcher belongs to another MPI" in job.stderr


def test_a_slurm_step_that_mpi_does_not_see_is_refused():
    env = variables("PMIX_RANK=0 SLURM_STEP_NUM_TASKS=4")
    job = run(sys.executable, "-c", SCRIPT + ALONE + SIZE, env=env)
    assert "InputError: SLURM_STEP_NUM_TASKS says that this is one of 4" in job.stderr


@pytest.mark.parametrize(
    "text",
    [
        "SLURM_NTASKS=4 SLURM_PROCID=0",
        "SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=4",
        "SLURM_STEP_NUM_TASKS=4 PMIX_RANK=0 OMPI_COMM_WORLD_SIZE=1",
        "OMPI_COMM_WORLD_SIZE=4 PMI_SIZE=1",
        "PMI_SIZE=",
    ],
    ids=["batch script", "step without MPI", "one rank in a step", "nested launchers", "empty"],
)
def test_a_process_that_is_meant_to_be_alone_is_not_refused(text):
    assert output_of(sys.executable, "-c", SCRIPT + ALONE + SIZE, env=variables(text)) == "1\n"


CHILD = f"""
import subprocess
from mpi4py import MPI
subprocess.run(['sh', '-c', '"$@"; exit $?', 'sh', sys.executable, '-c', {SCRIPT + SIZE!r}])
"""


@only_mpich
def test_the_child_of_a_rank_runs_alone():
    assert sorted(output_of(*script(2, CHILD + SIZE)).split()) == ["1", "1", "2", "2"]


@pytest.mark.skipif(sys.platform != "linux", reason="only /proc shows a parent's libraries")
def test_the_child_of_a_rank_of_another_mpi_runs_alone():
    env = variables("OMPI_COMM_WORLD_SIZE=2")
    assert output_of(sys.executable, "-c", SCRIPT + CHILD, env=env) == "1\n"
