"""From an open checkpoint to the route that was saved in it, for the whole team."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...problem.job import Job
from ...routes.protocol import Route
from ...team import Team
from ..choice import make_route
from .files import intact
from .older import SparseCcsd, holds_sparse_ccsd

if TYPE_CHECKING:
    from .layout import SavedRun

_OPEN_TO_CHANGE = ("target_error", "density", "root_multiplicity")  # the last from unset to 1


def restored_route(path: Path, file: SavedRun | None, resuming: Job | None = None) -> Route:
    """Only the leader has the file. A job that resumes brings its team and its limits."""
    team = resuming.team if resuming else Team()
    job, trace = team.on_leader(lambda: _opened(file).common_part())
    shared = _Shared(file, team, resuming is not None)
    with intact(path):
        if resuming:
            kept = {k: x for k, x in shared.header["options"].items() if k not in _OPEN_TO_CHANGE}
            job = resuming.in_other_orbitals(job.hamiltonian).with_options(**kept)
        route = make_route(replace(job, reason="that of the saved run"))
        route.trace = trace
        route.restore(
            SparseCcsd(shared, job, trace) if holds_sparse_ccsd(shared.header, job) else shared
        )
    return route


class _Shared:
    """The leader reads a piece at a time, and every member sees it."""

    def __init__(self, file: SavedRun | None, team: Team, is_resumed: bool) -> None:
        self._file, self._team, self.is_resumed = file, team, is_resumed
        self.header: dict[str, Any] = team.on_leader(lambda: _opened(file).header)

    def pieces(self, *names: str) -> Iterator[tuple[np.ndarray, ...]]:
        pieces = self._file.pieces(*names) if self._file else iter(())
        while piece := self._team.on_leader(partial(next, pieces, None)):
            yield piece


def _opened(file: SavedRun | None) -> SavedRun:
    assert file
    return file
