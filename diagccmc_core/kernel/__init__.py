"""The compiled kernel, in the fastest build that this CPU can run."""

import re
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import InputError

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
    """The kernel for dense tensors, on SciPy's BLAS. The wide one has no limit on a row."""
    from scipy.linalg.cython_blas import __pyx_capi__ as blas

    name = "._dense_wide" if wide else "._dense_avx2" if _portable.has_avx2() else "._dense"
    module: Any = import_module(name, __name__)
    module.use_blas(_checked(blas["sgemm"]), _checked(blas["dgemm"]))
    return module


def _checked(gemm: object) -> object:
    """The kernel passes its six sizes as `int *`. An ILP64 SciPy reads them as `int64_t *`."""
    # A capsule's repr holds its name, which Cython sets to the C signature.
    if len(re.findall(r", int \*", repr(gemm))) != 6:
        raise InputError(
            "this SciPy's cython_blas does not take 32-bit integers, as diagccmc needs: it seems "
            "to be an ILP64 build. Install SciPy from PyPI or conda-forge, or build it with "
            "-Dcython-blas-abi=lp64."
        )
    return gemm
