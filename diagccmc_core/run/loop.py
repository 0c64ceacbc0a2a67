"""The loop over a route's steps, with the signals, time limit, saves and progress around it."""

from __future__ import annotations

from ..machine.memory import OutOfMemory, refused_allocation
from ..routes.protocol import Route, Watch
from .checkpoint import Checkpoint
from .interrupts import Clock, Interrupted, OutOfTime, deferred_signals
from .progress import progress_bar
from .report import Report
from .speed import Countdown


def advance(route: Route, checkpoint: Checkpoint, report: Report, clock: Clock) -> None:
    """Take a route to its end. It changes only between steps, so it can be saved on any way out."""
    team = route.job.team
    with deferred_signals(checkpoint.enabled) as signals:

        def watch() -> None:
            signal, overdue = team.maximum([max(signals, default=0), clock.is_overdue()])
            if signal:
                raise Interrupted(int(signal))
            if overdue:
                raise OutOfTime

        try:
            if route.status().steps_left:
                route.prepare(watch)
                _take_steps(route, watch, checkpoint, report, clock)
        except OutOfTime:
            report.note(f"Step {len(route.trace) + 1} was given up at max_time.")
        except Interrupted as interruption:
            report.note(f"Stopped by {interruption}. {checkpoint.save_to_stop(route)}")
            raise
        except OutOfMemory as error:
            raise OutOfMemory(f"{error} {checkpoint.save_to_stop(route)}") from None
        except MemoryError:
            if team.size > 1:  # the others have not stopped, so nothing can be saved
                raise
            raise OutOfMemory(f"{refused_allocation()} {checkpoint.save_to_stop(route)}") from None
        finally:
            route.release()
        checkpoint.save(route)


def _take_steps(
    route: Route, watch: Watch, checkpoint: Checkpoint, report: Report, clock: Clock
) -> None:
    """At least one, so that a job that is run again and again gets on, however short its time."""
    report.begin_table(route)
    countdown = Countdown(route, clock.seconds)
    with progress_bar(route.job) as show:
        while True:
            route.step(watch)
            status, seconds = route.status(), route.job.team.broadcast(clock.seconds)
            left = min(countdown.seconds_left(status, seconds), max(clock.max_time - seconds, 0))
            report.step(route, status, seconds, left)
            show(len(route.trace), status, left)
            if not status.steps_left or seconds >= clock.max_time:
                return
            checkpoint.save_if_due(route)
            watch()
