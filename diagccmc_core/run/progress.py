"""A progress bar for terminals and notebooks."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..problem.job import Job
from ..results.formatting import in_time_units
from ..routes.protocol import Status


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(job: Job) -> Iterator[Callable[[int, Status, float], None]]:
    """Yields the function to call after each step, with the seconds that are left."""
    wanted = _someone_is_watching() if job.options.progress is None else job.options.progress
    if not (wanted and job.team.leads):
        yield lambda steps, status, seconds: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it draws text, which will do
        from tqdm.auto import tqdm

    def update(steps: int, status: Status, seconds: float) -> None:
        bar.total = steps + status.steps_left
        if hasattr(bar, "container"):  # the widget keeps a total of its own
            bar.container.children[1].max = bar.total
        left = f"about {in_time_units(seconds)} left"
        bar.set_postfix_str(f"{status.stage}, {_energy(status)}, {left}", refresh=False)
        bar.update(steps - bar.n)

    layout = "{desc} {bar} step {n}{postfix}"
    with tqdm(
        desc=job.method.name, total=1, miniters=1, bar_format=layout, dynamic_ncols=True
    ) as bar:
        yield update


def _energy(status: Status) -> str:
    error = ", settling" if math.isnan(status.error) else f" +/- {status.error:.6f}"
    return f"E(corr) {status.energy:.6f}{error if status.error else ''}"
