"""The compiled kernel, in the fastest build that this CPU can run."""

import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

# In the checkout's own folder, this source hides the installed copy, which has the binaries.
__path__ += [str(Path(entry, *__name__.split("."))) for entry in sys.path]

_portable: Any = import_module("._portable", __name__)
build: Any = import_module("._avx2", __name__) if _portable.has_avx2() else _portable

MAX_RANK: int = build.MAX_RANK
WIDTHS = (1, 2, 4, 8, 16)


def of_width(width: int) -> Any:
    """The kernel for keys of this many 64-bit words."""
    return getattr(build, f"width{width}")


@cache
def dense(wide: bool = False) -> Any:
    """The kernel for dense tensors, on SciPy's BLAS. The wide one has no limit on a row."""
    from scipy.linalg.cython_blas import __pyx_capi__ as blas

    name = "._dense_wide" if wide else "._dense_avx2" if _portable.has_avx2() else "._dense"
    module: Any = import_module(name, __name__)
    module.use_blas(blas["sgemm"], blas["dgemm"])
    return module
