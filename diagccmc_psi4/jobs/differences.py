"""How exactly to solve for a derivative. Differences divide each error by a small displacement."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.problem.options import Options
from diagccmc_core.results.outcome import Outcome

from ..request.callers import HAS_PLANS
from ..request.purpose import Purpose

# By order: the name, the noise in one element for errors and displacements of 1, and the most
# noise in atomic units that leaves the derivative of any use.
_ORDERS = {1: ("gradient", 0.5**0.5, 1e-3), 2: ("Hessian", 6**0.5, 1e-2)}
# By order: the sum of the five-point formula's weights, and the error allowed without noise.
_EXACT = {1: (3 / 2, 3e-7), 2: (16 / 3, 1e-5)}
# An element of an analytic gradient errs by less than this share of `target_error`.
GRADIENT_PER_TARGET = 3e-3
# A natural occupation changes by less than this share of itself for each bohr.
OCCUPATION_SLOPE = 3.0


def fit_for_gradient(options: Options, purpose: Purpose) -> Options:
    """For an analytic one. It errs no more than differences would, alone or in a Hessian."""
    weight, allowed = _EXACT[1]
    if purpose.order:
        allowed = min(allowed, _EXACT[2][1] * purpose.displacement / weight)
    target = min(options.target_error, allowed / GRADIENT_PER_TARGET)
    # Localised orbitals would only lose the symmetry.
    return replace(options, route="exact", target_error=target, density=True, localize="none")


def target_for_nested_differences(options: Options, purpose: Purpose) -> float:
    """That of energies whose gradient may itself be one of a Hessian's."""
    if purpose.order:
        options = _tightened(purpose._replace(order=2), options)
    return options.target_error


def clearance_for(purpose: Purpose) -> float:
    return OCCUPATION_SLOPE * purpose.displacement * bool(purpose.order)


def fit_for_differences(
    run: Callable[[Options], Outcome], level: int, options: Options, purpose: Purpose
) -> Outcome:
    """`run(options)`, but inside a gradient or a Hessian as exactly as that needs."""
    if not purpose.order:
        return run(options)
    if not HAS_PLANS:  # later versions say so once, when they plan
        core.print_out("\n  Analytic gradients need Psi4 1.11, so this one takes differences.\n")
    outcome = None
    if options.route in (None, "exact"):
        try:
            outcome = run(_tightened(purpose, options))
        except InputError:
            # Where the exact route does not fit, a target that is small enough lets another serve.
            if options.route or _is_swamped(purpose, options):
                raise
            core.print_out("\n  Route exact cannot run so, and the options stand as they were.\n")
    else:
        _refuse_if_swamped(purpose, level, options)
    outcome = outcome or run(options)
    _warn_of_noise(purpose, outcome.result.standard_error)
    return outcome


def _tightened(purpose: Purpose, options: Options) -> Options:
    weight, allowed = _EXACT[purpose.order]
    # The exact route leaves a hundredth of its target.
    target = min(options.target_error, 100 * allowed * purpose.displacement**purpose.order / weight)
    name = _ORDERS[purpose.order][0]
    core.print_out(
        f"\n  For a finite-difference {name}, route is exact and target_error is {target:.2g}.\n"
    )
    return replace(options, route="exact", target_error=target)


def _is_swamped(purpose: Purpose, options: Options) -> bool:
    return _noise(purpose, options.target_error) > _ORDERS[purpose.order][2]


def _refuse_if_swamped(purpose: Purpose, level: int, options: Options) -> None:
    stochastic = options.semistochastic is False or options.sampler == "even"
    if level > (0 if stochastic else 2) and _is_swamped(purpose, options):
        name, _, most = _ORDERS[purpose.order]
        noise = _noise(purpose, options.target_error)
        raise InputError(
            f"a finite-difference {name} from stochastic energies with target_error "
            f"{options.target_error:g} would have noise of {noise:.1g} a.u. in each element. "
            f"Set diagccmc_target_error below {options.target_error * most / noise:.2g}, "
            "or a larger disp_size; or leave route and the sampler's options unset."
        )


def _warn_of_noise(purpose: Purpose, standard_error: float) -> None:
    if standard_error > 0:
        name, noise = _ORDERS[purpose.order][0], _noise(purpose, standard_error)
        effect = f"is stochastic, and puts noise of about {noise:.1g} a.u."
        warning = f"diagccmc: this energy {effect} into the finite-difference {name}."
        core.print_out(f"    {warning}\n")
        warnings.warn(warning, RuntimeWarning, stacklevel=2)


def _noise(purpose: Purpose, error: float) -> float:
    return _ORDERS[purpose.order][1] * error / purpose.displacement**purpose.order
