"""Psi4 in a test process: quiet, with no state carried over and no files left behind."""

import atexit
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psi4

_SCRATCH = Path(tempfile.gettempdir(), f"diagccmc-tests-{os.getuid()}")
_SCRATCH.mkdir(exist_ok=True)
# Psi4 writes timer.dat into the working directory as it exits, which is after this hook.
atexit.register(os.chdir, _SCRATCH)
# These scratch files of a CI job can outlive `clean`, and break the next one.
_CI_UNITS = range(50, 54)


@contextmanager
def clean_psi4() -> Iterator[None]:
    """Start and end with default options and no variables, working in a scratch folder."""
    previous = Path.cwd()
    os.chdir(_SCRATCH)
    try:
        _reset()
        yield
    finally:
        _reset()
        os.chdir(previous)


def _reset() -> None:
    # QCEngine leaves the output closed, which crashes the next job.
    psi4.core.set_output_file(os.devnull, True)
    files = psi4.core.IO.shared_object()
    for unit in _CI_UNITS:
        if not files.open_check(unit):
            files.open(unit, 0)  # anew
        files.close(unit, 0)  # and deleted
    psi4.core.clean()
    psi4.core.clean_options()
    psi4.core.clean_variables()
