"""The (T) over spatial orbitals, beside the general sum."""

import pytest

from diagccmc_core import load, solve
from diagccmc_core.equations import perturbative, spin_free_triples
from diagccmc_core.routes.exact import route
from diagccmc_core.run.interrupts import Clock
from diagccmc_core.tensors.tensor import Layout
from reference_runs import hamiltonian


def energy(case, **options):
    options = {"route": "exact", "target_error": 1e-7} | options  # in double precision
    return solve(hamiltonian(case), "ccsd(t)", **options).correlation_energy


def take_the_general_sum(patch):
    patch.setattr(spin_free_triples, "applies", lambda *_: False)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(spin_free_triples, "TILE_WORK", 0)
    monkeypatch.setattr(spin_free_triples, "FEWEST_TRIPLES", 5)
    monkeypatch.setattr(perturbative, "tile_size", lambda *_: 1)
    monkeypatch.setattr(Layout.slabs, "__defaults__", (1,))


# D2h with empty irreps, D2h, C2v, and no symmetry with more than one cube of virtual orbitals.
@pytest.mark.parametrize("case", ["n2-minimal", "n2-dz", "h2o-dz", "nh3-c1"])
def test_it_equals_the_general_sum_with_the_same_bits_on_any_threads(case, monkeypatch):
    found = energy(case, threads=1)
    assert energy(case, threads=3) == found
    take_the_general_sum(monkeypatch)
    assert found == pytest.approx(energy(case), abs=1e-13)


@pytest.mark.parametrize("began_general", [False, True])
def test_it_resumes_its_own_tiles_and_not_those_of_earlier_releases(
    began_general, small_tiles, tmp_path, monkeypatch
):
    whole = energy("h2o-631g")
    with monkeypatch.context() as patch:

        def two_tiles(*arguments):
            for count, share in enumerate(perturbative.corrections_by_tile(*arguments)):
                patch.setattr(Clock, "seconds", 1000.0 * count)
                yield share

        patch.setattr(route, "corrections_by_tile", two_tiles)
        if began_general:
            take_the_general_sum(patch)
        part = energy("h2o-631g", checkpoint=tmp_path, max_time=1000)
    assert load(tmp_path).correlation_energy == part > whole + 1e-6
    assert energy("h2o-631g", checkpoint=tmp_path) == pytest.approx(whole, abs=1e-13)
