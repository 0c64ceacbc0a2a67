"""Integrals from the symmetry-distinct quartets, against those that Psi4 makes from all."""

import math
import tracemalloc
from contextlib import nullcontext
from itertools import product

import numpy as np
import psi4
import pytest

import diagccmc  # noqa: F401
from diagccmc_core.errors import InputError
from diagccmc_core.integrals import packed
from diagccmc_core.integrals.sparse import Sparse
from diagccmc_psi4.hamiltonian import integrals
from diagccmc_psi4.hamiltonian.fitting import auxiliary_basis
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from diagccmc_psi4.hamiltonian.localization import localized
from diagccmc_psi4.hamiltonian.orbitals import orbitals_of
from diagccmc_psi4.hamiltonian.symmetry import shell_images
from psi4_session import clean_psi4
from reference_runs import scf

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"
RECTANGLE = "".join(f"H {x} {y} 0\n" for x, y in product((-0.4, 0.4), (-0.9, 0.9)))
BOX = "".join(f"H {x} {y} {z}\n" for x, y, z in product((-0.4, 0.4), (-0.9, 0.9), (-1.1, 1.1)))
TWISTED = "H 0.2 0.35 0.9\nH -0.2 -0.35 0.9\nH 0.2 -0.35 -0.9\nH -0.2 0.35 -0.9"


@pytest.fixture(autouse=True)
def _clean():
    with clean_psi4():
        yield


def run(molecule, **options):
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "num_frozen_docc": 1} | options)
    return psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1]


def operations(wavefunction):
    return len(shell_images(wavefunction, psi4.core.MintsHelper(wavefunction.basisset())))


def assert_agrees(h, wavefunction, spins):
    mints = psi4.core.MintsHelper(wavefunction.basisset())
    eri = mints.ao_eri()
    columns = [psi4.core.Matrix.from_array(each.active) for each in spins]
    for (s, t), block in zip([(0, 0), (0, 1), (1, 1)], h.two_body.blocks, strict=True):
        if t == 0 or not h.restricted:
            expected = mints.mo_eri(columns[s], columns[s], columns[t], columns[t]).to_array()
            assert np.abs(block.toarray() - expected.reshape(block.shape)).max() < 1e-11
        assert block.has_canonical_format
    blocks = zip(wavefunction.aotoso().nph, wavefunction.H().nph, strict=True)
    bare = sum(to_so @ block @ to_so.T for to_so, block in blocks if block.size)
    densities = [each.frozen_core @ each.frozen_core.T for each in spins]
    coulomb = np.einsum("mnls,ls", eri.np, sum(densities))
    for orbitals, density, one_body in zip(spins, densities, h.one_body, strict=True):
        fock = bare + coulomb - np.einsum("mnls,ns", eri.np, density)
        assert np.abs(one_body - orbitals.active.T @ fock @ orbitals.active).max() < 1e-11
    assert h.reference_energy == pytest.approx(wavefunction.energy(), abs=1e-10)


@pytest.mark.parametrize("group", ["c1", "ci", "c2", "cs", "d2", "c2v", "c2h", "d2h"])
def test_every_group_with_atoms_in_general_positions(group):
    wavefunction = run(f"{BOX}symmetry {group}", basis="sto-3g")
    assert wavefunction.molecule().schoenflies_symbol() == group
    assert operations(wavefunction) == wavefunction.nirrep()
    assert_agrees(build_hamiltonian(wavefunction), wavefunction, orbitals_of(wavefunction))


@pytest.mark.parametrize(
    ("molecule", "options", "permutations"),
    [
        pytest.param(RECTANGLE, {"basis": "6-31g**"}, 4, id="plane"),
        pytest.param(TWISTED, {"basis": "6-31g**"}, 4, id="D2"),
        pytest.param(WATER, {"basis": "6-31g*"}, 2, id="Cartesian"),
        pytest.param(WATER, {"basis": "6-31g*", "puream": True}, 2, id="spherical"),
        pytest.param("1 2\n" + WATER, {"reference": "uhf", "num_frozen_uocc": 2}, 2, id="UHF"),
        pytest.param("0 3\nO\nO 1 1.2", {"reference": "rohf"}, 2, id="ROHF"),
        pytest.param("Be 0 0 0\n@He 0 0 2\n@He 0 0 -2", {}, 2, id="ghosts"),
        pytest.param("Cl\nCl 1 2", {"basis": "lanl2dz"}, 2, id="ECP"),
        pytest.param("Li\nLi 1 30", {"basis": "sto-3g"}, 2, id="screened"),
        pytest.param(
            "no_com\nno_reorient\nH 1 2 0.4\nH 1 2 -0.4\nHe 1 4 0", {}, None, id="off the origin"
        ),
        pytest.param(
            WATER,
            {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0, 0, 0.01]},
            2,
            id="field",
        ),
    ],
)
def test_atoms_that_symmetry_exchanges(molecule, options, permutations):
    wavefunction = run(molecule, **options)
    assert permutations in (None, operations(wavefunction))
    assert_agrees(build_hamiltonian(wavefunction), wavefunction, orbitals_of(wavefunction))


def test_every_build_of_the_kernel(build):
    wavefunction = run("1 2\n" + WATER, reference="uhf", basis="cc-pvdz")
    assert_agrees(build_hamiltonian(wavefunction), wavefunction, orbitals_of(wavefunction))


def test_localised_orbitals_use_no_symmetry():
    wavefunction = run(WATER)
    local = localized(orbitals_of(wavefunction)[0], [4], wavefunction, "boys")
    assert_agrees(build_hamiltonian(wavefunction, "boys"), wavefunction, [local, local])


def test_a_basis_that_is_not_quite_symmetric_uses_no_symmetry():
    wavefunction = run(WATER, basis="sto-3g")
    wavefunction.basisset().move_atom(1, psi4.core.Vector3(0, 1e-8, 0))
    assert operations(wavefunction) == 1


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize("case", ["methanol-c1", "bh3p-uhf"])
def test_any_number_of_threads_gives_the_same_bits(case, is_fitted, monkeypatch):
    wavefunction, found = scf(case), []
    auxiliary = auxiliary_basis(wavefunction.molecule(), "cc-pvdz") if is_fitted else None
    for threads in 1, 2, 5:
        monkeypatch.setattr(psi4.core, "get_num_threads", lambda count=threads: count)
        made = build_hamiltonian(wavefunction, auxiliary=auxiliary)
        found.append(np.r_[made.constant, np.ravel(made.one_body), made.two_body.values])
    assert all(np.array_equal(each, found[0]) for each in found)


def test_the_watch_can_end_the_work_at_any_stage():
    calls = []
    build_hamiltonian(scf("h2o-dimer"), watch=lambda: calls.append(None))
    assert len(calls) > 20
    for allowed in (0, len(calls) // 2, len(calls) - 1):
        with pytest.raises(IndexError, match="pop from empty"):
            build_hamiltonian(scf("h2o-dimer"), watch=calls[:allowed].pop)


@pytest.mark.parametrize("case", ["n2-dz", "bh3p-uhf"])
def test_the_memory_asked_for_is_enough_and_is_what_is_used(case, monkeypatch):
    """The result's pages are untouched, and so free, until the half transform has given way."""
    wavefunction, claims = scf(case), []
    monkeypatch.setattr(packed, "ELEMENTS_AT_ONCE", 1 << 10)
    # Its list of the loaded libraries grows with the tests that have run, and is not forecast.
    monkeypatch.setattr(integrals, "blas_threads", nullcontext)
    build_hamiltonian(wavefunction)  # the first call also loads the kernel
    tracemalloc.start()
    try:
        made = build_hamiltonian(wavefunction, check=lambda _, size: claims.append(size))
        peak = tracemalloc.get_traced_memory()[1] - made.two_body.nbytes
    finally:
        tracemalloc.stop()
    if not made.restricted:  # those between opposite spins are written before that
        count = made.two_body.pairs.of_irrep
        peak += 8 * sum(len(count(irrep, 0)) * len(count(irrep, 1)) for irrep in range(8))
    assert peak < claims[0] < 1.6 * peak


@pytest.mark.parametrize("keywords", [{}, {"route": "exact"}, {"route": "hybrid"}], ids=str)
def test_a_job_that_cannot_fit_is_refused_before_its_integrals(keywords, monkeypatch):
    monkeypatch.setattr(integrals.Transformation, "first_half", None)
    with pytest.raises(psi4.ValidationError, match=r"not enough memory.*Ask for \S+ GB"):
        psi4.energy("diagccmc-ccsdtqph", ref_wfn=scf("n2-tz"), **keywords)


def test_separate_fragments_get_sparse_integrals_and_a_molecule_packed_ones():
    atoms = "\n".join(f"He 0 0 {20 * k}" for k in range(12))
    fragments = build_hamiltonian(run(atoms, num_frozen_docc=0), "boys")
    assert isinstance(fragments.two_body, Sparse)
    n = (molecule := build_hamiltonian(run(f"{WATER}\nsymmetry c1"))).n_orbitals
    assert molecule.two_body.nbytes == 8 * math.comb(math.comb(n + 1, 2) + 1, 2)


def test_too_little_memory_is_refused_before_the_work(monkeypatch):
    wavefunction = scf("n2-minimal")
    monkeypatch.setattr(psi4.core, "get_memory", lambda: 1000)
    with pytest.raises(InputError, match="memory for the integrals"):
        build_hamiltonian(wavefunction, watch=pytest.fail)
