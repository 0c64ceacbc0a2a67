"""Errors as Psi4's users catch them, also from a sub-job, of which QCEngine keeps only text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psi4

from diagccmc_core.errors import ConvergenceError, InputError
from diagccmc_core.machine.memory import plain_memory_errors
from diagccmc_core.team import current_team

from .callers import restore_options_of_callers

_failures: ContextVar[list[BaseException] | None] = ContextVar("failures", default=None)


@contextmanager
def as_psi4_job(name: str) -> Iterator[None]:
    """Raise the errors that Psi4's users catch, and leave the options as they were."""
    try:
        team = current_team()
        if not team.leads:
            psi4.core.be_quiet()
        with team.failing_together(), plain_memory_errors():
            yield
    except BaseException as error:
        restore_options_of_callers()
        failure = error
        if isinstance(error, InputError):
            failure = psi4.ValidationError(f"{name}: {error}")
        elif isinstance(error, ConvergenceError):
            failure = psi4.ConvergenceError(f"{name} ({error})", error.steps)
        if (failures := _failures.get()) is not None:
            failures.append(failure)
        if failure is error:
            raise
        raise failure from None


@contextmanager
def noting_failures() -> Iterator[list[BaseException]]:
    """A list that receives the error of any job in the block."""
    failures: list[BaseException] = []
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


def is_noting_failures() -> bool:
    return _failures.get() is not None
