"""Saving and resuming."""

import errno
import io
import json
import resource
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.linalg import block_diag

from commands import DIAGCCMC, finish, json_of, run, start
from diagccmc_core import InputError, load, make_hamiltonian, solve
from diagccmc_core.run.checkpoint import files
from kills import kill_at_random, saved_steps, slowed, stop_after_a_save
from models import chain, chain_fci, chain_integrals, rotated, write_chain

FIRST_FORMAT = Path(__file__).parents[1] / "data" / "format-1"


def assert_identical(found, expected):
    assert found.to_dict() == expected.to_dict()
    assert found.trace.tobytes() == expected.trace.tobytes()
    for rank in 1, 2, 3:
        np.testing.assert_array_equal(
            found.amplitudes(rank).values, expected.amplitudes(rank).values
        )


def only_file(folder):
    (path,) = folder.glob("*.h5")
    return path


@pytest.mark.parametrize(
    "options",
    [{}, {"threads": 2}, {"semistochastic": False}, {"sampler": "even", "preconditioner": "fock"}],
    ids=str,
)
@pytest.mark.parametrize("electrons", [6, 5])
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, electrons, options):
    hamiltonian = make_hamiltonian(*chain_integrals(6), electrons)
    options = options | {"evaluation_granularity": 1e-3}
    seed = solve(hamiltonian, "ccsdt", steps=3, checkpoint=tmp_path, **options).seed
    for steps in 24, 40, 40:
        resumed = solve(hamiltonian, "ccsdt", steps=steps, checkpoint=tmp_path, **options)
    assert_identical(resumed, solve(hamiltonian, "ccsdt", steps=40, seed=seed, **options))
    assert_identical(load(tmp_path), resumed)


def test_stopping_after_every_step_changes_no_decision(tmp_path):
    options = {"route": "sampled", "seed": 1, "target_error": 5e-3}
    unbroken = solve(chain(repulsion=4.0), "ccsdtq", **options)
    assert unbroken.notes
    options |= {"checkpoint": tmp_path}
    for _ in range(unbroken.steps + 1):
        resumed = solve(chain(repulsion=4.0), "ccsdtq", max_time=1e-9, **options)
    assert resumed.converged and "not known whether" in resumed.notes[-1]  # that check takes time
    assert_identical(solve(chain(repulsion=4.0), "ccsdtq", **options), unbroken)


def test_a_tighter_target_goes_on_with_other_threads_and_other_orbitals(tmp_path):
    first = solve(chain(), "ccsdtq", route="sampled", seed=1, checkpoint=tmp_path)
    turn = block_diag([[0.6, 0.8], [-0.8, 0.6]], [[0, 1], [1, 0]])
    turned = make_hamiltonian(*rotated(*chain_integrals(), turn), 4, 0.5)
    assert_identical(solve(turned, "ccsdtq", checkpoint=tmp_path), first)
    target = first.standard_error / 2
    tighter = solve(turned, "ccsdtq", target_error=target, threads=2, checkpoint=tmp_path)
    assert tighter.trace[: first.steps].tobytes() == first.trace.tobytes()
    assert abs(tighter.total_energy - chain_fci()) < 4 * tighter.standard_error <= 4 * target


def test_each_problem_has_its_own_file(tmp_path):
    one_body, two_body = chain_integrals()
    changed = two_body.copy()
    changed[3, 3, 3, 3] += 1e-3  # neither the reference energy nor the Fock matrix sees this
    jobs = [
        (chain(), "ccsdt", {"seed": 1}),
        (chain(), "ccsdt", {"seed": 2}),
        (chain(), "ccsdt", {"seed": 1, "time_step": 0.5}),
        (chain(), "ccsdtq", {"seed": 1}),
        (chain(), "ccsd", {"seed": 1}),
        (make_hamiltonian(one_body, changed, 4, 0.5), "ccsdt", {"seed": 1}),
    ]
    for steps in 3, 6:
        for hamiltonian, method, options in jobs:
            saved = solve(hamiltonian, method, steps=steps, checkpoint=tmp_path, **options)
            assert_identical(saved, solve(hamiltonian, method, steps=steps, **options))
    assert len(list(tmp_path.glob("*.h5"))) == len(jobs)


def test_damage_is_found_and_never_overwritten(tmp_path):
    expected = solve(chain(), "ccsdt", seed=1, steps=5, checkpoint=tmp_path)
    path = only_file(tmp_path)
    whole, refusals = path.read_bytes(), 0
    flips = [whole[:k] + bytes([whole[k] ^ 16]) + whole[k + 1 :] for k in range(0, len(whole), 173)]
    for damaged in [b"", whole[: len(whole) // 2], whole[:-1], *flips]:
        path.write_bytes(damaged)
        try:
            found = solve(chain(), "ccsdt", seed=1, steps=5, checkpoint=tmp_path)
        except InputError as error:
            refusals += 1
            assert f"{path} is damaged" in str(error)
        else:  # the byte was padding
            assert len(damaged) == len(whole)
            assert_identical(found, expected)
        assert path.read_bytes() == damaged
    assert refusals > len(flips) / 2


def test_a_newer_format_is_refused_and_kept(tmp_path):
    solve(chain(), "ccsdt", steps=2, checkpoint=tmp_path)
    with h5py.File(only_file(tmp_path), "r+") as file:
        file.attrs["version"] = 99
    newer = only_file(tmp_path).read_bytes()
    with pytest.raises(InputError, match="format 99, from a newer diagccmc"):
        solve(chain(), "ccsdt", steps=4, checkpoint=tmp_path)
    assert only_file(tmp_path).read_bytes() == newer


def test_the_first_format_opens_whole_and_resumes(tmp_path):
    """Never write these files again: they stand for what users have stored."""
    shutil.copytree(FIRST_FORMAT, tmp_path, dirs_exist_ok=True)
    kept = json.loads((tmp_path / "expected.json").read_text())
    saved = load(tmp_path)
    assert saved.trace["energy"].tolist() == kept["energies"]
    assert (saved.seed, saved.reference_energy) == pytest.approx((1, kept["reference_energy"]))
    for rank, norm in enumerate(kept["norms"], start=1):
        assert np.linalg.norm(saved.amplitudes(rank).values) == pytest.approx(norm)
    resumed = solve(chain(), "ccsdtq", target_error=1e-5, checkpoint=tmp_path)
    assert resumed.trace["energy"][: saved.steps].tolist() == kept["energies"]
    assert abs(resumed.total_energy - chain_fci()) < 4 * resumed.standard_error


def test_a_full_disk_leaves_the_last_save_and_the_result(tmp_path):
    command = DIAGCCMC, "run", write_chain(tmp_path), "--method", "ccsdt", "--seed", 1, "--json"
    json_of(*command, "--steps", 3, "--checkpoint", tmp_path)
    good = only_file(tmp_path).read_bytes()
    for room in 100, len(good) // 2:

        def fill(room=room):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

        job = run(*command, "--steps", 9, "--checkpoint", tmp_path, preexec_fn=fill)
        assert "Could not save" in job.stderr
        assert (job.returncode, json.loads(job.stdout)["steps"]) == (0, 9)
        assert only_file(tmp_path).read_bytes() == good
        assert not list(tmp_path.glob(".*.partial"))


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(files.fcntl, "flock", unsupported)
    solve(chain(), "ccsdt", steps=2, checkpoint=tmp_path)
    report = io.StringIO()
    solve(chain(), "ccsdt", steps=4, checkpoint=tmp_path, output=report)
    assert "Resuming after step 2" in report.getvalue()


@pytest.fixture(scope="module")
def long_job(tmp_path_factory):
    path = write_chain(tmp_path_factory.mktemp("job"), 6)
    command = DIAGCCMC, "run", path, "--method", "ccsdt", "--seed", 1, "--steps", 600, "--json"
    return command, json_of(*command)


def test_sigkill_at_random_moments(tmp_path, long_job):
    command, unbroken = (*long_job[0], "--checkpoint", tmp_path), long_job[1]
    assert kill_at_random(slowed(command), tmp_path, np.random.default_rng(1), 3)
    assert json_of(*command) == unbroken
    assert not list(tmp_path.glob(".*.partial"))


def test_sigterm_and_ctrl_c_save_first(tmp_path, long_job):
    command, unbroken = (*long_job[0], "--checkpoint", tmp_path), long_job[1]
    for number, code in (signal.SIGTERM, -signal.SIGTERM), (signal.SIGINT, 130):
        job = stop_after_a_save(slowed(command), tmp_path, number, 0.1)
        assert job.returncode == code
        assert f"Stopped by {number.name}. Step {saved_steps(tmp_path)} is saved" in job.stderr
    assert json_of(*command) == unbroken


def test_two_jobs_on_one_folder(tmp_path, long_job):
    command, unbroken = long_job
    for job in [start(*command, "--checkpoint", tmp_path) for _ in range(2)]:
        assert json.loads(finish(job).stdout) == unbroken
    assert [load(path).to_dict() for path in tmp_path.glob("*.h5")] == [unbroken] * 2
