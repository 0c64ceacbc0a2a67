"""The processes that share one run: one alone, or the ranks of an MPI job."""

from __future__ import annotations

import os
import re
import stat
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

Value = TypeVar("Value")
# Set by the launchers of MPICH and Intel MPI, Open MPI and MVAPICH.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
# How long a rank that meets an error waits to see whether all the others meet one too.
GRACE_SECONDS = 3.0
# The most numbers in one message. Before MPI 4, counts and offsets are 32-bit integers, and some
# libraries count bytes in them too.
MAX_COUNT = 1 << 27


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

    def add_up(self, share: np.ndarray) -> None:
        """Replace everyone's share by the sum of them all."""

    def maximum(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values)

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Everyone's rows, in order, for everyone."""
        return rows

    def exchange(self, rows: np.ndarray, counts: list[int]) -> np.ndarray:
        """Send counts[k] of the rows to member k, and return those sent here."""
        return rows

    def broadcast(self, value: Value) -> Value:
        """The leader's value, for everyone."""
        return value

    def send_to_leader(self, value: Value, sender: int) -> Value:
        """The sender's value for the leader, and their own for the others."""
        return value

    def on_leader(self, task: Callable[[], Value]) -> Value:
        """What the task returns on the leader, or the InputError that it raises, for everyone."""
        outcome: Any = None
        try:
            outcome = task() if self.leads else None
        except InputError as error:
            outcome = error
        value: Value = self.broadcast(outcome)
        if isinstance(value, InputError):
            raise value
        return value

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error that all members meet is raised. One that only some meet ends the job."""
        yield


class MPITeam(Team):
    def __init__(self, mpi: Any) -> None:
        from mpi4py.util import pkl5  # unlike the plain communicator, it can send more than 2 GB

        # Communicators of our own, so that no message meets one of the user's.
        self._mpi, self._world, self._failures = mpi, mpi.COMM_WORLD.Dup(), mpi.COMM_WORLD.Dup()
        self._objects = pkl5.Intracomm(self._world)
        self.index, self.size = self._world.rank, self._world.size

    def sum(self, values: ArrayLike) -> np.ndarray:
        total = np.array(values, dtype=float, order="C")
        self.add_up(total)
        return total

    def add_up(self, share: np.ndarray) -> None:
        # Every member must get the same bits, or they might decide differently.
        for piece in _pieces(share):
            sent, received = (self._mpi.IN_PLACE, piece) if self.leads else (piece, None)
            self._world.Reduce(sent, received, self._mpi.SUM)
            self._world.Bcast(piece)
        self.bytes_sent += share.nbytes

    def maximum(self, values: ArrayLike) -> np.ndarray:
        largest = np.array(values, dtype=float, order="C")
        for piece in _pieces(largest):
            self._world.Allreduce(self._mpi.IN_PLACE, piece, self._mpi.MAX)
        return largest

    def gather(self, rows: np.ndarray) -> np.ndarray:
        counts = np.empty(self.size, dtype=np.int64)
        self._world.Allgather(np.array([len(rows)], dtype=np.int64), counts)
        gathered = np.empty((counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
        if gathered.size <= MAX_COUNT:
            sizes = counts * int(np.prod(rows.shape[1:]))
            self._world.Allgatherv(np.ascontiguousarray(rows), [gathered, sizes])
        else:
            _shares(gathered, counts)[self.index][:] = rows
            for member, piece in _pieces_by_member(gathered, counts):
                self._world.Bcast(piece, member)
        self.bytes_sent += rows.nbytes * (self.size - 1)
        return gathered

    def exchange(self, rows: np.ndarray, counts: list[int]) -> np.ndarray:
        sent, due = np.array(counts, dtype=np.int64), np.empty(self.size, dtype=np.int64)
        self._world.Alltoall(sent, due)
        received = np.empty((due.sum(), *rows.shape[1:]), dtype=rows.dtype)
        # Unlike Alltoallv, this needs no offsets, and no agreement on whether all of them fit.
        incoming = _pieces_by_member(received, due)
        outgoing = _pieces_by_member(np.ascontiguousarray(rows), sent)
        requests = [self._world.Irecv(piece, member) for member, piece in incoming]
        requests += [self._world.Isend(piece, member) for member, piece in outgoing]
        self._mpi.Request.Waitall(requests)
        self.bytes_sent += rows.nbytes
        return received

    def broadcast(self, value: Value) -> Value:
        received: Value = self._objects.bcast(value)
        return value if self.leads else received

    def send_to_leader(self, value: Value, sender: int) -> Value:
        if sender and self.leads:
            value = self._objects.recv(source=sender)
        elif sender and sender == self.index:
            self._objects.send(value, dest=0)
        return value

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not self._all_have_failed():
                trace = "" if isinstance(error, InputError) else traceback.format_exc()
                print(f"{trace}diagccmc, rank {self.index}: {error}", file=sys.stderr, flush=True)
                self._world.Abort(2 if isinstance(error, InputError) else 1)
            raise

    def _all_have_failed(self) -> bool:
        arrival, deadline = self._failures.Ibarrier(), time.monotonic() + GRACE_SECONDS
        while not arrival.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True


@cache
def current_team() -> Team:
    """All the ranks, if an MPI launcher started this process; otherwise this process alone."""
    sizes = _launched_sizes()
    if max(sizes.values(), default=1) <= 1 or _is_cut_from_launcher():
        return Team()
    try:
        from mpi4py import MPI
        from mpi4py.run import set_abort_status
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"this job was started under MPI, but mpi4py cannot be used ({error}). "
            "Load the launcher's MPI and `pip install mpi4py`, or run one process."
        ) from None
    if MPI.COMM_WORLD.size == 1:
        # Of nested launchers, the inner one may have started just one process.
        name, size = min(sizes.items(), key=lambda item: item[1])
        if size > 1 and not _descends_from_a_rank(name):
            raise InputError(
                f"{name} says that this is one of {size} MPI ranks, but mpi4py's library, "
                f"{MPI.get_vendor()[0]}, sees only one: the launcher belongs to another MPI. Use "
                "that library's mpiexec, or an mpi4py for the launcher's MPI. For separate jobs, "
                f"unset {name}."
            )
        return Team()
    report_error = sys.excepthook

    def end_all_ranks(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        """Otherwise this rank would wait at its exit for the others, and they for it."""
        report_error(kind, error, trace)
        set_abort_status(error)

    sys.excepthook = end_all_ranks
    return MPITeam(MPI)


def _launched_sizes() -> dict[str, int]:
    """The number of ranks, by the variable that gives it."""
    sizes = {name: os.environ[name] for name in _SIZES if name in os.environ}
    # `srun --mpi=pmix` sets none of those. Slurm's own variable alone is no sign of MPI.
    if not sizes and "PMIX_RANK" in os.environ:
        sizes = {_SLURM_SIZE: os.environ.get(_SLURM_SIZE, "1")}
    return {name: int(size) for name, size in sizes.items() if size.isdecimal()}


def _is_cut_from_launcher() -> bool:
    """A rank's child may have its variables but not its socket. Starting MPI would abort it."""
    if not (descriptor := os.environ.get("PMI_FD", "")).isdecimal():
        return False
    try:
        return not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except OSError:
        return True


def _descends_from_a_rank(name: str) -> bool:
    """Whether an ancestor has this variable too, and an MPI library, which a mere wrapper lacks."""
    process, setting = Path("/proc", str(os.getppid())), f"{name}={os.environ[name]}".encode()
    with suppress(OSError):  # only Linux can tell
        while setting in (process / "environ").read_bytes().split(b"\0"):
            if b"/libmpi" in (process / "maps").read_bytes():
                return True
            parent = re.findall(rb"(?m)^PPid:\s*(\d+)", (process / "status").read_bytes())[0]
            process = process.with_name(parent.decode())
    return False


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    """Views of a C-contiguous array, each of which fits in a message."""
    flat = array.reshape(-1)
    return [flat[first : first + MAX_COUNT] for first in range(0, flat.size, MAX_COUNT)]


def _shares(rows: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, np.cumsum(counts))[:-1]


def _pieces_by_member(rows: np.ndarray, counts: np.ndarray) -> list[tuple[int, np.ndarray]]:
    shares = enumerate(_shares(rows, counts))
    return [(member, piece) for member, share in shares for piece in _pieces(share)]
