"""Memory and work against the number of replicas, fully stochastic. It draws the plots in docs/."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from diagccmc_core import Hamiltonian, solve
from diagccmc_core.problem.method import Method
from reference_runs import hamiltonian
from replicas import replicas

from . import tables

DOCS = Path(__file__).parents[1] / "docs"
NAMES = {"h4-square": "H4", "be": "Be"}
LABELS = ("stored amplitudes", "attempts per unit time", "CPU s per step")


class Cost(NamedTuple):
    n_states: float
    attempts_per_unit_time: float
    cpu_per_step: float


class _Clock:
    """Stands in for the output file, and notes the CPU time at each row of the table."""

    def __init__(self) -> None:
        self.at_step: dict[int, float] = {}

    def write(self, text: str) -> None:
        words = text.split()
        if len(words) == 9 and words[0].isdecimal():
            self.at_step[int(words[0])] = time.process_time()

    def flush(self) -> None:
        pass


def cost(problem: Hamiltonian, level: int, imaginary_time: float, **options: Any) -> Cost:
    """Over the second half of a run."""
    options |= {"route": "sampled", "semistochastic": False}
    run = partial(solve, problem, f"cc({level})", seed=1, **options)
    steps = round(imaginary_time / run(steps=10).trace["time_step"][-1])
    clock: Any = _Clock()
    trace = run(steps=steps, output=clock).trace
    first = min(step for step in clock.at_step if step >= steps // 2)
    late = trace[first:]
    return Cost(
        late["n_states"].sum() / len(late),
        late["attempts"].sum() / late["time_step"].sum(),
        (clock.at_step[steps] - clock.at_step[first]) / len(late),
    )


def against_replicas(
    name: str,
    counts_by_level: dict[int, Sequence[int]],
    fit_from: int,
    imaginary_time: float,
    repeats: int = 1,
) -> None:
    """Repeats differ only in their time, to which a busy machine can only add."""
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, 3)
    tables.header(name, "replicas", *(word for label in LABELS for word in (label, "exponent")))
    for case, (level, counts) in product(NAMES, counts_by_level.items()):
        problems = [replicas(hamiltonian(case), count) for count in counts] * repeats
        runs = [cost(problem, level, imaginary_time, sampler=name) for problem in problems]
        costs = np.reshape(runs, (repeats, len(counts), -1)).min(axis=0)
        label, cells = f"{NAMES[case]} {Method(level).name}", []
        fitted = np.array(counts) >= fit_from
        for axes, values in zip(panels, costs.T, strict=True):
            slope = stats.linregress(np.log(counts)[fitted], np.log(values)[fitted]).slope
            cells += [f"{values[fitted][0]:.3g} to {values[-1]:.3g}", f"{slope:.2f}"]
            marker = "o-" if case == "be" else "s--"
            axes.loglog(counts, values / counts, marker, color=f"C{level - 2}", label=label)
        tables.row(label, f"{fit_from} to {counts[-1]}", *cells)
    ticks = counts_by_level[2]
    for axes, label in zip(panels, LABELS, strict=True):
        axes.set_xticks([], minor=True)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set(xlabel="replicas", ylabel=f"{label}, per replica")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", title=name)
    figure.savefig(DOCS / f"scaling-{name}.png", dpi=90)


def proportional() -> None:
    against_replicas("proportional", dict.fromkeys((2, 3, 4), (1, 2, 4, 8, 16)), 2, 48.0, 3)


def even() -> None:
    """At the paper's settings, and the sizes that it reached for H4."""
    against_replicas("even", {2: (1, 2, 3, 4), 3: (1, 2, 3), 4: (1, 2)}, 1, 6.0)


if __name__ == "__main__":
    tables.run_parts(__doc__, [proportional, even])
