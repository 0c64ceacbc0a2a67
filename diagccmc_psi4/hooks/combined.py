"""The error bar of what a plan returns, Σ c E over its sub-jobs, with the driver's own c.

The noises are independent. What is left out is alike in similar jobs, to an unknown degree, so
those parts add by their sizes: no correlation could make more of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, NamedTuple

import psi4
from psi4 import core

from diagccmc_core.results.formatting import paragraph

from ..publishing.variables import COMBINED_ERROR, error_names
from ..request.names import served_names

STEP = 1e-5  # in hartree. Only some extrapolations are not linear


class Part(NamedTuple):
    """Of the error, from one run."""

    noise: float
    left_out: float

    def times(self, coefficient: float) -> Part:
        return Part(abs(coefficient) * self.noise, abs(coefficient) * self.left_out)


def with_combined_error(get_psi_results: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(get_psi_results)
    def combining(plan: Any, client: Any = None, **keywords: Any) -> Any:
        returned = get_psi_results(plan, client, **keywords)
        if parts := list(_parts(plan, client)):
            error = _report(parts)
            for holder in core, *(returned[1:] if isinstance(returned, tuple) else ()):
                holder.set_variable(COMBINED_ERROR, error)
        return returned

    return combining


def _report(parts: list[Part]) -> float:
    noise, left_out = math.hypot(*(x.noise for x in parts)), sum(x.left_out for x in parts)
    if error := math.hypot(noise, left_out):
        text = (
            f"The standard error of this combined energy is {error:.8f} Eh. It combines a noise of "
            f"{noise:.8f} with {left_out:.8f} for what is left out."
        )
        core.print_out(f"\n{paragraph(text)}")
    return error


def _parts(plan: Any, client: Any, name: str = "") -> Iterator[Part]:
    """A single job may give several energies, by their methods' names."""
    planner = psi4.driver.task_planner
    if isinstance(plan, planner.CompositeComputer):
        yield from _of_composite(plan, client)
    elif isinstance(plan, planner.ManyBodyComputer):
        yield from _of_many_bodies(plan, client)
    elif isinstance(plan, planner.FiniteDifferenceComputer):
        yield from _parts(plan.task_list["reference"], client)
    elif plan.method in served_names():
        variables = plan.get_results(client=client).extras["qcvars"]
        yield Part(*(variables.get(each, 0.0) for each in error_names(name or plan.method)))


def _of_composite(plan: Any, client: Any) -> Iterator[Part]:
    cbs = psi4.driver.driver_cbs

    def total(moved: tuple[Any, ...], step: float) -> float:
        found = 0.0
        for stage in plan.cbsrec:
            needs = {
                place: each | {"f_energy": each["f_energy"] + step * (level_of(each) == moved)}
                for place, each in stage["d_need"].items()
            }
            given = cbs._contract_scheme_orders(needs, "f_energy")
            scheme = cbs.xtpl_procedures[stage["d_scheme"]]
            found += stage["d_coef"] * scheme(**given, alpha=stage["d_alpha"], verbose=0)
        return found

    # As in the driver, the last job that gives an energy counts.
    for place, level in enumerate(levels := levels_used(plan)):
        jobs = [
            job
            for entry, job in zip(plan.compute_list, plan.task_list, strict=True)
            if level_of(entry)[1:] == level[1:]
            if level[0] in (cbs.VARH[entry["f_wfn"]] if plan.driver == "energy" else [job.method])
        ]
        if jobs and level not in levels[:place]:
            yield from _weighed(_parts(jobs[-1], client, level[0]), partial(total, level))


def _of_many_bodies(plan: Any, client: Any) -> Iterator[Part]:
    def total(moved: str, step: float) -> float:
        energies = {label: {"energy": step * (label == moved)} for label in plan.task_list}
        return float(plan.qcmb_core.analyze(energies)["ret_energy"])

    for label, task in plan.task_list.items():
        yield from _weighed(_parts(task, client), partial(total, label))


def _weighed(parts: Iterator[Part], total: Callable[[float], float]) -> Iterator[Part]:
    """`total` is the plan's energy once that of these parts has moved by a step."""
    for part in parts:
        yield part.times((total(STEP) - total(-STEP)) / (2 * STEP)) if any(part) else part


def level_of(entry: dict[str, Any]) -> tuple[Any, ...]:
    return entry["f_wfn"], entry["f_basis"], entry["f_options"]


def levels_used(composite: Any) -> list[tuple[Any, ...]]:
    return [level_of(entry) for stage in composite.cbsrec for entry in stage["d_need"].values()]
