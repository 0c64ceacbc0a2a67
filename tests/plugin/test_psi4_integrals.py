"""The Hamiltonian taken from a wavefunction, against Psi4's own integrals and energies."""

import numpy as np
import psi4
import pytest

from diagccmc_core.errors import InputError
from diagccmc_core.integrals.pairs import NEGLIGIBLE
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from diagccmc_psi4.hamiltonian.orbitals import orbitals_of
from psi4_session import clean_psi4
from reference_runs import hamiltonian, scf

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"
AMIDOGEN = "0 2\nN\nH 1 1.02\nH 1 1.02 2 103"


@pytest.fixture(autouse=True)
def _clean():
    with clean_psi4():
        yield


def run(method, molecule, **options):
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "d_convergence": 1e-10} | options)
    return psi4.energy(method, molecule=psi4.geometry(molecule), return_wfn=True)[1]


def mp2_energy(h):
    """In semicanonical orbitals and with singles, so that it holds for ROHF too."""
    energy, holes, particles, gaps = 0.0, [], [], []
    for fock, filled in zip(h.fock, h.n_occupied, strict=True):
        low, occupied = np.linalg.eigh(fock[:filled, :filled])
        high, virtual = np.linalg.eigh(fock[filled:, filled:])
        holes.append(np.eye(h.n_orbitals)[:, :filled] @ occupied)
        particles.append(np.eye(h.n_orbitals)[:, filled:] @ virtual)
        gaps.append(high - low[:, None])
        energy -= np.sum((holes[-1].T @ fock @ particles[-1]) ** 2 / gaps[-1])
    for (s, t), block in zip([(0, 0), (0, 1), (1, 1)], h.two_body.blocks, strict=True):
        iajb = np.kron(holes[s], particles[s]).T @ block @ np.kron(holes[t], particles[t])
        iajb = iajb.reshape(gaps[s].shape + gaps[t].shape)
        squares = (iajb - iajb.swapaxes(1, 3)) ** 2 / 4 if s == t else iajb**2
        energy -= np.sum(squares / np.add.outer(gaps[s], gaps[t]))
    return energy


@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        (WATER, {}),
        (WATER + "\nsymmetry c1", {"freeze_core": True}),
        (WATER, {"frozen_docc": [1, 0, 0, 1], "frozen_uocc": [2, 0, 1, 0], "qc_module": "detci"}),
        (AMIDOGEN, {"reference": "uhf"}),
        (AMIDOGEN, {"reference": "uhf", "freeze_core": True, "qc_module": "occ"}),
        (AMIDOGEN, {"reference": "rohf"}),
    ],
)
def test_mp2_agrees_with_psi4(molecule, options):
    h = build_hamiltonian(run("scf", molecule, **options))
    run("mp2", molecule, mp2_type="conv", **options)
    assert h.reference_energy == pytest.approx(psi4.variable("SCF TOTAL ENERGY"), abs=1e-9)
    assert mp2_energy(h) == pytest.approx(psi4.variable("MP2 CORRELATION ENERGY"), abs=1e-8)


def test_every_block_agrees_with_psi4_and_holds_no_noise():
    wavefunction = run("scf", AMIDOGEN, reference="uhf", freeze_core=True, num_frozen_uocc=2)
    h = build_hamiltonian(wavefunction)
    assert h.n_orbitals == 10
    mints = psi4.core.MintsHelper(wavefunction.basisset())
    columns = [psi4.core.Matrix.from_array(each.active) for each in orbitals_of(wavefunction)]
    for (s, t), block in zip([(0, 0), (0, 1), (1, 1)], h.two_body.blocks, strict=True):
        expected = mints.mo_eri(columns[s], columns[s], columns[t], columns[t]).np
        np.testing.assert_allclose(block.toarray(), expected.reshape(block.shape), atol=1e-11)
        assert np.abs(block.data).min() >= NEGLIGIBLE
        (p, q), (r, u) = (np.divmod(index, h.n_orbitals) for index in block.nonzero())
        assert not (h.irreps[s][p] ^ h.irreps[s][q] ^ h.irreps[t][r] ^ h.irreps[t][u]).any()


@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        pytest.param(WATER, {"docc": [4, 0, 0, 1]}, id="non-aufbau"),
        pytest.param(
            AMIDOGEN,
            {"reference": "rohf", "docc": [2, 0, 1, 1], "socc": [1, 0, 0, 0], "freeze_core": True},
            id="excited ROHF",
        ),
        pytest.param("He\n@He 1 2", {}, id="ghost"),
        pytest.param("H\nI 1 1.6", {"basis": "lanl2dz"}, id="ECP"),
        pytest.param(
            WATER,
            {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0, 0, 0.01]},
            id="field",
        ),
        pytest.param(WATER, {"s_tolerance": 0.1}, id="linear dependence"),
        pytest.param("H", {"reference": "uhf", "basis": "sto-3g"}, id="one function"),
        pytest.param("He", {"basis": "sto-3g", "num_frozen_docc": 1}, id="all frozen"),
    ],
)
def test_the_reference_energy_is_rebuilt(molecule, options):
    wavefunction = run("scf", molecule, **options)
    rebuilt = build_hamiltonian(wavefunction).reference_energy
    assert rebuilt == pytest.approx(wavefunction.energy(), abs=1e-9)


@pytest.mark.parametrize("scf_type", ["df", "cd"])
def test_fitted_orbitals_get_the_exact_energy(scf_type):
    exact = run("scf", WATER).energy()
    fitted = run("scf", WATER, scf_type=scf_type)
    assert abs(fitted.energy() - exact) > 1e-6
    assert build_hamiltonian(fitted).reference_energy == pytest.approx(exact, abs=2e-7)


def test_labels_count_the_frozen_orbitals():
    h = hamiltonian("h2o-dz")
    assert h.labels[0][:5] == ("2a1", "1b2", "3a1", "1b1", "4a1")
    assert h.irreps[0][:5].tolist() == [0, 3, 0, 2, 0]
    assert h.closed_shell


def test_only_restricted_orbitals_share_their_integrals():
    assert hamiltonian("bh3p-rohf").restricted
    assert hamiltonian("bh3p-rohf").n_occupied == (4, 3)
    assert not hamiltonian("bh3p-uhf").restricted


def test_a_saved_wavefunction_serves(tmp_path):
    scf("n2-minimal").to_file(str(tmp_path / "saved.npy"))
    h = build_hamiltonian(psi4.core.Wavefunction.from_file(str(tmp_path / "saved.npy")))
    assert mp2_energy(h) == pytest.approx(mp2_energy(hamiltonian("n2-minimal")), abs=1e-10)


def test_an_energy_that_is_not_the_determinants_is_refused():
    with pytest.raises(InputError, match="but its orbitals give"):
        build_hamiltonian(run("b3lyp", WATER, basis="sto-3g", d_convergence=1e-4))


def test_a_half_filled_orbital_cannot_be_frozen():
    with pytest.raises(InputError, match="cannot freeze"):
        build_hamiltonian(run("scf", "Li", reference="uhf", num_frozen_docc=2))
