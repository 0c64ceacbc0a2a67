"""The method names that the plugin serves, and the lower energies that each job can give."""

from __future__ import annotations

from functools import cache

import psi4

from diagccmc_core.problem.methods import (
    EOM_PREFIXES,
    LAMBDA_SUFFIX,
    MAX_LEVEL,
    PERTURBATIVE_LEVELS,
    eom_prefix,
    is_perturbative,
    is_with_lambda,
    method_name,
    perturbative_names,
    truncation_level,
)

PREFIX = "diagccmc-"
# Psi4 has these itself, and the others only through MRCC.
_BUILT_IN = ("ccsd", "ccsd(t)")
_OF_MRCC = (
    *("ccsdt", "ccsdt(q)", "ccsdtq", "ccsdtq(p)", "ccsdtqp", "ccsdtqp(h)", "ccsdtqph"),
    *("ccsd(t)_l", "ccsdt(q)_l", "ccsdtq(p)_l", "ccsdtqp(h)_l"),
)


@cache
def served_names() -> tuple[str, ...]:
    """Settled by the first call, which comes before any of them is added to Psi4."""
    spellings: list[tuple[str, ...]]
    spellings = [(method_name(level), f"CC({level})") for level in range(1, MAX_LEVEL + 1)]
    spellings += [tuple(x + name for x in EOM_PREFIXES for name in pair) for pair in spellings]
    spellings += map(perturbative_names, PERTURBATIVE_LEVELS)
    ours = dict.fromkeys(PREFIX + name.lower() for pair in spellings for name in pair)
    return (*ours, *(name for name in _OF_MRCC if name not in psi4.driver.procedures["energy"]))


def is_bare(name: str) -> bool:
    """Whoever calls a method by its plain name expects no noise."""
    return not name.startswith(PREFIX)


def standard_name(name: str) -> str:
    plain = method_name(truncation_level(name), is_perturbative(name))
    return plain + LAMBDA_SUFFIX * is_with_lambda(name)


def names_below(name: str) -> list[str]:
    """Every spelling of the methods from CCSD up that come before this one."""
    candidates = () if eom_prefix(name) else (*_BUILT_IN, *_ground_names())
    return [each for each in candidates if position("ccsd") <= position(each) < position(name)]


@cache
def _ground_names() -> list[str]:
    return [name for name in served_names() if not eom_prefix(name)]


@cache
def position(name: str) -> float:
    """In the order CCSD, CCSD(T), CCSD(T)_L, CCSDT, CCSDT(Q) and so on."""
    return truncation_level(name) - is_perturbative(name) / 2 + is_with_lambda(name) / 4
