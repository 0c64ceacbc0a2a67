"""Psi4's plans: composite, many-body and finite-difference jobs as trees of sub-jobs.

A plan may run long after the call that made it, or in another process. So all that a sub-job must
know is written into its own keywords when it is planned.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import psi4
from psi4 import core

from diagccmc_core.team import current_team

from ..request.callers import restore_options_of_callers
from ..request.failures import is_noting_failures, noting_failures
from ..request.names import names_below, served_names
from ..request.options import is_our_keyword
from ..request.purpose import PURPOSE, UNSENDABLE, is_kohn_sham
from .combined import level_of, levels_used, with_combined_error


def follow_plans() -> None:
    """A plan without any of our methods is left as it is."""
    planner = psi4.driver.task_planner
    atomic, composite = planner.AtomicComputer, planner.CompositeComputer
    differences = planner.FiniteDifferenceComputer
    _after_planning(atomic, _send_keywords)
    _after_planning(composite, _send_keywords, _mark_as_parts, _ask_for_lower_levels)
    _after_planning(differences, _mark_as_parts, _mark_as_differences)
    _after_planning(planner.ManyBodyComputer, _mark_as_parts, method="build_tasks")
    for kind in atomic, composite, differences, planner.ManyBodyComputer:
        kind.compute = _guarded(kind.compute)
    for kind in composite, differences, planner.ManyBodyComputer:
        kind.get_psi_results = with_combined_error(kind.get_psi_results)


def _after_planning(
    kind: Any, *amendments: Callable[[Any, dict[str, Any]], None], method: str = "__init__"
) -> None:
    make = getattr(kind, method)

    @wraps(make)
    def planned(plan: Any, *arguments: Any, **given: Any) -> Any:
        made = make(plan, *arguments, **given)
        for amend in amendments:
            amend(plan, given)
        return made

    setattr(kind, method, planned)


def _our_jobs(plan: Any) -> Iterator[Any]:
    if (tasks := getattr(plan, "task_list", None)) is not None:
        for task in tasks.values() if isinstance(tasks, dict) else tasks:
            yield from _our_jobs(task)
    elif plan.method in served_names():
        yield plan


def _keywords_of(job: Any) -> dict[str, Any]:
    """Psi4 passes these to the sub-job's `energy()`."""
    keywords: dict[str, Any] = job.keywords.setdefault("function_kwargs", {})
    return keywords


def _add_purpose(job: Any, **facts: Any) -> None:
    _keywords_of(job).setdefault(PURPOSE, {}).update(facts)


def _send_keywords(plan: Any, given: dict[str, Any]) -> None:
    for job in _our_jobs(plan):
        for name, value in given.items():
            if name == "properties" and plan.driver == "properties":
                _keywords_of(job)[name] = list(value)
            elif name != PURPOSE and is_our_keyword(name):
                is_plain = value is None or type(value) in (bool, float, str)
                _keywords_of(job)[name] = value if is_plain else str(value)
        if dropped := [name for name in UNSENDABLE if given.get(name) is not None]:
            _add_purpose(job, dropped=dropped, drops_kohn_sham=is_kohn_sham(given.get("ref_wfn")))


def _mark_as_parts(plan: Any, given: dict[str, Any]) -> None:
    for job in _our_jobs(plan):
        _add_purpose(job, is_part=True)


def _mark_as_differences(plan: Any, given: dict[str, Any]) -> None:
    order, analytic_order = given["findif_mode"]
    for job in _our_jobs(plan):
        _add_purpose(job, order=order - analytic_order, displacement=given["findif_step_size"])
        _add_purpose(job, centre=plan.molecule.to_schema(dtype=2, quiet=True))


def _ask_for_lower_levels(plan: Any, given: dict[str, Any]) -> None:
    """Psi4 would read every level that a method can give. Only those that it uses are computed."""
    used = levels_used(plan)
    for entry, job in zip(plan.compute_list, plan.task_list, strict=True):
        if job.method in served_names():
            lower = [(name, *level_of(entry)[1:]) for name in names_below(job.method)]
            if plan.driver == "energy":
                _add_purpose(job, lower_names=[each[0] for each in lower if each in used])
            plan.trove = [x for x in plan.trove if level_of(x) in used or level_of(x) not in lower]


def _guarded(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Only the outermost plan needs it."""

    @wraps(compute)
    def guarded(plan: Any, *arguments: Any, **keywords: Any) -> Any:
        if is_noting_failures() or not any(True for _ in _our_jobs(plan)):
            return compute(plan, *arguments, **keywords)
        with _this_psi4_on_the_path(), _as_one_job():
            return compute(plan, *arguments, **keywords)

    return guarded


@contextmanager
def _as_one_job() -> Iterator[None]:
    """A failed sub-job leaves Psi4 with its options and a closed output file, which crashes it."""
    if not current_team().leads:
        core.set_output_file(os.devnull, True)  # unlike be_quiet, this outlasts a sub-job
    output, options = core.get_output_file(), psi4.driver.p4util.hold_options_state()
    options.__enter__()
    try:
        with noting_failures() as failures:
            yield
    except BaseException as error:
        core.set_output_file(output, True)
        core.reopen_outfile()
        options.__exit__(None, None, None)
        restore_options_of_callers()
        if not failures or error is failures[-1]:
            raise
        core.print_out(f"{error}\n")  # QCEngine's error holds the sub-job's output
        raise failures[-1] from None
    options.__exit__(None, None, None)


@contextmanager
def _this_psi4_on_the_path() -> Iterator[None]:
    """QCEngine asks the first `psi4` there for its version, but runs the one in this process."""
    path = os.environ.get("PATH", os.defpath)
    os.environ["PATH"] = os.path.dirname(psi4.executable) + os.pathsep + path
    try:
        yield
    finally:
        os.environ["PATH"] = path
