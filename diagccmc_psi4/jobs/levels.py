"""The lower levels that a composite energy takes from one job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.results.result import Result

from ..request.names import is_bare
from .endings import require_finished

Run = Callable[[Method, Options], Result]


def corrections_among(names: Sequence[str]) -> tuple[int, ...]:
    return tuple(sorted({x.level for x in map(Method.parse, names) if x.perturbative}))


def lower_energies(
    names: Sequence[str], top: Result, run: Run, options: Options
) -> tuple[dict[str, float], dict[str, Result]]:
    """The total energies by name, and the runs for those that `top` did not solve on its way."""
    exact, energies, runs = _exact_levels(top), {}, {}
    methods, triples = {name: Method.parse(name) for name in names}, Method(3).position
    for name, method in sorted(methods.items(), key=lambda each: each[1].position, reverse=True):
        if (energy := exact.get(method.name)) is None:
            own = options.on_exact_route() if is_bare(name) else options
            if method.position < triples <= Method.parse(top.method).position:
                own = replace(own, occ_tolerance=None)  # as the levels of `top` are
            runs[name] = result = run(method, own)
            require_finished(result, own)
            energy = result.correlation_energy
            exact = _exact_levels(result) | exact
            if result.standard_error == 0:
                exact[method.name] = energy
        energies[name] = top.reference_energy + energy
    return energies, runs


def _exact_levels(result: Result) -> dict[str, float]:
    """A drawn one gets a run of its own, whose error bar is independent."""
    return {name: x for name, x in result.levels.items() if not result.level_errors[name]}
