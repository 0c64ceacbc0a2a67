"""Files that Psi4 writes, against the same job through the plugin."""

import numpy as np
import pytest

from diagccmc_core import read_fcidump, solve
from diagccmc_psi4.integrals import build_hamiltonian
from models import fcidump_text, rotated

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
    integrals = rotated(h.one_body[0], h.two_body[0].toarray().reshape((n,) * 4), shuffle)
    text = fcidump_text(*integrals, alpha + beta, h.constant).replace(
        "MS2=0", f"MS2={alpha - beta}"
    )
    (tmp_path / "dump").write_text(text)
    found = read_fcidump(tmp_path / "dump")
    assert found.restricted
    assert found.reference_energy == pytest.approx(energy, abs=1e-9)
