"""Where a history goes that does not fit the memory: a file that has no name."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..team import Team
from .limits import is_in_memory
from .memory import OutOfMemory, in_units


class Scratch(NamedTuple):
    folder: Path | None = None
    room: float = 0.0  # the free bytes for each member of a team

    @staticmethod
    def of(option: str | None, default: str, team: Team) -> Scratch:
        """Collective. Members may share a disk, so each counts on only its part of the least."""
        if option and option.strip().lower() == "none":
            return Scratch()
        folder = Path(option or default or tempfile.gettempdir()).expanduser().absolute()
        is_usable = folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)
        if team.maximum(bool(option) and not is_usable):
            raise InputError(f"cannot use {folder} for scratch: it must be a folder to write in.")
        if team.maximum(not option and (not is_usable or is_in_memory(folder))):
            return Scratch()
        return Scratch(folder, float(-team.maximum(-shutil.disk_usage(folder).free)) / team.size)


class History(NamedTuple):
    """How many vectors are kept, and where."""

    length: int
    folder: Path | None = None

    def new_rows(self, shape: tuple[int, int], dtype: Any, team: Team) -> Matrix:
        """Collective."""
        return OnDisk(shape, dtype, self.folder, team) if self.folder else np.empty(shape, dtype)


class OnDisk:
    """A matrix, indexed by a row or by consecutive ones, and by consecutive columns.

    The system frees its file when the process ends, in whatever way, and no other job can see it.
    """

    def __init__(self, shape: tuple[int, int], dtype: Any, folder: Path, team: Team) -> None:
        self.shape, self.dtype, self._folder = shape, np.dtype(dtype), folder
        n_bytes, failure = shape[0] * shape[1] * self.dtype.itemsize, ""
        try:
            self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            _reserve(self._file.fileno(), n_bytes)
        except OSError as error:
            failure = error.strerror or str(error)
        if team.maximum(bool(failure)):
            raise OutOfMemory(
                f"cannot have {in_units(n_bytes)} of scratch in {folder}: "
                f"{failure or 'another MPI rank found no room'}. Free some disk, set scratch to "
                "another folder, or allow more memory."
            )

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (range(n)[each] for n, each in zip(self.shape, key, strict=True))
        found = np.empty((len(rows), len(columns)), self.dtype)
        with self._plain_errors():
            for row, values in zip(rows, found, strict=True):
                left = self._seek(row, columns.start, values)
                while left:
                    if not (count := self._file.readinto(left)):
                        raise OSError("its file was cut short")
                    left = left[count:]
        return found

    def __setitem__(self, key: tuple[int, slice], values: np.ndarray) -> None:
        with self._plain_errors():
            left = self._seek(key[0], key[1].start or 0, values)
            while left:
                left = left[self._file.write(left) :]

    def _seek(self, row: int, column: int, values: np.ndarray) -> memoryview:
        self._file.seek((row * self.shape[1] + column) * self.dtype.itemsize)
        return values.view(np.uint8).data

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"the scratch in {self._folder} failed: {error.strerror or error}. Any checkpoint "
                "is as it was last saved."
            ) from None


Matrix = np.ndarray | OnDisk


def place_for(matrix: Matrix, row: int) -> np.ndarray:
    """Where to make a row that is then assigned to it. In memory, that copies nothing."""
    return np.empty(matrix.shape[1], matrix.dtype) if isinstance(matrix, OnDisk) else matrix[row]


def _reserve(descriptor: int, n_bytes: int) -> None:
    """So that a full disk shows now, and not hours later."""
    os.ftruncate(descriptor, n_bytes)
    if n_bytes and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, n_bytes)
