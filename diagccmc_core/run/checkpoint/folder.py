"""Finding a problem's file in the folder, resuming from it, and saving to it."""

from __future__ import annotations

import os
import time
from collections import deque
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...machine.memory import plain_memory_errors
from ...problem.job import Job
from ...results.result import Result
from ...routes.protocol import Route, outcome_of
from ..report import Report
from .files import intact, try_lock
from .fingerprint import file_stem, invariants, same_problem
from .orbitals import saved_over_given
from .restoring import restored_route

if TYPE_CHECKING:
    from .layout import SavedRun

# A save is due after a tenth of the time run so far, within these seconds.
SHORTEST_INTERVAL, LONGEST_INTERVAL = 0.5, 300.0
LARGEST_OVERHEAD = 0.05


@plain_memory_errors()
def load(path: str | os.PathLike[str]) -> Result:
    """The result so far of a saved run, given its file, or a folder that holds only that one."""
    paths = saved_runs(Path(path))
    if len(paths) > 1:
        names = ", ".join(each.name for each in paths)
        raise InputError(f"{path} holds {len(paths)} runs. Name one of them: {names}.")
    with closing(_open(paths[0])) as saved:
        return outcome_of(restored_route(paths[0], saved)).result


def saved_runs(path: Path) -> list[Path]:
    path = path.expanduser()
    paths = sorted(path.glob("*.h5")) if path.is_dir() else [path] * path.exists()
    if not paths:
        raise InputError(f"there is no saved run at {path}.")
    return paths


class Checkpoint(ExitStack):
    """With no folder, it does nothing. In a team, only the leader touches the disk."""

    def __init__(self, job: Job, report: Report) -> None:
        super().__init__()
        self._job, self._team, self._report = job, job.team, report
        self.enabled = job.options.checkpoint is not None and bool(job.level or job.method.eom)
        self._saved: SavedRun | None = None
        self.old_orbitals: np.ndarray | None = None  # over the job's, if it resumes for a density
        self._started = time.monotonic()
        self._due = self._started + SHORTEST_INTERVAL
        self._saved_steps, self._saved_route, self._failure = 0, job.options.route, ""

    def resume(self) -> Route | None:
        """Reserve this problem's file, and return the route in it if there is one."""
        if not self.enabled:
            return None
        self._path, exists = self._team.on_leader(self._reserve)
        if not exists:
            self._report.note(f"The run will be saved in {self._path}.")
            return None
        self.old_orbitals = self._team.broadcast(self.old_orbitals)
        route = restored_route(self._path, self._saved, self._job)
        if self._saved:
            self._saved.close()
        self._saved_steps, self._saved_route = len(route.trace), route.job.options.route
        self._report.note(f"Resuming after step {len(route.trace)} from {self._path}.")
        return route

    def save_if_due(self, route: Route) -> None:
        if self.enabled and self._team.broadcast(time.monotonic() >= self._due):
            self.save(route)

    def save_to_stop(self, route: Route) -> str:
        """Save, and say what has become of the run."""
        if not self.enabled:
            return "With the checkpoint option, such a run is saved and can go on."
        self.save(route)
        if not self._saved_steps:
            return "No step is saved."
        return f"Step {self._saved_steps} is saved in {self._path}: run the same input to go on."

    def save(self, route: Route) -> None:
        """A failure is reported and the run goes on: stopping would lose more."""
        is_saved = (len(route.trace), route.job.options.route) == (
            self._saved_steps,
            self._saved_route,
        )
        if not (self.enabled and len(route.trace)) or is_saved:
            return
        if (part := route.save()) is None:
            return
        from .layout import write

        began, failure, pieces = time.monotonic(), "", iter(part.pieces)
        if self._team.leads:
            try:
                write(
                    self._path,
                    route.job,
                    route.trace,
                    self._invariants,
                    part._replace(pieces=pieces),
                )
            except OSError as error:
                failure = error.strerror or str(error)
        deque(pieces, 0)  # the others send theirs, whatever became of the file
        failure = self._team.broadcast(failure)
        if not failure:
            self._saved_steps, self._saved_route = len(route.trace), route.job.options.route
        elif failure != self._failure:
            self._report.warn(
                f"Could not save {self._path}: {failure}. Any earlier save is intact."
            )
        self._failure, now = failure, time.monotonic()
        interval = min(max((now - self._started) / 10, SHORTEST_INTERVAL), LONGEST_INTERVAL)
        self._due = now + max(interval, (now - began) / LARGEST_OVERHEAD)

    def _reserve(self) -> tuple[Path, bool]:
        """Problems that only their integrals or seeds tell apart get a stem with a number."""
        folder = Path(str(self._job.options.checkpoint)).expanduser().absolute()
        stem = file_stem(self._job)
        self._invariants = invariants(self._job.hamiltonian)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for path in sorted(folder.glob(f"{stem}-*.h5"), key=lambda p: (len(p.name), p.name)):
                if self._is_ours(path):
                    if self._lock(path):
                        self._saved = self.enter_context(closing(_open(path)))
                        return path, True
                    self._report.warn(f"Another job is running {path}, so this one does not.")
            self.old_orbitals = None
            paths = (folder / f"{stem}-{number}.h5" for number in count(1))
            return next(p for p in paths if not p.exists() and self._lock(p, new=True)), False
        except OSError as error:
            raise InputError(f"cannot use {folder} for checkpoints: {error.strerror}.") from None

    def _is_ours(self, path: Path) -> bool:
        job = self._job
        with closing(_open(path)) as saved, intact(path):
            if not (
                _is_same_run(job, saved)
                and same_problem(job, self._invariants, saved.header, saved.outline)
            ):
                return False
            if not job.options.density:
                return True
            self.old_orbitals = saved_over_given(job, saved.outline, saved.hamiltonian)
        if self.old_orbitals is None:
            self._report.note(f"{path} is of other orbitals, so it cannot give this job's density.")
        return self.old_orbitals is not None

    def _lock(self, path: Path, new: bool = False) -> bool:
        lock = try_lock(path)
        if lock and new and path.exists():  # another job has just begun and finished it
            lock.close()
            return False
        return bool(lock and self.enter_context(lock))


def _is_same_run(job: Job, saved: SavedRun) -> bool:
    """By the options that a saved run keeps."""
    wanted, kept = job.options, saved.options_for(job.hamiltonian)
    if wanted.seed not in (None, kept["seed"]) or wanted.route not in (None, kept["route"]):
        return False
    stored = min(kept.get("stored_rank") or job.level, job.level - 1)
    if wanted.stored_rank is not None and job.stored_rank != stored:
        return False
    if wanted.density and kept["route"] != "exact" and job.level > 2:
        return False
    if wanted.corrections and not (job.method.perturbative or kept.get("corrections")):
        return False
    if job.has_variant and kept["correction_variant"] != wanted.correction_variant:
        return False
    if "solution" in saved.header["options"]:
        return bool(kept["solution"] == wanted.solution)
    # Formats 1 and 2 hold the stable root, which is the only one if no amplitude is large.
    is_sampled = kept["route"] == "sampled" and job.level > 2
    return wanted.solution == "stable" or is_sampled or not saved.has_large_amplitude()


def _open(path: Path) -> SavedRun:
    from .layout import SavedRun  # h5py is slow to import, and most runs do without it

    return SavedRun(path)
