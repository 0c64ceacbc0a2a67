"""The lower levels that a composite energy takes from one job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from diagccmc_core.problem.methods import is_perturbative, truncation_level
from diagccmc_core.problem.options import Options
from diagccmc_core.results.result import Result

from .endings import require_finished
from .names import is_bare, position, standard_name

Run = Callable[[str, Options], Result]


def corrections_among(names: Sequence[str]) -> tuple[int, ...]:
    return tuple(sorted({truncation_level(name) for name in names if is_perturbative(name)}))


def lower_energies(
    names: Sequence[str], top: Result, run: Run, options: Options
) -> tuple[dict[str, float], list[Result]]:
    """The total energies by name, and the runs for those that `top` did not solve on its way."""
    exact, energies, runs = _exact_levels(top), {}, []
    for name in sorted(names, key=position, reverse=True):
        method = standard_name(name)
        if (energy := exact.get(method)) is None:
            own = options.on_exact_route() if is_bare(name) else options
            if position(name) < position("ccsdt") <= position(top.method):
                own = replace(own, occ_tolerance=None)  # as the levels of `top` are
            runs.append(run(method, own))
            require_finished(runs[-1], own)
            energy = runs[-1].correlation_energy
            exact = _exact_levels(runs[-1]) | exact
            if runs[-1].standard_error == 0:
                exact[method] = energy
        energies[name] = top.reference_energy + energy
    return energies, runs


def _exact_levels(result: Result) -> dict[str, float]:
    """A drawn one gets a run of its own, whose error bar is independent."""
    return {name: x for name, x in result.levels.items() if not result.level_errors[name]}
