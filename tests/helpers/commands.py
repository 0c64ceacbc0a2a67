"""The installed commands, run as a user would."""

import json
import os
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent
DIAGCCMC, PSI4 = BIN / "diagccmc", BIN / "psi4"
MPIEXEC = os.environ.get("MPIEXEC", BIN / "mpiexec")


def start(*words, **settings):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([str(word) for word in words], **pipes | settings)


def finish(job):
    """A job that hangs fails its test."""
    try:
        stdout, stderr = job.communicate(timeout=300)
    finally:
        job.kill()
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)


def run(*words, **settings):
    return finish(start(*words, **settings))


def output_of(*words, **settings):
    job = run(*words, **settings)
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout


def json_of(*words, **settings):
    return json.loads(output_of(*words, **settings))
