"""The limits that the operating system sets on memory."""

import re
import sys

import pytest

from commands import run
from diagccmc_core import InputError, solve
from diagccmc_core.machine import limits
from diagccmc_core.routes.sampled.propagation import Propagator
from models import chain, write_chain

LIMITED = """
import resource, sys
from diagccmc_core import command
from diagccmc_core.machine import limits
kind, counter = getattr(resource, sys.argv[1]), sys.argv[2]
resource.setrlimit(kind, (int(limits._in_use(counter) + 150e6), resource.getrlimit(kind)[1]))
sys.exit(command.main(sys.argv[3:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(
    ("kind", "counter", "name"),
    [("RLIMIT_AS", "VmSize", "ulimit -v"), ("RLIMIT_DATA", "VmData", "ulimit -d")],
)
def test_ulimit_is_counted_whatever_memory_is_asked(tmp_path, kind, counter, name):
    flags = "run", write_chain(tmp_path, 14), "--method", "cc(7)", "--memory", "1 TB"
    job = run(sys.executable, "-c", LIMITED, kind, counter, *flags, "--max-time", 1)
    assert job.returncode == 2
    assert name in job.stderr
    assert "Traceback" not in job.stderr
    assert int(re.search(r"(\d+) MB is allowed", job.stderr)[1]) < 150


@pytest.mark.parametrize(
    ("group", "mount", "file"),
    [
        ("0::/jobs/ours", "/ {} rw - cgroup2 cgroup2 rw", "jobs/ours/memory.max"),
        ("0::/jobs/ours", "/ {} rw shared:4 - cgroup2 cgroup2 rw", "jobs/memory.max"),
        ("4:memory:/jobs/ours", "/ {} rw - cgroup none rw,memory", "jobs/memory.limit_in_bytes"),
        ("4:cpu,memory:/box", "/box {} rw - cgroup none rw,cpu,memory", "memory.limit_in_bytes"),
    ],
)
def test_a_cgroup_or_its_parent_limits_the_memory(tmp_path, monkeypatch, group, mount, file):
    (tmp_path / "jobs/ours").mkdir(parents=True)
    (tmp_path / "jobs/ours/memory.max").write_text("max\n")
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{group}\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {mount.format(tmp_path)}\n")
    monkeypatch.setattr(limits, "PROCESS", tmp_path)
    with pytest.raises(InputError, match=r"1 MB is allowed.*cgroup"):
        solve(chain(10), "ccsdtq", memory="1 TB", steps=1)


@pytest.mark.parametrize("place", ["__init__", "step"])
def test_a_refused_allocation_is_a_plain_error(monkeypatch, place):
    monkeypatch.setattr(Propagator, place, lambda *_: bytearray(1 << 60))
    with pytest.raises(InputError, match="out of memory"):
        solve(chain(), "ccsdt", route="sampled")
