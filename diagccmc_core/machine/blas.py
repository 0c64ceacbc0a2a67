"""How many threads the BLAS under NumPy may use."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_MULTI_THREADED, _SINGLE_THREADED = 0, 1


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Accelerate, unknown to threadpoolctl, can only be held to one thread or left to choose."""
    libraries = ThreadpoolController().select(user_api="blas")
    others = [each.internal_api for each in libraries.lib_controllers if each.internal_api != "mkl"]
    with libraries.select(internal_api=others).limit(limits=count), ExitStack() as restore:
        for mkl in libraries.select(internal_api="mkl").lib_controllers:
            restore.enter_context(_mkl_threads(mkl.dynlib, count))
        if accelerate := _accelerate():
            restore.callback(accelerate.BLASSetThreading, accelerate.BLASGetThreading())
            accelerate.BLASSetThreading(_SINGLE_THREADED if count == 1 else _MULTI_THREADED)
        yield


@contextmanager
def _mkl_threads(mkl: ctypes.CDLL, count: int) -> Iterator[None]:
    """Set the global count, which binds the kernel's threads too.

    A thread's own count overrides it, and 0 removes that. threadpoolctl leaves one behind, after
    which Psi4's `set_num_threads` has no effect on MKL.
    """
    own = mkl.MKL_Set_Num_Threads_Local(0)
    shared = mkl.MKL_Get_Max_Threads()
    try:
        mkl.MKL_Set_Num_Threads(count)
        yield
    finally:
        mkl.MKL_Set_Num_Threads(shared)
        mkl.MKL_Set_Num_Threads_Local(own)


@cache
def _accelerate() -> ctypes.CDLL | None:
    """None before macOS 15, where only VECLIB_MAXIMUM_THREADS limits it, and on other systems."""
    try:
        library = ctypes.CDLL(_ACCELERATE)
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None
