"""The lower levels that a composite energy takes from one job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from diagccmc_core.problem.methods import is_perturbative, truncation_level
from diagccmc_core.problem.options import ALGORITHM_OPTIONS, Options
from diagccmc_core.results.result import Result

from .names import is_bare, position, standard_name

Run = Callable[[str, Options], Result]


def corrections_among(names: Sequence[str]) -> tuple[int, ...]:
    return tuple(sorted({truncation_level(name) for name in names if is_perturbative(name)}))


def lower_energies(
    names: Sequence[str], top: Result, run: Run, options: Options
) -> tuple[dict[str, float], list[Result]]:
    """The total energies by name, and the runs for those that `top` did not solve on its way."""
    exact, energies, runs = dict(top.levels), {}, []
    for name in sorted(names, key=position, reverse=True):
        method = standard_name(name)
        if (energy := exact.get(method)) is None:
            runs.append(run(method, _exact(options) if is_bare(name) else options))
            energy = runs[-1].correlation_energy
            exact |= runs[-1].levels
            if runs[-1].standard_error == 0:
                exact[method] = energy
        energies[name] = top.reference_energy + energy
    return energies, runs


def _exact(options: Options) -> Options:
    unset = dict.fromkeys(("steps", *ALGORITHM_OPTIONS))
    return replace(options, route="exact", **unset)  # type: ignore[arg-type]
