"""The options as Psi4 holds them: global strings DIAGCCMC_<NAME>, parsed by the core.

Psi4 cannot declare a float option from Python, cuts floats and 64-bit integers short, accepts
misspelt local options, and passes only global ones on to sub-jobs. Wrapping its two setters mends
all of that, and touches no other option.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from difflib import get_close_matches
from functools import cache, wraps
from typing import Any

import psi4
from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.problem.options import Options

from .declaration import declare_global_strings, keep_declared

_PREFIX = "DIAGCCMC_"
_FROM_PSI4 = {"threads": core.get_num_threads, "memory": core.get_memory}
_KEYS = {
    option.name: _PREFIX + option.name.upper()
    for option in fields(Options)
    if option.name not in _FROM_PSI4
}


@cache
def register_options() -> None:
    """Accept `diagccmc_NAME`, `diagccmc__NAME` and `set diagccmc { NAME ... }` as one option."""
    declare_global_strings(_KEYS.values(), "auto")
    set_global, set_local = core.set_global_option, core.set_local_option

    def set_ours(spelling: str, value: object) -> Any:
        try:
            key = _KEYS[_name_of(spelling)]
        except InputError as error:
            raise psi4.ValidationError(f"diagccmc: {error}") from None
        keep_declared()
        return set_global(key, "auto" if value is None else str(value))

    @wraps(set_global)
    def set_global_option(key: str, value: object) -> Any:
        if key.upper().startswith(_PREFIX):
            return set_ours(key[len(_PREFIX) :], value)
        return set_global(key, value)

    @wraps(set_local)
    def set_local_option(module: str, key: str, value: object) -> Any:
        if module.strip().upper() == "DIAGCCMC":
            return set_ours(key, value)
        return set_local(module, key, value)

    core.set_global_option, core.set_local_option = set_global_option, set_local_option
    _protect_keywords()


def _protect_keywords() -> None:
    """The driver would lower a path's case, and take 'none', 'nope' or 0 for False."""
    lower = psi4.driver.p4util.kwargs_lower

    @wraps(lower)
    def kwargs_lower(kwargs: dict[str, Any]) -> dict[str, Any]:
        kept = {key.lower(): value for key, value in kwargs.items() if _is_option(key)}
        return {**lower(kwargs), **kept}

    psi4.driver.p4util.kwargs_lower = kwargs_lower


def read_options(*calls: Mapping[str, Any]) -> Options:
    """The options set in Psi4, overridden by any among the keywords of these driver calls."""
    keep_declared()
    settings = {name: core.get_global_option(key) for name, key in _KEYS.items()}
    for keyword, value in (item for keywords in calls for item in keywords.items()):
        if is_our_keyword(keyword):
            settings[_name_of(keyword.upper().removeprefix(_PREFIX).lstrip("_"))] = value
    return Options.parse(settings | {name: read() for name, read in _FROM_PSI4.items()})


@cache
def is_our_keyword(keyword: str) -> bool:
    """Psi4's drivers pass keywords of their own, so only one close to ours is a misspelling."""
    is_close = get_close_matches(keyword.lower(), [*_KEYS, *_FROM_PSI4], cutoff=0.85)
    return bool(is_close) or _is_option(keyword)


def _is_option(keyword: str) -> bool:
    return keyword.lower() in _KEYS or keyword.upper().startswith(_PREFIX)


def _name_of(spelling: str) -> str:
    name = Options.name_of(spelling.lower())
    if name in _FROM_PSI4:
        raise InputError(
            f"{name} is Psi4's own setting: use its `memory` line, `psi4 -n`, or set_num_threads."
        )
    return name
