"""CC(n-1)(n) on the exact route, against Psi4's own CCSD(T) and other programs' (Q) and (P)."""

import pytest

from diagccmc_core.problem.fock import is_hartree_fock
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from reference_cases import CASES
from reference_runs import scf

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"
AMIDOGEN = "0 2\nN\nH 1 1.02\nH 1 1.02 2 103"
ETHYLPEROXY = """
    0 2
    C -0.4956885719  0.5430564253  0
    O  0.4858949109 -0.5108647141  0
    O  1.7242024334  0.1244981797  0
    H -0.3510151994  1.1579201425 -0.8912164899
    H -0.3510151994  1.1579201425  0.8912164899
    C -1.8420084989 -0.1447691015  0
    H -1.9545447709 -0.7674520567 -0.8865786907
    H -1.9545447709 -0.7674520567  0.8865786907
    H -2.6301702073  0.6086421759  0
"""
slow = pytest.mark.slow


def prepare(psi4, molecule, **options):
    psi4.geometry(molecule)
    psi4.set_options({"scf_type": "pk", "e_convergence": 1e-10, "d_convergence": 1e-9} | options)


def ours(psi4, method, **keywords):
    """The wavefunction."""
    return psi4.energy(f"diagccmc-{method}", return_wfn=True, route="exact", **keywords)[1]


@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        (WATER, {"freeze_core": True}),
        (AMIDOGEN, {"reference": "uhf", "freeze_core": True}),
        # Psi4 would mix a frozen core with the other occupied orbitals.
        (AMIDOGEN, {"reference": "rohf"}),
    ],
    ids=["rhf", "uhf", "rohf"],
)
def test_triples_equal_those_of_psi4(psi4, molecule, options):
    prepare(psi4, molecule, basis="6-31g", r_convergence=1e-8, **options)
    names = "CCSD(T) TOTAL ENERGY", "CCSD TOTAL ENERGY", "(T) CORRECTION ENERGY"
    psi4.energy("ccsd(t)")
    expected = [psi4.variable(name) for name in names]
    psi4.core.clean_variables()
    ours(psi4, "ccsd(t)")
    assert [psi4.variable(name) for name in names] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "case",
    [
        *("hf-dz", "hf-dz-ae", "h2o-631g", "n2-sto3g"),
        *(pytest.param(case, marks=slow) for case in ("nh3-c1", "h2o2-c1", "h2o-dimer")),
    ],
)
def test_published_energies(psi4, case):
    known = CASES[case].correlation_energy
    method = "ccsdtq(p)" if "4(5)" in known else "ccsdt(q)"
    result = ours(psi4, method, ref_wfn=scf(case), target_error=2e-5).diagccmc
    found = result.levels | {result.method: result.correlation_energy}
    for key, name in (3, "CCSDT"), ("3(4)", "CCSDT(Q)"), ("4(5)", "CCSDTQ(P)"):
        if key in known:
            assert found[name] == pytest.approx(known[key], abs=1e-6)


@slow
@pytest.mark.parametrize(
    ("variant", "total"), [("auto", -225.566381521567), ("a", -225.56637748381)]
)
def test_rohf_equals_the_variants_of_mrcc(psi4, variant, total):
    """psi4/psi4@018c036 tests/mrcc/rohf_ccsdt_q_/output.ref. B's least term there is 4e-8."""
    options = {"docc": [12, 4], "socc": [1, 0], "guess": "gwh", "freeze_core": True}
    prepare(psi4, ETHYLPEROXY, basis="sto-3g", reference="rohf", **options)
    wavefunction = ours(psi4, "ccsdt(q)", target_error=1e-6, correction_variant=variant)
    assert wavefunction.energy() == pytest.approx(total, abs=1e-6)
    correction = wavefunction.variable("(Q) CORRECTION ENERGY")
    assert correction == pytest.approx(total + 225.566203961615, abs=2e-9)


def test_variant_b_shifts_quadruples_and_pentuples_as_in_mrcc(psi4):
    """xubwa/zccsdt@a7863e0 bench/refs/reference_energies.json, bh_sto2g_x2c_dirac.

    MRCC ran both variants on one Hartree-Fock reference. It was relativistic, which moves the
    corrections by 0.15%. The basis is Dalton's STO-2G, uncontracted.
    """

    def shells(letter, *exponents):
        return "".join(f"{letter} 1 1.0\n{exponent} 1.0\n" for exponent in exponents)

    boron = shells("S", 18.656873, 3.320914, 0.86455, 0.219273) + shells("P", 0.86455, 0.219273)
    hydrogen = shells("S", 1.3097564, 0.233136)
    prepare(psi4, "units bohr\nB 0 0 0\nH 0 0 2.3288985", docc=[3, 0, 0, 0])
    basis = f"assign bare\n[bare]\nspherical\n****\nH 0\n{hydrogen}****\nB 0\n{boron}****\n"
    psi4.basis_helper(basis, name="bare")
    original = ours(psi4, "ccsdtq(p)", target_error=1e-10)
    variant = ours(psi4, "ccsdtq(p)", target_error=1e-10, ref_wfn=original, correction_variant="b")
    quadruples, pentuples = (
        variant.variable(name) - original.variable(name)
        for name in ("(Q) CORRECTION ENERGY", "(P) CORRECTION ENERGY")
    )
    assert quadruples == pytest.approx(-24.204143765662 + 24.2041438651, rel=3e-3)
    # The energies have twelve decimals.
    assert pentuples == pytest.approx(-24.204169721493 + 24.204169721468, abs=1e-12)


def test_the_formula_follows_the_reference_and_not_the_geometry(psi4):
    """The ROHF's Fock coupling falls below 5e-4 between these two distances."""
    found = []
    for distance in 3.6, 3.7:
        molecule = f"0 2\nBe 0 0 0\nO 0 0 1.331\nH 0 0 {1.331 + distance}"
        prepare(psi4, molecule, basis="6-31g", reference="rohf", num_frozen_docc=2)
        wavefunction = ours(psi4, "ccsdt(q)", target_error=1e-4)
        assert "variant B" in wavefunction.diagccmc.notes[0]
        found.append(wavefunction.variable("(Q) CORRECTION ENERGY"))
    assert found == pytest.approx([0.000171] * 2, abs=5e-6)


def test_rohf_keeps_its_formula_after_psi4_has_rotated_it(psi4):
    prepare(psi4, "0 2\nB", basis="6-31g", reference="rohf")
    reference = psi4.energy("scf", return_wfn=True)[1]
    psi4.energy("ccsd(t)", ref_wfn=reference)
    assert "variant B" in ours(psi4, "ccsdt(q)", ref_wfn=reference).diagccmc.notes[0]


@pytest.mark.parametrize("variant", ["original", *(pytest.param(x, marks=slow) for x in "ab")])
def test_one_formula_adds_up_over_distant_fragments(psi4, variant):
    def quadruples(molecule, reference):
        prepare(psi4, molecule, basis="6-31g", reference=reference, freeze_core=True)
        found = ours(psi4, "ccsdt(q)", target_error=1e-4, correction_variant=variant)
        return found.variable("(Q) CORRECTION ENERGY")

    oxide = "Be 0 0 0\nO 0 0 1.331"
    parts = quadruples(oxide, "rhf"), quadruples("0 4\nN", "rohf")
    assert quadruples(f"0 4\n{oxide}\nN 0 0 200", "rohf") == pytest.approx(sum(parts), abs=1e-6)
    assert (abs(parts[0] + 0.00172092) < 1e-6) == (variant == "original")  # PySCF 2.15


def test_localised_orbitals_give_the_same_quadruples(psi4):
    prepare(psi4, f"{WATER}\nsymmetry c1", basis="sto-3g", freeze_core=True)
    canonical = ours(psi4, "ccsdt(q)", target_error=1e-8)
    localised = ours(psi4, "ccsdt(q)", target_error=1e-8, localize="boys")
    for name in "CCSDT(Q) TOTAL ENERGY", "(T) CORRECTION ENERGY", "(Q) CORRECTION ENERGY":
        assert localised.variable(name) == pytest.approx(canonical.variable(name), abs=1e-9)


@pytest.mark.parametrize(
    ("molecule", "options", "expected"),
    [(WATER, {"scf_type": "df"}, True), ("Li", {"reference": "rohf"}, False)],
    ids=["density-fitted", "rohf"],
)
def test_which_references_count_as_hartree_fock(psi4, molecule, options, expected):
    prepare(psi4, molecule, basis="cc-pvdz", **options)
    hamiltonian = build_hamiltonian(psi4.energy("scf", return_wfn=True)[1])
    assert is_hartree_fock(hamiltonian) == expected


def test_one_job_sets_the_variables_of_every_level(psi4):
    prepare(psi4, WATER, basis="sto-3g")
    methods, reference = ("CCSD", "CCSD(T)", "CCSDT"), psi4.energy("scf", return_wfn=True)[1]
    apart = {
        m: ours(psi4, m.lower(), ref_wfn=reference, target_error=1e-8).diagccmc.correlation_energy
        for m in methods
    }
    psi4.core.clean_variables()
    wavefunction = ours(psi4, "ccsdt(q)", ref_wfn=reference, target_error=1e-8)
    result = wavefunction.diagccmc
    assert list(result.levels) == list(methods)
    assert result.levels == pytest.approx(apart, abs=1e-9)
    expected = {
        "(T) CORRECTION ENERGY": apart["CCSD(T)"] - apart["CCSD"],
        "(Q) CORRECTION ENERGY": result.correlation_energy - apart["CCSDT"],
    }
    for method, energy in (apart | {"CCSDT(Q)": result.correlation_energy}).items():
        expected[f"{method} CORRELATION ENERGY"] = energy
        expected[f"{method} TOTAL ENERGY"] = reference.energy() + energy
    expected |= {f"DIAGCCMC-{name}": value for name, value in expected.items()}
    expected |= {"CURRENT ENERGY": expected["CCSDT(Q) TOTAL ENERGY"], "DIAGCCMC STANDARD ERROR": 0}
    for holder in psi4, wavefunction:
        found = {name: holder.variable(name) for name in expected}
        assert found == pytest.approx(expected, abs=1e-9)


def test_a_composite_adds_the_difference_from_its_first_method(psi4):
    prepare(psi4, "Li\nH 1 3", diagccmc_route="exact", diagccmc_target_error=1e-7)
    composite = psi4.energy("ccsd(t)/6-31g + D:diagccmc-ccsdt(q)/sto-3g")
    psi4.core.clean()
    large = psi4.energy("ccsd(t)/6-31g")
    psi4.set_options({"basis": "sto-3g"})
    small = ours(psi4, "ccsdt(q)")
    beyond = small.energy() - small.variable("CCSD(T) TOTAL ENERGY")
    assert abs(beyond) > 1e-7
    assert composite == pytest.approx(large + beyond, abs=1e-8)


def test_a_job_gives_both_variants_of_rohf_by_mrccs_names(psi4):
    psi4.geometry("0 2\nN\nH 1 1.02\nH 1 1.02 2 103")
    psi4.set_options({"basis": "6-31g", "reference": "rohf", "freeze_core": True})
    options = {"route": "exact", "target_error": 1e-7}
    alone = psi4.energy("diagccmc-ccsdt(q)", correction_variant="a", **options)
    psi4.core.clean_variables()
    returned = psi4.energy("diagccmc-ccsdt(q)", **options)
    a, b = (psi4.variable(f"CCSDT(Q)/{x} TOTAL ENERGY") for x in "AB")
    assert (a, b) == pytest.approx((alone, returned), abs=1e-9) and abs(a - b) > 2e-8
    assert (a, b) == pytest.approx((-55.6338059, -55.6338060), abs=2e-7)


def test_the_quadruples_in_square_brackets_equal_cfours(psi4):
    """From MolSSI/QCEngine's standard suite, for HF in cc-pVDZ with all electrons."""
    psi4.energy("diagccmc-ccsdt(q)", ref_wfn=scf("hf-dz-ae"), route="exact", target_error=1e-7)
    found = psi4.variable("CCSDT[Q] TOTAL ENERGY") - psi4.variable("CCSDT TOTAL ENERGY")
    assert found == pytest.approx(-0.000380822242155, abs=2e-8)


def test_a_root_that_is_no_singlet_takes_no_short_cut(psi4):
    """The energy is that of the general equations."""
    psi4.geometry("N\nN 1 2.0")
    psi4.set_options({"basis": "sto-3g", "freeze_core": True, "docc": [3, 0, 0, 0, 0, 2, 1, 1]})
    psi4.set_options({"scf_type": "pk", "diagccmc_solution": "stable"})
    assert psi4.energy("diagccmc-ccsd(t)") == pytest.approx(-107.81685, abs=1e-5)
    with pytest.raises(psi4.ValidationError, match="no singlet"):
        psi4.energy("diagccmc-eom-ccsd")
