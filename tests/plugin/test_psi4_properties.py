"""properties(), and the correlated density on the returned wavefunction."""

import sys

import h5py
import numpy as np
import pytest
from psi4 import constants

from commands import MPIEXEC, json_of, output_of
from diagccmc_psi4.request.callers import HAS_PLANS
from reference_cases import CASES
from reference_runs import scf

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"
AMIDOGEN = "0 2\nN\nH 1 1.02\nH 1 1.02 2 103"
HYDRIDE = "Li\nH 1 1.6"
DEBYE = constants.dipmom_au2debye
TIGHT = {"target_error": 1e-7}


def vector(holder, prefix):
    """In atomic units. Psi4 1.3 has three numbers, in debye."""
    if HAS_PLANS:
        return np.array(holder.variable(f"{prefix} DIPOLE"))
    return np.array([holder.variable(f"{prefix} DIPOLE {x}") for x in "XYZ"]) / DEBYE


def density(wavefunction):
    return np.array([wavefunction.Da_subset("AO").np, wavefunction.Db_subset("AO").np])


def reference_for(psi4, molecule, **options):
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "d_convergence": 1e-10} | options)
    return psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1]


def correlated(psi4, reference, method="ccsdt", **keywords):
    keywords = {"ref_wfn": reference, "return_wfn": True} | TIGHT | keywords
    return psi4.properties(f"diagccmc-{method}", **keywords)[1]


def turned(reference):
    """As another SCF might leave lithium hydride: a σ orbital flipped, and the π ones mixed."""
    orbitals, energies = reference.Ca().np, reference.epsilon_a().np
    pi = np.flatnonzero(np.diff(energies) < 1e-9)[0]
    orbitals[:, 1] *= -1
    orbitals[:, pi : pi + 2] = orbitals[:, pi : pi + 2] @ [[0.6, 0.8], [-0.8, 0.6]]
    return reference


# With symmetry, the UHF density of Psi4 1.3 is wrong.
@pytest.mark.parametrize(
    ("molecule", "reference"),
    [(WATER, "rhf"), (f"{AMIDOGEN}\nsymmetry c1", "uhf")],
    ids=["rhf", "uhf"],
)
def test_ccsd_moments_are_psi4s(psi4, tmp_path, molecule, reference):
    options = {"basis": "6-31g", "reference": reference, "r_convergence": 1e-9}
    # The CCSD density of Psi4 1.3 can crash a process that has run other jobs.
    script = f"""
import json, numpy, psi4
psi4.core.be_quiet()
psi4.geometry({molecule!r})
psi4.set_options({options!r})
psi4.properties('ccsd', properties=['dipole', 'quadrupole'])
print(json.dumps(psi4.core.variables(), default=lambda array: numpy.array(array).tolist()))
"""
    theirs = json_of(sys.executable, "-c", script, cwd=tmp_path)
    psi4.geometry(molecule.removesuffix("symmetry c1"))
    psi4.set_options(options)
    energy, wavefunction = psi4.properties("diagccmc-ccsd", return_wfn=True)
    assert energy == pytest.approx(theirs["CCSD TOTAL ENERGY"], abs=1e-8)
    moments = [name[3:] for name in theirs if name.startswith(("CC DIPOLE", "CC QUADRUPOLE"))]
    assert len(moments) == (2 if HAS_PLANS else 9)
    for holder in psi4.core, wavefunction:
        for name in moments:
            np.testing.assert_allclose(
                holder.variable(f"CCSD {name}"), theirs[f"CC {name}"], atol=1e-6, rtol=0
            )
        np.testing.assert_array_equal(vector(holder, "CURRENT"), vector(holder, "CCSD"))


@pytest.mark.parametrize(
    ("molecule", "options", "method"),
    [
        (HYDRIDE, {}, "ccsdtq"),
        ("0 2\nBe\nH 1 1.4", {"reference": "rohf", "frozen_docc": [1, 0, 0, 0]}, "ccsdt"),
    ],
    ids=["rhf", "rohf with frozen core"],
)
def test_the_full_level_has_the_fci_density(psi4, molecule, options, method):
    reference = reference_for(psi4, molecule, **options)
    ours = density(correlated(psi4, reference, method))
    psi4.set_options({"opdm": True, "r_convergence": 1e-9, "e_convergence": 1e-12})
    psi4.set_options({"ci_maxiter": 100})
    fci = psi4.energy("fci", ref_wfn=reference, return_wfn=True)[1]
    np.testing.assert_allclose(ours, density(fci), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "level"), [(name, level) for name, case in CASES.items() for level in case.dipole]
)
def test_reference_dipoles_at_default_settings(psi4, name, level):
    wavefunction = correlated(psi4, scf(name), f"cc({level})", target_error="auto")
    dipole = np.linalg.norm(vector(wavefunction, "CURRENT"))
    assert dipole == pytest.approx(CASES[name].dipole[level], abs=1e-5)


@pytest.mark.parametrize("kind", ["rhf", "uhf", "rohf"])
def test_the_option_and_localised_orbitals_leave_the_reference_as_it_was(psi4, kind):
    molecule = WATER if kind == "rhf" else AMIDOGEN
    reference = reference_for(psi4, molecule, reference=kind, freeze_core=True, basis="sto-3g")
    before = density(reference), reference.scalar_variables()
    expected = correlated(psi4, reference)
    psi4.set_options({"diagccmc_density": True, "diagccmc_localize": "boys"})
    found = psi4.energy("diagccmc-ccsdt", ref_wfn=reference, return_wfn=True, **TIGHT)[1]
    np.testing.assert_allclose(density(found), density(expected), atol=1e-7)
    np.testing.assert_allclose(
        vector(found, "CURRENT"), vector(expected, "CCSDT"), atol=1e-6 / DEBYE
    )
    overlap = psi4.core.MintsHelper(reference.basisset()).ao_overlap().to_array()
    electrons = np.einsum("spq,pq->s", density(found), overlap)
    assert electrons == pytest.approx([reference.nalpha(), reference.nbeta()], abs=1e-9)
    assert np.abs(density(found) - before[0]).max() > 1e-3
    np.testing.assert_array_equal(density(reference), before[0])
    assert reference.scalar_variables() == before[1]
    assert "diagccmc_orbitals" not in found.diagccmc.to_qcschema().json()


def test_charges_occupations_cubes_and_natural_orbitals(psi4, tmp_path):
    reference = reference_for(psi4, AMIDOGEN, reference="rohf", freeze_core=True)
    found = correlated(psi4, reference, "ccsd", properties=["mulliken_charges", "no_occupations"])
    basis, (alpha, beta) = found.basisset(), density(found)
    overlap = psi4.core.MintsHelper(basis).ao_overlap().to_array()
    centres = [basis.function_to_center(k) for k in range(basis.nbf())]
    charges = [7, 1, 1] - np.bincount(centres, np.diag((alpha + beta) @ overlap))
    np.testing.assert_allclose(found.atomic_point_charges().np, charges, atol=1e-10)
    natural = np.sort([2, *np.linalg.eigvalsh(sum(found.diagccmc.density))])
    assert sorted(each[0] for each in found.no_occupations()[2]) == pytest.approx(natural, abs=1e-9)

    path = tmp_path / "natural.molden"
    psi4.molden(found, str(path), found.Da_subset("MO"), found.Db_subset("MO"), dovirtual=True)
    written = [float(x.split()[1]) for x in path.read_text().splitlines() if "Occup=" in x]
    by_spin = [1, 1, *np.linalg.eigvalsh(found.diagccmc.density).ravel()]
    assert sorted(written) == pytest.approx(sorted(by_spin), abs=1e-4)  # the printed digits

    def spin_density(wavefunction):
        psi4.cubeprop(wavefunction)
        return np.array(
            " ".join((tmp_path / "Ds.cube").read_text().splitlines()[9:]).split(), float
        )

    psi4.set_options({"cubeprop_tasks": ["density"], "cubic_grid_spacing": [0.3] * 3})
    psi4.core.set_global_option("CUBEPROP_FILEPATH", str(tmp_path))
    assert spin_density(found).sum() * 0.3**3 == pytest.approx(1, abs=0.02)
    # Only correlation can make the spin density of ROHF orbitals negative.
    assert spin_density(found).min() < -1e-3 < -1e-12 < spin_density(reference).min()


@pytest.mark.parametrize("first", ["energy", "properties"])
def test_a_checkpoint_from_an_scf_with_other_orbitals(psi4, tmp_path, first):
    reference = reference_for(psi4, f"{HYDRIDE}\nsymmetry c1")
    expected = density(correlated(psi4, reference))
    getattr(psi4, first)("diagccmc-ccsdt", ref_wfn=reference, checkpoint=tmp_path, **TIGHT)
    found = correlated(psi4, turned(reference), checkpoint=tmp_path)
    assert len(list(tmp_path.glob("*.h5"))) == 1
    np.testing.assert_allclose(density(found), expected, atol=1e-7)


def test_a_checkpoint_of_the_mirror_image_is_left_alone(psi4, tmp_path):
    def hydroxyl(**occupation):
        return reference_for(psi4, "0 2\nO\nH 1 0.97", reference="uhf", **occupation)

    correlated(psi4, hydroxyl(docc=[3, 0, 1, 0], socc=[0, 0, 0, 1]), "ccsd", checkpoint=tmp_path)
    mirrored = hydroxyl(docc=[3, 0, 0, 1], socc=[0, 0, 1, 0])
    resumed, fresh = (correlated(psi4, mirrored, "ccsd", checkpoint=x) for x in (tmp_path, None))
    np.testing.assert_allclose(density(resumed), density(fresh), atol=1e-7)
    assert len(list(tmp_path.glob("*.h5"))) == 2


@pytest.mark.parametrize(("is_turned", "files"), [(False, 1), (True, 2)])
def test_a_checkpoint_without_its_orbitals_serves_only_equal_integrals(
    psi4, tmp_path, is_turned, files
):
    reference = reference_for(psi4, f"{HYDRIDE}\nsymmetry c1")
    psi4.energy("diagccmc-ccsdt", ref_wfn=reference, checkpoint=tmp_path, **TIGHT)
    with h5py.File(next(tmp_path.glob("*.h5")), "r+") as file:
        del file["orbitals"]  # as in format 2
    given = turned(reference) if is_turned else reference
    resumed, fresh = (correlated(psi4, given, checkpoint=x) for x in (tmp_path, None))
    np.testing.assert_allclose(density(resumed), density(fresh), atol=1e-7)
    assert len(list(tmp_path.glob("*.h5"))) == files


@pytest.mark.slow
def test_ranks_with_different_orbitals_get_one_density(psi4, tmp_path):
    dipole = "psi4.variable('CCSDT DIPOLE" + ("')[2]" if HAS_PLANS else f" Z') / {DEBYE}")
    script = f"""
import os, sys, psi4, diagccmc
psi4.core.be_quiet()
psi4.geometry({HYDRIDE!r})
psi4.set_options({{'basis': '6-31g', 'scf_type': 'pk', 'd_convergence': 1e-10}})
reference = psi4.energy('scf', return_wfn=True)[1]
reference.Ca().nph[0][:, 1] *= (-1) ** int(os.environ['PMI_RANK'])
psi4.properties('diagccmc-ccsdt', ref_wfn=reference, target_error=1e-7)
sys.stdout.write(f"{{{dipole}}}\\n")
"""
    lines = output_of(MPIEXEC, "-n", 2, sys.executable, "-c", script, cwd=tmp_path).splitlines()
    expected = vector(correlated(psi4, reference_for(psi4, HYDRIDE)), "CCSDT")[2]
    assert list(map(float, lines)) == pytest.approx([expected] * 2, abs=1e-6 / DEBYE)


def test_the_scfs_density_is_announced_and_only_that(psi4, tmp_path, monkeypatch):
    reference, printed = reference_for(psi4, HYDRIDE), []
    monkeypatch.setattr(psi4.core, "print_out", printed.append)
    correlated(psi4, reference, "ccsd").to_file(str(tmp_path / "saved.npy"))
    assert "not correlated" not in "".join(printed)
    saved = psi4.core.Wavefunction.from_file(str(tmp_path / "saved.npy"))
    assert np.abs(density(saved) - density(reference)).max() > 1e-3
    plain = psi4.energy("diagccmc-ccsdt", ref_wfn=saved, return_wfn=True)[1]
    assert "not correlated" in "".join(printed)
    np.testing.assert_allclose(density(plain), density(reference), atol=1e-9)
    np.testing.assert_array_equal(vector(plain, "CURRENT"), vector(reference, "SCF"))
    assert not [name for name in plain.variables() if name.startswith("CCSD DIPOLE")]


def test_a_run_cut_short_has_no_properties(psi4):
    reference = reference_for(psi4, HYDRIDE)
    with pytest.raises(psi4.ConvergenceError, match="before the density"):
        correlated(psi4, reference, max_time=1e-9)
    keywords = {"density": True, "max_time": 1e-9, "return_wfn": True}
    found = psi4.energy("diagccmc-ccsdt", ref_wfn=reference, **keywords)[1]
    np.testing.assert_array_equal(density(found), density(reference))
    assert not [name for name in psi4.core.variables() if name.startswith("CCSDT DIPOLE")]


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        ("ccsdt", {"route": "sampled"}, "no density. Set route exact"),
        ("ccsdt(q)_l", {}, r"no density. Use diagccmc-ccsdt\(q\)"),
        ("ccsd", {"properties": ["polarizability"]}, "polarizability is not available.*dipole"),
    ],
)
def test_what_cannot_be_had_is_refused(psi4, method, keywords, message):
    psi4.geometry(HYDRIDE)
    with pytest.raises(psi4.ValidationError, match=message):
        psi4.properties(f"diagccmc-{method}/sto-3g", **keywords)
