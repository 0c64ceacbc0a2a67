import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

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
