"""The text of the output file."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence

from ..machine.memory import in_units
from ..problem.hamiltonian import Hamiltonian
from ..results.formatting import aligned, as_text, in_time_units, paragraph
from ..results.result import Result
from ..routes.protocol import Column, Route, Status, ledger_of
from ..team import Team
from .speed import expected_seconds

CITATION = (
    "C. J. C. Scott, R. Di Remigio, T. D. Crawford and A. J. W. Thom, "
    "J. Chem. Phys. 153, 144117 (2020)"
)
LONGEST_SILENCE = 30.0  # seconds, unless one step takes longer

Write = Callable[[str], object]


class Report:
    def __init__(self, write: Write | None, team: Team) -> None:
        """In a team, only the leader writes."""
        self._write = write if write and team.leads else lambda text: None
        self._team, self._sent_before = team, team.bytes_sent
        self._next_row = self._n_notes = self._steps_before = 0
        self._silent_since, self._stage = 0.0, ""
        self._row: Sequence[float] = ()
        self._described: list[tuple[str, str]] = []

    def problem(self, route: Route) -> None:
        job, options, processes = route.job, route.job.options, self._team.size
        self._described, self._steps_before = route.describe(), len(route.trace)
        self._next_row, self._silent_since = 0, 0.0
        self._write(f"\n  ==> Diagrammatic coupled cluster Monte Carlo: {job.method} <==\n\n")
        self._write(paragraph(f"Please cite: {CITATION}.") + "\n")
        alpha, beta = job.hamiltonian.n_occupied
        ranks = f" on each of {processes} MPI ranks" if processes > 1 else ""
        ledger = ledger_of(route)
        memory = f"about {in_units(ledger.peak)} of {in_units(options.memory or 0)}"
        disk = f"about {in_units(ledger.disk)} in {job.scratch.folder}"
        rows = [
            ("Active orbitals", str(job.hamiltonian.n_orbitals)),
            ("Active electrons", f"{alpha} alpha, {beta} beta"),
            ("Integrals", _integrals(job.hamiltonian)),
            ("Route", f"{options.route}: {job.reason}"),
            *self._described,
            *([("Time limit", f"{options.max_time:g} s")] if options.max_time else []),
            ("Seed", str(options.seed)),
            ("Threads", f"{options.threads}{ranks}"),
            ("Memory", memory + ranks),
            *[("Disk", disk + ranks)] * bool(ledger.disk),
            ("Expected time", f"about {in_time_units(max(expected_seconds(route), 1))}"),
        ]
        self._write(aligned(rows))

    def note(self, text: str) -> None:
        self._write(paragraph(text))

    def warn(self, text: str) -> None:
        """For what must be seen even if nobody reads the report."""
        self.note(text)
        if self._team.leads:
            warnings.warn(text, RuntimeWarning, stacklevel=2)

    def begin_table(self, route: Route) -> None:
        self._n_notes = len(route.status().notes)
        self._write(aligned([row for row in route.describe() if row not in self._described]))
        titles = " ".join(column.title.rjust(column.width) for column in route.columns)
        self._write(f"\n    {'Step':>7} {titles} {'Seconds':>8} {'Left':>8}  Stage\n")

    def step(self, route: Route, status: Status, seconds: float, left: float) -> None:
        """A row of the table, ever less often, and any change of plan."""
        step, is_late = len(route.trace), seconds > self._silent_since + LONGEST_SILENCE
        is_new, self._stage = status.stage != self._stage, status.stage
        is_due = step >= self._next_row and status.row != self._row
        if is_due or is_late or is_new or not status.steps_left:
            self._row, stage = status.row, status.stage * bool(status.steps_left)
            self._next_row, self._silent_since = step + 1 + step // 7, seconds
            cells = " ".join(map(_cell, route.columns, status.row))
            times = f"{seconds:8.1f} {in_time_units(left):>8}"
            self._write(f"    {step:7d} {cells} {times}  {stage}".rstrip() + "\n")
        for note in status.notes[self._n_notes :]:
            self.note(note)
        self._n_notes = len(status.notes)

    def result(self, result: Result) -> None:
        self._write(f"\n{as_text(result)}\n")
        if sent := self._team.bytes_sent - self._sent_before:
            per_step = sent / max(result.steps - self._steps_before, 1)
            self.note(f"The first MPI rank sent {per_step / 1e6:.3g} MB a step.")


def _integrals(hamiltonian: Hamiltonian) -> str:
    if (counts := hamiltonian.two_body.n_factors) is None:
        return "exact"
    basis = f" in {name}" if (name := hamiltonian.origin.auxiliary) else ""
    return f"fitted{basis}, with {sum(counts)} factors"


def _cell(column: Column, value: float) -> str:
    return ("-" if math.isnan(value) else format(value, column.format)).rjust(column.width)
