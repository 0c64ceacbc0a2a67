"""Global options, which Psi4 lets only a compiled plugin declare."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Collection
from functools import cache
from pathlib import Path

from psi4 import core

_LIBRARY = Path("diagccmc_psi4", "diagccmc_options.so")
# The library holds a bare pointer to its callback.
_kept_alive: list[object] = []


def declare_global_strings(keys: Collection[str], default: str) -> None:
    """Psi4 calls back on loading and at every `clean_options`. The values keep their case."""

    @ctypes.CFUNCTYPE(None)
    def declare() -> None:
        for key in keys:
            core.get_options().add_str_i(key, default, "")

    _kept_alive.append(declare)
    pointer = ctypes.c_void_p.in_dll(ctypes.CDLL(_library_path()), "diagccmc_declare")
    pointer.value = ctypes.cast(declare, ctypes.c_void_p).value
    keep_declared()


def keep_declared() -> None:
    """This does nothing unless the script has closed Psi4's plugins."""
    core.plugin_load(_library_path())


@cache
def _library_path() -> str:
    """In an editable install, or in the checkout's own folder, it is not beside this source."""
    for folder in str(Path(__file__).parents[2]), *sys.path:
        if (path := Path(folder, _LIBRARY)).is_file():
            return str(path.absolute())
    raise ImportError(f"diagccmc is not built: {_LIBRARY} is missing. Run `make install`.")
