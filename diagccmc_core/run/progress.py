"""A progress bar for terminals and notebooks."""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..problem.job import Job
from ..routes.protocol import Status


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(job: Job) -> Iterator[Callable[[int, Status, float], None]]:
    """Yields the function to call after each step, with the seconds that `max_time` leaves."""
    wanted = _someone_is_watching() if job.options.progress is None else job.options.progress
    if not (wanted and job.team.leads):
        yield lambda steps, status, seconds_allowed: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it draws text, which will do
        from tqdm.auto import tqdm

    last, per_step = time.monotonic(), math.nan

    def update(steps: int, status: Status, seconds_allowed: float) -> None:
        nonlocal last, per_step
        took, last = time.monotonic() - last, time.monotonic()
        per_step = took if math.isnan(per_step) else 0.7 * per_step + 0.3 * took
        left = status.steps_left
        seconds = tqdm.format_interval(max(min(left * per_step, seconds_allowed), 0))
        bar.total = steps + left
        if hasattr(bar, "container"):  # the widget keeps a total of its own
            bar.container.children[1].max = bar.total
        bar.set_postfix_str(f"{_energy(status)}, about {seconds} left", refresh=False)
        bar.update(steps - bar.n)

    layout = "{desc} {bar} step {n}{postfix}"
    with tqdm(
        desc=job.method.name, total=1, miniters=1, bar_format=layout, dynamic_ncols=True
    ) as bar:
        yield update


def _energy(status: Status) -> str:
    error = ", settling" if math.isnan(status.error) else f" +/- {status.error:.6f}"
    return f"E(corr) {status.energy:.6f}{error if status.error else ''}"
