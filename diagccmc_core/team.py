"""The processes that share one run: one alone, or the ranks of an MPI job."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

Value = TypeVar("Value")
# Set by the launchers of MPICH and Intel MPI, Open MPI, MVAPICH and PMIx.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


class Team:
    """A single process. Every method is collective: all members must call it, in the same order."""

    index = 0
    size = 1
    bytes_sent = 0

    @property
    def leads(self) -> bool:
        return self.index == 0

    def sum(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values)

    def maximum(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values)

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Everyone's rows, in order, for everyone."""
        return rows

    def exchange(self, rows: np.ndarray, counts: list[int]) -> np.ndarray:
        """Send counts[k] of the rows to member k, and return those sent here."""
        return rows

    def broadcast(self, value: Value, sender: int = 0) -> Value:
        return value

    @contextmanager
    def failing_together(self, shared: tuple[type[BaseException], ...]) -> Iterator[None]:
        """An error that one member alone may meet ends them all. `shared` ones reach everyone."""
        yield


class MPITeam(Team):
    def __init__(self, mpi: Any) -> None:
        self._mpi, self._world = mpi, mpi.COMM_WORLD
        self.index, self.size = self._world.rank, self._world.size

    def sum(self, values: ArrayLike) -> np.ndarray:
        # Every member must get the same bits, or they might decide differently.
        total = np.array(values, dtype=float)
        self._world.Reduce(total.copy(), total, self._mpi.SUM)
        self._world.Bcast(total)
        self.bytes_sent += total.nbytes
        return total

    def maximum(self, values: ArrayLike) -> np.ndarray:
        largest = np.array(values, dtype=float)
        self._world.Allreduce(self._mpi.IN_PLACE, largest, self._mpi.MAX)
        return largest

    def gather(self, rows: np.ndarray) -> np.ndarray:
        counts = np.empty(self.size, dtype=np.int64)
        self._world.Allgather(np.array([len(rows)], dtype=np.int64), counts)
        gathered = np.empty((counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._world.Allgatherv(np.ascontiguousarray(rows), [gathered, counts * _row_length(rows)])
        self.bytes_sent += rows.nbytes * (self.size - 1)
        return gathered

    def exchange(self, rows: np.ndarray, counts: list[int]) -> np.ndarray:
        sent, due = np.array(counts, dtype=np.int64), np.empty(self.size, dtype=np.int64)
        self._world.Alltoall(sent, due)
        received = np.empty((due.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._world.Alltoallv([rows, sent * _row_length(rows)], [received, due * _row_length(rows)])
        self.bytes_sent += rows.nbytes
        return received

    def broadcast(self, value: Value, sender: int = 0) -> Value:
        from mpi4py.util import pkl5  # unlike the plain bcast, it can send more than 2 GB

        received: Value = pkl5.Intracomm(self._world).bcast(value, sender)
        return received

    @contextmanager
    def failing_together(self, shared: tuple[type[BaseException], ...]) -> Iterator[None]:
        try:
            yield
        except shared:
            raise
        except BaseException as error:
            trace = "" if isinstance(error, InputError) else traceback.format_exc()
            print(f"{trace}diagccmc, rank {self.index}: {error}", file=sys.stderr, flush=True)
            self._world.Abort(2 if isinstance(error, InputError) else 1)


def current_team() -> Team:
    """All the ranks, if an MPI launcher started this process; otherwise this process alone."""
    if not (any(int(os.environ.get(name, 1)) > 1 for name in _SIZES) or "PMIX_RANK" in os.environ):
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this job was started under MPI, but mpi4py cannot be used ({error}). "
            "Install it with `pip install mpi4py`, or run one process."
        ) from None
    return MPITeam(MPI) if MPI.COMM_WORLD.size > 1 else Team()


def _row_length(rows: np.ndarray) -> int:
    return int(np.prod(rows.shape[1:]))
