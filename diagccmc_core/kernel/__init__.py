"""The compiled kernel, in the fastest build that this CPU can run."""

from importlib import import_module
from typing import Any

_portable: Any = import_module("._portable", __name__)
build: Any = import_module("._avx2", __name__) if _portable.has_avx2() else _portable

MAX_RANK: int = build.MAX_RANK
WIDTHS = (1, 2, 4, 8, 16)


def of_width(width: int) -> Any:
    """The kernel for keys of this many 64-bit words."""
    return getattr(build, f"width{width}")
