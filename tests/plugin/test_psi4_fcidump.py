"""Files that Psi4 writes, against the same job through the plugin."""

import numpy as np
import pytest

from diagccmc_core import InputError, read_fcidump, solve
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from models import blocks_text, eightfold, fcidump_text, rotated

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"


@pytest.mark.parametrize("with_energies", [True, False])
@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        (WATER, {}),
        (WATER, {"docc": [4, 0, 0, 1]}),
        ("N\nN 1 1.1", {}),
        ("0 2\nN\nH 1 1.02\nH 1 1.02 2 103", {"reference": "uhf"}),
        ("0 3\nO\nO 1 1.2", {"reference": "uhf"}),
    ],
    ids=["water", "not aufbau", "N2", "NH2", "O2"],
)
def test_a_file_gives_the_energy_of_its_wavefunction(
    psi4, tmp_path, molecule, options, with_energies
):
    psi4.geometry(molecule)
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "d_convergence": 1e-9} | options)
    energy, reference = psi4.energy("scf", return_wfn=True)
    psi4.fcidump(reference, str(tmp_path / "dump"), ["EIGENVALUES"] * with_energies)
    hamiltonian = read_fcidump(tmp_path / "dump")
    assert hamiltonian.reference_energy == pytest.approx(energy, abs=1e-9)
    assert hamiltonian.irreps[0].any()
    if "docc" not in options:
        psi4.set_options({"freeze_core": True})
        expected = psi4.energy("diagccmc-ccsd")
        core = read_fcidump(
            tmp_path / "dump", frozen_core=molecule.count("N") + molecule.count("O")
        )
        assert solve(core, "ccsd").total_energy == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("molecule", ["0 2\nN\nH 1 1.02\nH 1 1.02 2 103", "0 3\nO\nO 1 1.2"])
def test_rohf_orbitals_in_any_order(psi4, tmp_path, molecule):
    psi4.set_options({"basis": "sto-3g", "scf_type": "pk", "reference": "rohf"})
    energy, reference = psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)
    h = build_hamiltonian(reference)
    n, (alpha, beta) = h.n_orbitals, h.n_occupied
    shuffle = np.random.default_rng(1).permutation(np.eye(n))
    integrals = rotated(h.one_body[0], h.two_body.blocks[0].toarray().reshape((n,) * 4), shuffle)
    text = fcidump_text(*integrals, alpha + beta, h.constant, ms2=alpha - beta)
    (tmp_path / "dump").write_text(text)
    found = read_fcidump(tmp_path / "dump")
    assert found.restricted
    assert found.reference_energy == pytest.approx(energy, abs=1e-9)


def integrals_of(psi4, molecule, method="scf", **options):
    """The one- and two-electron integrals in orbitals that both spins share, and the constant."""
    psi4.set_options({"basis": "sto-3g", "scf_type": "pk", "d_convergence": 1e-9} | options)
    geometry = psi4.geometry(molecule)
    wavefunction = psi4.energy(method, molecule=geometry, return_wfn=True)[1]
    mints = psi4.core.MintsHelper(wavefunction.basisset())
    core = mints.ao_kinetic().to_array() + mints.ao_potential().to_array()
    orbitals = wavefunction.Ca_subset("AO", "ALL").to_array()
    if not wavefunction.same_a_b_orbs():
        fock = wavefunction.Fa_subset("AO").to_array() + wavefunction.Fb_subset("AO").to_array()
        orbitals = orbitals @ np.linalg.eigh(orbitals.T @ fock @ orbitals)[1]
    return *rotated(core, mints.ao_eri().to_array(), orbitals), geometry.nuclear_repulsion_energy()


def test_dft_orbitals_give_the_lowest_determinant(psi4, tmp_path, capsys):
    """A far higher one is stationary, since it fills whole irreps."""
    h, g, constant = integrals_of(psi4, "0 3\nO\nO 1 1.2075", "svwn", reference="uks")
    (tmp_path / "dump").write_text(fcidump_text(h, g, 16, constant, ms2=2))
    found = read_fcidump(tmp_path / "dump")
    assert "not Hartree-Fock" in capsys.readouterr().err
    lowest = read_fcidump(tmp_path / "dump", occupied=range(1, 10), occupied_beta=range(1, 8))
    assert found.reference_energy == pytest.approx(lowest.reference_energy, abs=1e-10)
    # PySCF's UCCSD, in its own LDA orbitals.
    assert solve(found, "ccsd").total_energy == pytest.approx(-147.74171133, abs=1e-5)


@pytest.mark.parametrize("restricted", [False, True])
def test_a_core_hole_is_kept(psi4, tmp_path, restricted):
    h, g, constant = integrals_of(psi4, WATER)
    filled = np.array([[1, 1, 1, 1, 1, 0, 0], [0, 1, 1, 1, 1, 0, 0]])
    orbitals = np.array([np.eye(7)] * 2)
    for _ in range(200):  # the levels keep their order, so the hole stays in the first
        density = np.einsum("spi,si,sqi->spq", orbitals, filled, orbitals)
        fock = h + np.einsum("pqrs,trs->pq", g, density) - np.einsum("prsq,trs->tpq", g, density)
        if restricted:
            alpha, beta = orbitals.swapaxes(1, 2) @ fock @ orbitals
            mean = (alpha + beta) / 2
            mean[0, 1:5], mean[0, 5:] = beta[0, 1:5], alpha[0, 5:]
            orbitals = orbitals @ np.linalg.eigh(mean, "U")[1]
        else:
            orbitals = np.linalg.eigh(fock)[1]
    if restricted:
        text = fcidump_text(*rotated(h, g, orbitals[0]), 9, constant, ms2=1)
    else:
        text = blocks_text(h, g, orbitals, (5, 4), constant)
    (tmp_path / "dump").write_text(text)
    energy = constant + ((h + fock) * density).sum() / 2
    assert read_fcidump(tmp_path / "dump").reference_energy == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize("with_energies", [True, False])
@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        (WATER, {"basis": "6-31g"}),
        (WATER + "\nsymmetry c1", {}),
        ("N\nN 1 1.1", {}),
        ("Be", {}),
        ("0 3\nO\nO 1 1.2", {"reference": "uhf"}),
    ],
    ids=["water", "no symmetry", "N2", "Be", "O2"],
)
def test_a_frozen_core_file_is_right_or_refused(psi4, tmp_path, molecule, options, with_energies):
    """Only some versions of Psi4 cut the one-electron integrals short."""
    psi4.geometry(molecule)
    psi4.set_options({"basis": "sto-3g", "scf_type": "pk", "freeze_core": True} | options)
    energy, reference = psi4.energy("scf", return_wfn=True)
    psi4.fcidump(reference, str(tmp_path / "dump"), ["EIGENVALUES"] * with_energies)
    try:
        found = read_fcidump(tmp_path / "dump")
    except InputError as error:
        assert "cut short" in str(error)
    else:
        assert found.reference_energy == pytest.approx(energy, abs=1e-8)


def fourfold(p, q, r=None, s=None):
    return r is None or (p, q, r, s) >= max((r, s, p, q), (q, p, s, r), (s, r, q, p))


@pytest.mark.parametrize("key", ["", "SYMLZ=0,0,0,-1,1,"])
@pytest.mark.parametrize("keep", [fourfold, eightfold, lambda *_: True])
def test_lz_orbitals_are_told_from_real_ones_by_their_integrals(psi4, tmp_path, keep, key):
    h, g, _ = integrals_of(psi4, "Be")
    (tmp_path / "real").write_text(fcidump_text(h, g, 4, 0.0, keep, key))
    # PySCF's CCSD.
    found = solve(read_fcidump(tmp_path / "real"), "ccsd")
    assert found.total_energy == pytest.approx(-14.40365075, abs=1e-7)
    u = np.eye(5, dtype=complex)
    u[3:, 3:] = np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2)
    g = np.einsum("pqrs,pa,qb,rc,sd->abcd", g, u.conj(), u, u.conj(), u, optimize=True).real
    (tmp_path / "complex").write_text(fcidump_text(h, g, 4, 0.0, keep, key))
    with pytest.raises(InputError, match="definite Lz"):
        read_fcidump(tmp_path / "complex")


def test_lz_orbitals_are_refused_in_an_active_space_of_pi_orbitals(psi4, tmp_path):
    h, g, _ = integrals_of(psi4, "Be")
    u = np.vstack([np.zeros((3, 2)), [[1, 1], [-1j, 1j]]]) / np.sqrt(2)
    g = np.einsum("pqrs,pa,qb,rc,sd->abcd", g, u.conj(), u, u.conj(), u, optimize=True).real
    (tmp_path / "dump").write_text(fcidump_text(h[3:, 3:], g, 2, keep=fourfold))
    with pytest.raises(InputError, match="definite Lz"):
        read_fcidump(tmp_path / "dump")
