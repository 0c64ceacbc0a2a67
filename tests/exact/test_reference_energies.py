"""Molecules on the exact route, against other programs."""

import numpy as np
import pytest

from diagccmc_core import solve
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from models import with_free_spins
from reference_cases import CASES
from reference_runs import hamiltonian, scf
from unrestricted import uhf_in_sto3g

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"
SLOW = {("n2-tz", 3), ("h2o-dimer", 3), ("nh3-c1", 4), ("h2o2-c1", 4), ("methanol-c1", 3)}
SLOW |= {("waters-4", 2)}
# Benzene's CCSDTQ fits no workstation, and its CCSDT has a test of its own.
ENTRIES = [
    pytest.param(case, level, marks=[pytest.mark.slow] * ((case, level) in SLOW))
    for case in CASES
    for level in CASES[case].correlation_energy
    if isinstance(level, int) and not case.startswith("benzene")
]


def exact(problem, level, **options):
    result = solve(problem, f"cc({level})", route="exact", **options)
    assert (result.converged, result.standard_error) == (True, 0)
    return result


def reference(psi4, molecule, **options):
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "d_convergence": 1e-9} | options)
    return psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1]


@pytest.mark.parametrize(("case", "level"), ENTRIES)
def test_default_settings(case, level):
    expected = CASES[case].correlation_energy[level]
    assert exact(hamiltonian(case), level).correlation_energy == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_benzene_within_2_5_gb(psi4):
    before = psi4.core.get_memory()
    psi4.core.set_memory_bytes(8 * 10**9, quiet=True)
    try:
        problem = build_hamiltonian(scf("benzene-1.397"))
    finally:
        psi4.core.set_memory_bytes(before, quiet=True)
    found = exact(problem, 3, threads=2, memory="2.5 GB").correlation_energy
    assert found == pytest.approx(CASES["benzene-1.397"].correlation_energy[3], abs=1e-6)


@pytest.mark.parametrize(("case", "level"), [("h2o-631g", 3), ("h2o-631g", 4), ("n2-minimal", 6)])
def test_a_tight_target_is_met_in_double_precision(case, level):
    """The references' own orbitals and digits limit the comparison."""
    found = exact(hamiltonian(case), level, target_error=1e-8).correlation_energy
    assert found == pytest.approx(CASES[case].correlation_energy[level], abs=5e-9)


@pytest.mark.parametrize(("case", "level"), [("h2o-1.0re", 4), ("bh3p-uhf", 3), ("bh3p-rohf", 3)])
def test_localised_orbitals(case, level):
    local = build_hamiltonian(scf(case), "boys")
    assert abs(np.triu(local.fock[0], 1)).max() > 0.05
    expected = CASES[case].correlation_energy[level]
    assert exact(local, level).correlation_energy == pytest.approx(expected, abs=1e-6)


def test_square_h4_as_psi4_orients_it_gives_the_samplers_root(psi4):
    molecule = CASES["h4-square"].molecule.removeprefix("no_reorient\n")
    problem = build_hamiltonian(reference(psi4, molecule))
    sampled = solve(problem, "ccsdtq", route="sampled", target_error=3e-4, seed=1)
    miss = exact(problem, 4).correlation_energy - sampled.correlation_energy
    assert abs(miss) < 4 * sampled.standard_error


def test_an_unstable_root_is_left_for_the_one_that_imaginary_time_reaches():
    """With free spins, the paper sees this root decay to -0.5192(8)."""
    result = exact(with_free_spins(hamiltonian("h2o-3.0re")), 2, solution="stable")
    root = CASES["h2o-3.0re"].correlation_energy[2]
    assert f"{root:.6f} is unstable in imaginary time, so the run left it" in result.notes[0]
    assert result.correlation_energy == pytest.approx(-0.5192, abs=8e-4)


# The totals below are PySCF 2.15.1's.
@pytest.mark.parametrize(
    ("molecule", "docc", "level", "total"),
    [
        ("H\nH 1 0.74", [0, 0, 0, 0, 0, 1, 0, 0], 2, -0.04062369),
        (WATER, [4, 0, 0, 1], 2, -75.32540238),
        (WATER, [4, 0, 0, 1], 3, -75.32637829),
    ],
    ids=["H2", "water CCSD", "water CCSDT"],
)
def test_a_doubly_excited_reference_keeps_its_state(psi4, molecule, docc, level, total):
    problem = build_hamiltonian(reference(psi4, molecule, docc=docc))
    assert exact(problem, level).total_energy == pytest.approx(total, abs=1e-6)


def test_a_core_hole_keeps_its_state(psi4):
    problem = uhf_in_sto3g(WATER, range(5), range(1, 5))
    for level, total in (2, -55.08054456), (3, -55.08075855):
        assert exact(problem, level).total_energy == pytest.approx(total, abs=1e-6)


def test_stretched_acetylene(psi4):
    geometry = "C 0 0 -1.2\nC 0 0 1.2\nH 0 0 -3.32\nH 0 0 3.32"
    problem = uhf_in_sto3g(geometry, [0, 1, 5, 6, 2, 3, 11], [0, 1, 5, 6, 7, 9, 10])
    assert problem.reference_energy == pytest.approx(-75.33603665, abs=1e-7)
    assert exact(problem, 3).total_energy == pytest.approx(-75.40168799, abs=1e-6)
