"""The text of the output file."""

from __future__ import annotations

import math
from collections.abc import Callable
from textwrap import fill

import numpy as np

from .control import Controller
from .hamiltonian import Hamiltonian
from .options import Options
from .parameters import Parameters
from .result import Result
from .statistics import mean_with_error

CITATION = (
    "C. J. C. Scott, R. Di Remigio, T. D. Crawford and A. J. W. Thom, "
    "J. Chem. Phys. 153, 144117 (2020)"
)
# Above this, a single reference is doubtful (Lee and Taylor).
LARGE_T1 = 0.02

Write = Callable[[str], object]


def with_error(value: float, error: float) -> str:
    if math.isnan(error):
        return f"{value:.8f} (no error bar)"
    return f"{value:.8f} +/- {error:.8f}" if error else f"{value:.10f} (exact)"


def summary_rows(result: Result) -> list[tuple[str, str]]:
    rows = [
        ("Reference energy", f"{result.reference_energy:.10f}"),
        (
            f"{result.method} correlation energy",
            with_error(result.correlation_energy, result.standard_error),
        ),
        (f"{result.method} total energy", with_error(result.total_energy, result.standard_error)),
        ("Converged", "yes" if result.converged else "NO"),
        ("Seed", str(result.seed)),
    ]
    if result.standard_error == 0:
        rows.append(("Steps", str(result.steps)))
    else:
        rows += [
            ("Steps", f"{result.steps}, of which {result.steps_discarded} discarded"),
            ("Autocorrelation time", f"{result.autocorrelation_time:.1f} steps"),
            ("Attempts per unit time", f"{result.attempts_per_unit_time:.3g}"),
        ]
    sampled = result.trace["stochastic_energy"][result.steps_discarded :]
    if len(sampled) and np.isfinite(sampled).all():
        rows.append(("Stochastic estimator", with_error(*mean_with_error(sampled)[:2])))
    by_rank = ", ".join(f"T{r} {n:.0f}" for r, n in enumerate(result.states_by_rank, start=1))
    doubt = " (large: one reference may not be enough)" if result.t1_diagnostic > LARGE_T1 else ""
    return [
        *rows,
        ("Amplitudes stored", by_rank or "none"),
        ("T1 diagnostic", f"{result.t1_diagnostic:.4f}{doubt}"),
    ]


def summary(result: Result) -> str:
    text = _aligned(summary_rows(result))
    if largest := result.largest_amplitudes:
        text += "\n    Largest amplitudes of each rank, at the last step:\n"
        text += "".join(f"    {value:10.5f}  {label}\n" for label, value in largest)
    return text + "".join(f"\n{_paragraph(note)}" for note in result.notes)


class Report:
    def __init__(self, write: Write | None) -> None:
        self._write = write or (lambda text: None)
        self._next_row, self._n_notes = 0, 0

    def problem(self, method: str, hamiltonian: Hamiltonian, options: Options) -> None:
        alpha, beta = hamiltonian.n_occupied
        sampler = options.sampler + (", semistochastic" if options.semistochastic else "")
        goal = f"{options.steps} steps" if options.steps else f"an error of {options.target_error:g}"
        limit = f", or {options.max_time:g} s" if options.max_time else ""
        self._write(f"\n  ==> Diagrammatic coupled cluster Monte Carlo: {method} <==\n\n")
        self._write(_paragraph(f"Please cite: {CITATION}.") + "\n")
        rows = [
            ("Active orbitals", str(hamiltonian.n_orbitals)),
            ("Active electrons", f"{alpha} alpha, {beta} beta"),
            ("Sampler", sampler),
            ("Stop at", goal + limit),
            ("Seed", str(options.seed)),
            ("Threads", str(options.threads)),
        ]
        self._write(_aligned(rows))

    def line(self, name: str, value: str) -> None:
        self._write(_aligned([(name, value)]))

    def parameters(self, parameters: Parameters) -> None:
        def by_rank(values: tuple[float, ...]) -> str:
            return ", ".join(f"{value:.2g}" if value else "exact" for value in values[1:])

        epsilon = parameters.max_contribution
        limit = f" at most, for contributions up to {epsilon:.2g}" if epsilon else ""
        rows = [
            ("Preconditioner", parameters.preconditioner),
            ("Time step", f"{parameters.time_step:.3g}{limit}"),
            ("Granularity by rank", by_rank(parameters.granularities)),
            ("Evaluation granularity", by_rank(parameters.evaluation_granularities)),
        ]
        self._write(_aligned(rows))
        self._write(
            f"\n    {'Step':>7} {'Time step':>10} {'Energy':>12} {'Stochastic':>12} {'States':>10} "
            f"{'Attempts':>11} {'Mean':>12} {'Error':>9} {'Seconds':>8}\n"
        )

    def step(self, control: Controller, seconds: float) -> None:
        """A row of the table, ever less often, and any change of plan."""
        step, row, latest = len(control.trace), control.trace.rows[-1], control.latest
        if step >= self._next_row or control.converged:
            self._next_row = step + 1 + step // 7
            error = latest.standard_error if latest else math.nan
            mean = latest.energy.value if latest and latest.settled else math.nan
            self._write(
                f"    {step:7d} {row['time_step']:10.4f} {row['energy']:12.7f} "
                f"{_cell(row['stochastic_energy'], 12)} {row['n_states'].sum():10d} "
                f"{row['attempts']:11d} {_cell(mean, 12)} {_cell(error, 9)} {seconds:8.1f}\n"
            )
        for note in control.plan.notes[self._n_notes :]:
            self._write(_paragraph(note))
        self._n_notes = len(control.plan.notes)

    def result(self, result: Result) -> None:
        self._write(f"\n{summary(result)}\n")


def _cell(value: float, width: int) -> str:
    return f"{'-':>{width}}" if math.isnan(value) else f"{value:{width}.7f}"


def _aligned(rows: list[tuple[str, str]]) -> str:
    return "".join(f"    {name:<30} {value}\n" for name, value in rows)


def _paragraph(text: str) -> str:
    return fill(text, 100, initial_indent="    ", subsequent_indent="    ") + "\n"
