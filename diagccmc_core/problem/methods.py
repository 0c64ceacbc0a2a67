"""The names of the truncation levels."""

from __future__ import annotations

import re
from numbers import Integral

from ..errors import InputError

MAX_LEVEL = 20
_LETTERS = "SDTQPH"
PERTURBATIVE_LEVELS = range(3, MAX_LEVEL + 1)
LAMBDA_SUFFIX = "_L"
EOM_PREFIXES = EXCITED, IONISED, ATTACHED = "EOM-", "EOM-IP-", "EOM-EA-"


def is_perturbative(method: str | int) -> bool:
    """Whether the highest rank only adds a correction, as in 'ccsdt(q)' or 'cc(3)(4)'."""
    return _bare(str(method)) in _perturbative_names()


def is_with_lambda(method: str | int) -> bool:
    """Whether that correction takes the converged Λ of the level below, as in 'ccsdt(q)_l'."""
    return _bare(str(method)).endswith(LAMBDA_SUFFIX)


def eom_prefix(method: str | int) -> str:
    """Which states it asks for beside the ground state; empty for none."""
    return max((x for x in ("", *EOM_PREFIXES) if _bare(str(method)).startswith(x)), key=len)


def ground_name(method: str) -> str:
    """'CCSDT' for 'EOM-IP-CCSDT', and for itself."""
    return method.removeprefix(eom_prefix(method))


def perturbative_names(level: int) -> tuple[str, ...]:
    plain = method_name(level, perturbative=True), f"CC({level - 1})({level})"
    return (*plain, *(name + LAMBDA_SUFFIX for name in plain))


def truncation_level(method: str | int) -> int:
    """The highest excitation rank of a method: 3 for 'ccsdt', 'ccsd(t)', 'diagccmc-cc(3)' or 3."""
    level = 0
    if isinstance(method, str):
        name = _bare(method)
        plain = ground_name(name)
        if is_perturbative(name):
            level = _perturbative_names()[name]
        elif numbered := re.fullmatch(r"CC\(([0-9]{1,9})\)", plain):
            level = int(numbered[1])
        elif f"CC{_LETTERS}".startswith(plain):
            level = len(plain) - 2
    elif isinstance(method, Integral) and not isinstance(method, bool):
        level = int(method)
    if not 1 <= level <= MAX_LEVEL:
        named = ", ".join(method_name(rank).lower() for rank in range(1, len(_LETTERS) + 1))
        raise InputError(
            f"unknown method {method!r}: use {named}, or cc(N) with N from 1 to {MAX_LEVEL}, "
            "each also after eom-, eom-ip- or eom-ea-; "
            "or ccsd(t), ccsdt(q), ccsdtq(p), ccsdtqp(h), cc(6)(7) and so on, each also with _l."
        )
    return level


def method_name(level: int, perturbative: bool = False) -> str:
    """'CCSDTQ' or 'CCSDT(Q)' for 4, and 'CC(7)' or 'CC(6)(7)' where the letters run out."""
    if perturbative and level <= len(_LETTERS):
        return f"{method_name(level - 1)}({_LETTERS[level - 1]})"
    if perturbative:
        return f"CC({level - 1})({level})"
    return f"CC{_LETTERS[:level]}" if level <= len(_LETTERS) else f"CC({level})"


def other_formulas(level: int, variant: str | None) -> dict[str, str]:
    """The names, as MRCC has them, of what a correction of this level and variant gives besides."""
    name = method_name(level, perturbative=True)
    found = {x: f"{name}/{x.upper()}" for x in "ab" if level > 3 and variant in ("a", "b")}
    return found | ({"doubles": "CCSDT[Q]"} if level == 4 else {})


def _bare(method: str) -> str:
    return method.strip().upper().removeprefix("DIAGCCMC-")


def _perturbative_names() -> dict[str, int]:
    return {name: level for level in PERTURBATIVE_LEVELS for name in perturbative_names(level)}
