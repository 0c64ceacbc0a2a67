"""The kernel takes SciPy's BLAS only if their integers have one size."""

import ctypes
from types import SimpleNamespace

import pytest
from scipy.linalg import cython_blas

from diagccmc_core import InputError, kernel

POINTER, TEXT, OBJECT = ctypes.c_void_p, ctypes.c_char_p, ctypes.py_object
name_of = ctypes.PYFUNCTYPE(TEXT, OBJECT)(("PyCapsule_GetName", ctypes.pythonapi))
capsule = ctypes.PYFUNCTYPE(OBJECT, POINTER, TEXT, POINTER)(("PyCapsule_New", ctypes.pythonapi))


@pytest.fixture
def given(monkeypatch):
    """What `dense` hands to a kernel that calls nothing."""
    capsules = []
    module = SimpleNamespace(use_blas=lambda *each: capsules.extend(each))
    monkeypatch.setattr(kernel, "import_module", lambda *_: module)
    return capsules


def test_32_bit_integers_are_taken(given):
    kernel.dense.__wrapped__()
    assert given == [cython_blas.__pyx_capi__[name] for name in ("sgemm", "dgemm")]


@pytest.mark.parametrize("integer", [b"int64_t", b"long int", b"__pyx_t_5scipy_blas_int"])
@pytest.mark.parametrize("name", ["sgemm", "dgemm"])
def test_other_integers_are_refused(given, monkeypatch, name, integer):
    signature = name_of(cython_blas.__pyx_capi__[name]).replace(b"int *", integer + b" *")
    with monkeypatch.context() as patch:  # the capsule must not outlive its name
        patch.setitem(cython_blas.__pyx_capi__, name, capsule(1, signature, None))
        with pytest.raises(InputError, match=r"32-bit integers.*ILP64"):
            kernel.dense.__wrapped__()
    assert not given
