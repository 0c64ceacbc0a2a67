import pytest
from hypothesis import settings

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
