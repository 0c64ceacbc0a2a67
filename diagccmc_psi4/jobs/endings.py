"""A run that has not finished never passes for one that has."""

from __future__ import annotations

import warnings

from diagccmc_core.errors import ConvergenceError
from diagccmc_core.problem.options import Options
from diagccmc_core.results.record import has_energy
from diagccmc_core.results.result import Result
from diagccmc_core.team import current_team


def is_reached(result: Result, options: Options) -> bool:
    """Whether the energy may stand under the method's name."""
    return has_energy(result) or _took_its_steps(result, options)


def require_finished(result: Result, options: Options) -> None:
    """For an energy that enters a sum or a difference, where nobody would see its notes."""
    if not _is_finished(result, options):
        way_on = "" if options.checkpoint else " With the option checkpoint, a job can go on."
        raise ConvergenceError(
            f"a sub-job has not finished {result.method}. {_cause(result)}{way_on}", result.steps
        )


def warn_if_unfinished(result: Result, options: Options) -> None:
    if _is_finished(result, options) or not current_team().leads:
        return
    text = f"diagccmc: {result.method} is unfinished. {_cause(result)}"
    if not is_reached(result, options):
        text += " The energy returned is not that method's, and its variables are not set."
    # Unlike `warn`, this keeps no record by which a second job's warning would be dropped.
    warnings.warn_explicit(text, RuntimeWarning, __file__, 0, __name__)


def ran_out(goal: str, result: Result) -> ConvergenceError:
    return ConvergenceError(
        f"max_time ran out before {goal}. Allow more time, or set checkpoint and run again.",
        result.steps,
    )


def _took_its_steps(result: Result, options: Options) -> bool:
    return bool(options.steps and result.steps >= options.steps)


def _is_finished(result: Result, options: Options) -> bool:
    return result.converged or (_took_its_steps(result, options) and has_energy(result))


def _cause(result: Result) -> str:
    causes = (note for note in result.notes if note.startswith("Not converged"))
    return next(causes, " ".join(result.notes[-1:]))
