import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from diagccmc_core import kernel
from diagccmc_core.routes.hybrid import plan

# As if the environment were active: Psi4's own sub-jobs ask the first `psi4` for its version.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def psi4():
    """Psi4 with the plugin and default options. Tests without this fixture need no Psi4."""
    import psi4

    import diagccmc  # noqa: F401
    from psi4_session import clean_psi4

    with clean_psi4():
        yield psi4


@pytest.fixture
def factored(monkeypatch):
    """The hybrid route reads the vvvv vertex from its factors, however small it is."""
    monkeypatch.setattr(plan, "LARGEST_VVVV", 0)


@pytest.fixture(params=["_dense", "_dense_avx2", "_dense_avx512", "_dense_wide"])
def build(request, monkeypatch):
    """Each dense kernel that this processor can run, picked as on one that has no better."""
    name, portable = request.param, kernel._portable
    if "avx" in name and not getattr(portable, name.replace("_dense", "has"))():
        pytest.skip("the processor lacks those instructions")
    if name == "_dense_wide" and not (portable.has_avx2() or kernel.dense().IS_NARROW):
        pytest.skip("the portable build is the wide one here")
    monkeypatch.setattr(portable, "has_avx512", lambda: name == "_dense_avx512")
    if name == "_dense":
        monkeypatch.setattr(portable, "has_avx2", lambda: False)
    picked = kernel.dense.__wrapped__(name == "_dense_wide")
    assert picked.__name__.endswith(f".{name}")
    monkeypatch.setattr(kernel, "dense", lambda *_: picked)
    return picked
