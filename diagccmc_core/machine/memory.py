"""The memory that a process is allowed, and plain words for when it falls short."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError
from .limits import machine_memory, tightest_limit


class OutOfMemory(InputError):
    """The last state is still whole, and can be saved."""


class TooLarge(InputError):
    """By its forecast."""


def in_units(size: float) -> str:
    """Rounded up, as a user would type it."""
    if size < 1e9:
        return f"{math.ceil(size / 1e6)} MB"
    return f"{math.ceil(size / 1e8) / 10:.6g} GB"


def allowed_memory(asked: float | None) -> int:
    """Asking for more than the operating system grants does not raise its limit."""
    return int(min(asked or machine_memory(), tightest_limit()[0]))


def ask_for(size: float) -> str:
    room, limit = tightest_limit()
    short = f", and raise the process's limit: {limit} leaves it {in_units(room)}"
    return f"Ask for {in_units(size)}{short if room < size else ''}."


def require(need: float, allowed: float | None, ask: float, purpose: str) -> None:
    if need > (allowed := allowed_memory(allowed)):
        raise TooLarge(
            f"not enough memory for {purpose}: {in_units(allowed)} is allowed. {ask_for(ask)}"
        )


def give_back_freed() -> None:
    """glibc keeps freed blocks for reuse, but takes new pages for a large array."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def refused_allocation() -> OutOfMemory:
    room, limit = tightest_limit()
    remedy = f"Raise the limit of {limit}" if room < machine_memory() else "Free some memory"
    return OutOfMemory(
        f"out of memory: the system refused an allocation. {remedy}, or use fewer orbitals."
    )


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise refused_allocation() from None
