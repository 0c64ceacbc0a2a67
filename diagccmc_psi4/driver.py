"""What Psi4's driver needs to treat the methods as its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psi4

from diagccmc_core.errors import ConvergenceError, InputError
from diagccmc_core.methods import MAX_LEVEL, method_name

from .options import register_options


def register(procedure: Callable[..., psi4.core.Wavefunction]) -> None:
    """Add every truncation level to `energy()` and to composite methods, and add the options."""
    register_options()
    for level in range(1, MAX_LEVEL + 1):
        method = method_name(level)
        for name in f"diagccmc-{method.lower()}", f"diagccmc-cc({level})":
            psi4.driver.procedures["energy"][name] = procedure
            # The prefix stops a composite method from taking this energy for an exact one.
            psi4.driver.driver_cbs.VARH[name] = {
                "hf": "HF TOTAL ENERGY",
                name: f"DIAGCCMC-{method} TOTAL ENERGY",
            }


@contextmanager
def psi4_errors(name: str) -> Iterator[None]:
    """Raise the core's errors as the ones that Psi4's users catch."""
    try:
        yield
    except InputError as error:
        raise psi4.ValidationError(f"{name}: {error}") from None
    except ConvergenceError as error:
        raise psi4.ConvergenceError(f"{name} ({error})", error.steps) from None
