"""Which route a job takes. This is the only module of the run that names one."""

from __future__ import annotations

from dataclasses import replace

from .. import kernel
from ..errors import InputError
from ..machine.memory import ask_for, in_units
from ..problem.job import Job
from ..routes.exact.route import ExactRoute
from ..routes.hybrid.route import HybridRoute
from ..routes.protocol import Route, need_of
from ..routes.sampled.route import SampledRoute
from ..routes.sampled.tuning import choose_semistochastic

# An energy without noise is worth these seconds, or this multiple of another route's time.
SHORT_WAIT, WORTH_OF_EXACT = 5.0, 2.0
_ROUTES = ("exact", "hybrid", "sampled")


def choose_route(job: Job) -> Route:
    name, reason = job.team.on_leader(lambda: _choice(job, _ROUTES))
    return make_route(replace(job, reason=reason).with_options(route=name))


def another_route(job: Job, failed: Route) -> Route | None:
    """If the user has left the choice open, and another one fits."""
    if job.options.route:
        return None
    others = tuple(name for name in _ROUTES if name != failed.job.options.route)
    try:
        name, _ = job.team.on_leader(lambda: _choice(job, others))
    except InputError:
        return None
    reason = f"in place of route {failed.job.options.route}"
    return make_route(
        replace(job, reason=reason).with_options(route=name, seed=failed.job.options.seed)
    )


def exact_twin(job: Job) -> Route:
    return ExactRoute(
        job.with_options(route="exact", target_error=max(job.options.target_error, 1e-4))
    )


def make_route(job: Job) -> Route:
    """A saved run comes here directly, with the options that its route kept."""
    if job.options.density and job.perturbative:
        raise InputError(
            f"{job.method} has no density. Choose a method without brackets, on route exact."
        )
    if job.options.route == "exact":
        return ExactRoute(job)
    if job.options.route == "hybrid":
        # Doubles are never drawn, and past the highest rank a correction has no excitors.
        if job.level < 3 or (job.perturbative and job.level < job.requested_level):
            return ExactRoute(job)
        if job.options.density:
            raise InputError("route hybrid has no density. Set route exact.")
        return HybridRoute(job)
    job = job.with_options(semistochastic=choose_semistochastic(job))
    # With exact CCSD diagrams, the lowest levels leave nothing to sample.
    if job.level <= (2 if job.options.semistochastic else 0):
        return ExactRoute(job)
    if job.options.density:
        raise InputError(
            "route sampled has no density. Set route exact, and none of the sampler's options."
        )
    return SampledRoute(job)


def _choice(job: Job, routes: tuple[str, ...]) -> tuple[str, str]:
    asked = job.options.route
    if asked:
        if objection := _objection(job, asked):
            raise InputError(f"route {asked} {objection}.")
        return asked, "as the options ask"
    if job.options.density:
        return "exact", "the only one with a density"
    names = [name for name in routes if not _objection(job, name)]
    needs, seconds = {}, {}
    for name in names:
        route = make_route(job.with_options(route=name))
        needs[name] = need_of(route)
        if needs[name].least <= (job.options.memory or 0):
            seconds[name] = route.seconds()
        if seconds.get("exact", SHORT_WAIT) < SHORT_WAIT:
            return "exact", "it takes only seconds"
    if not seconds:
        listed = ", ".join(f"{name} {in_units(need.estimate)}" for name, need in needs.items())
        raise InputError(
            f"not enough memory for any route: {in_units(job.options.memory or 0)} is allowed, and "
            f"in each process they need about: {listed}. "
            + ask_for(1.3 * min(need.estimate for need in needs.values()))
        )
    best = min(seconds, key=lambda name: seconds[name] / (WORTH_OF_EXACT if name == "exact" else 1))
    if too_large := [f"{n} needs {in_units(needs[n].estimate)}" for n in names if n not in seconds]:
        return best, f"the quickest that fits ({', '.join(too_large)})"
    return best, "expected to be the quickest"


def _objection(job: Job, name: str) -> str:
    if name == "sampled" and job.perturbative:
        return f"and the sampler's options cannot give {job.method}: use route hybrid or exact"
    if name == "sampled" and job.options.solution == "first":
        return "reaches only stable roots"
    limit = {"sampled": kernel.MAX_RANK, "hybrid": kernel.dense().hybrid.MAX_RANK}.get(
        name, job.level
    )
    if job.level > limit:
        return f"cannot draw excitations of rank {job.level}: its limit is {limit}"
    return ""
