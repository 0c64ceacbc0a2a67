"""The compiled kernel, in the fastest build that this CPU can run."""

import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

# In the checkout's own folder, this source hides the installed copy, which has the binaries.
__path__ += [str(Path(entry, *__name__.split("."))) for entry in sys.path]

_portable: Any = import_module("._portable", __name__)
build: Any = import_module("._avx2", __name__) if _portable.has_avx2() else _portable

MAX_RANK: int = build.MAX_RANK
WIDTHS = sorted(int(name.removeprefix("width")) for name in dir(build) if name.startswith("width"))
MAX_SAMPLED_ORBITALS = 32 * WIDTHS[-1]  # a key has a bit for each spin orbital


def of_width(width: int) -> Any:
    """The kernel for keys of this many 64-bit words."""
    return getattr(build, f"width{width}")


@cache
def dense(wide: bool = False) -> Any:
    """The kernel for dense tensors. The wide one has no limit on a row."""
    if _portable.has_avx2():
        name = "_wide" if wide else "_avx512" if _portable.has_avx512() else "_avx2"
        return import_module(f"._dense{name}", __name__)
    plain: Any = import_module("._dense", __name__)
    return import_module("._dense_wide", __name__) if wide and plain.IS_NARROW else plain


def einsum(rule: str, a: np.ndarray, b: np.ndarray, threads: int = 1) -> np.ndarray:
    """As NumPy's, with each letter in two of the arrays, and at a rate that no BLAS decides."""
    of_a, of_b, of_out = rule.replace("->", ",").split(",")
    sizes = dict(zip(of_a + of_b, a.shape + b.shape, strict=True))
    out = np.empty([sizes[label] for label in of_out], a.dtype)
    dense().multiply(out, of_out, a, of_a, b, of_b, 1, False, threads)
    return out
