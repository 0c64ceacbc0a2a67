"""Kohn-Sham orbitals as a ref_wfn."""

import pytest

WATER = "O 0 0 0\nH 0 0.759062 0.587729\nH 0 -0.759062 0.587729"
# PySCF 2.15.1 on its own B3LYP orbitals, in cc-pVDZ with a frozen core: the determinant, CCSD, and
# (T) once the active orbitals are semicanonical. As they come, its (T) is 39 and 34 µEh lower.
PYSCF = {
    "rhf": ("0 1", -76.02306727, -76.23740318, -0.00322166),
    "uhf": ("1 2", -75.62849190, -75.79940359, -0.00220391),
}


def b3lyp(psi4, atoms, **options):
    psi4.geometry(atoms)
    psi4.set_options({"scf_type": "pk", "scf__d_convergence": 1e-8} | options)
    return psi4.energy("b3lyp", return_wfn=True)[1]


@pytest.mark.parametrize("reference", PYSCF)
def test_ccsd_t_is_that_of_pyscf(psi4, reference):
    state, determinant, ccsd, triples = PYSCF[reference]
    dft = b3lyp(psi4, f"{state}\n{WATER}", reference=reference, basis="cc-pvdz", freeze_core=True)
    untouched = dft.energy(), dft.Fa().nph[0].copy()
    total = psi4.energy("diagccmc-ccsd(t)", ref_wfn=dft)
    names = "CURRENT REFERENCE ENERGY", "SCF TOTAL ENERGY", "CCSD TOTAL ENERGY"
    found = [*map(psi4.variable, names), total]
    assert found == pytest.approx([determinant, determinant, ccsd, ccsd + triples], abs=2e-7)
    assert dft.energy() == untouched[0] and (dft.Fa().nph[0] == untouched[1]).all()


@pytest.mark.parametrize(("state", "reference"), [("0 1", "rhf"), ("0 3", "uhf")])
def test_the_full_level_is_fci(psi4, state, reference):
    dft = b3lyp(psi4, f"{state}\nLi\nH 1 2", reference=reference, basis="6-31g")
    ours = psi4.energy("diagccmc-ccsdtq", ref_wfn=dft, target_error=1e-7)
    psi4.set_options({"reference": reference.replace("u", "ro"), "e_convergence": 1e-10})
    assert ours == pytest.approx(psi4.energy("fci"), abs=1e-8)


def test_a_correction_takes_variant_b_also_from_a_file_or_an_earlier_job(psi4, tmp_path):
    dft = b3lyp(psi4, "F\nH 1 1.3", basis="6-31g", freeze_core=True)
    dft.to_file(path := str(tmp_path / "dft.npy"))

    def energy(reference, **options):
        return psi4.energy("diagccmc-ccsdt(q)", ref_wfn=reference, return_wfn=True, **options)

    expected, returned = energy(dft, correction_variant="b")
    for reference in dft, returned, psi4.core.Wavefunction.from_file(path):
        assert energy(reference)[0] == pytest.approx(expected, abs=1e-8)
    assert abs(energy(dft, correction_variant="original")[0] - expected) > 1e-7


def test_fitted_integrals_keep_the_determinant(psi4):
    dft = b3lyp(psi4, WATER, basis="cc-pvdz", freeze_core=True)
    psi4.set_options({"cc_type": "df"})
    total, (_, determinant, ccsd, _) = psi4.energy("diagccmc-ccsd", ref_wfn=dft), PYSCF["rhf"]
    assert psi4.variable("CURRENT REFERENCE ENERGY") == pytest.approx(determinant, abs=2e-7)
    assert 1e-6 < abs(total - ccsd) < 3e-4


def test_jobs_that_would_drop_the_orbitals_are_refused(psi4):
    dft = b3lyp(psi4, "He\nHe 1 2", basis="6-31g")
    for call, keywords in (psi4.gradient, {}), (psi4.gradient, {"dertype": 0}), (psi4.hessian, {}):
        with pytest.raises(psi4.ValidationError, match="Kohn-Sham orbitals cannot serve"):
            call("diagccmc-ccsd", ref_wfn=dft, **keywords)
