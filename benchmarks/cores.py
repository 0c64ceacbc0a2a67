"""Independent runs on all cores, for the benchmarks that measure no speed."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

Value = TypeVar("Value")


def on_all_cores(
    job: Callable[..., Value], arguments: Iterable[tuple[Any, ...]]
) -> Iterator[Value]:
    # Psi4 and OpenMP do not survive a fork.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(job, *zip(*arguments, strict=True))
