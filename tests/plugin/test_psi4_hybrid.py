"""Route hybrid on molecules, against other programs' energies."""

from functools import partial

import psi4
import pytest

import diagccmc  # noqa: F401
from diagccmc_core import ConvergenceError, solve
from diagccmc_core.problem.method import Method
from psi4_session import clean_psi4
from reference_cases import CASES
from reference_runs import hamiltonian, scf
from small_cases import SMALL, problem_of


@pytest.mark.parametrize(
    ("case", "level", "method", "target"),
    [
        ("h2o-631g", "3(4)", "ccsdt(q)", 4e-6),
        ("h2o-631g", "4(5)", "ccsdtq(p)", 1e-6),
        ("h2o-1.5re", 4, "ccsdtq", 3e-5),
        ("bh3p-rohf", 3, "ccsdt", 1e-4),
        pytest.param("n2-dz", 4, "ccsdtq", 3e-5, marks=pytest.mark.slow),
    ],
)
def test_published_energies(psi4, case, level, method, target):
    options = {"stored_rank": Method.parse(method).level - 1, "target_error": target, "seed": 1}
    energy, wfn = psi4.energy(f"diagccmc-{method}", ref_wfn=scf(case), return_wfn=True, **options)
    result, error = wfn.diagccmc, psi4.variable("DIAGCCMC STANDARD ERROR")
    assert result.converged
    assert abs(result.correlation_energy - CASES[case].correlation_energy[level]) < 4 * error
    assert 0 < error <= target
    assert psi4.variable(f"{method.upper()} TOTAL ENERGY") == energy
    ccsd = CASES[case].correlation_energy[2]
    assert psi4.variable("CCSD CORRELATION ENERGY") == pytest.approx(ccsd, abs=2e-6)


def test_mrccs_energies_with_no_triples_stored(psi4):
    reference, published = scf("h2o-631g"), CASES["h2o-631g"].correlation_energy
    exact = solve(hamiltonian("h2o-631g"), "ccsd(t)").total_energy
    psi4.set_options({"diagccmc_stored_rank": 2, "diagccmc_target_error": 2e-5})
    wfn = psi4.energy("diagccmc-ccsdt(q)", ref_wfn=reference, seed=1, return_wfn=True)[1]
    errors = {"CCSDT(Q)": wfn.diagccmc.standard_error, **wfn.diagccmc.level_errors}
    for name, level in ("CCSDT", 3), ("CCSDT(Q)", "3(4)"):
        miss = psi4.variable(f"{name} CORRELATION ENERGY") - published[level]
        assert abs(miss) < 4 * errors[name] <= 8e-5
    assert psi4.variable("CCSD(T) TOTAL ENERGY") == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("case", ["nh2-uhf", "BO"])
def test_an_open_shell_with_no_triples_stored(case):
    problem = hamiltonian(case) if case in CASES else problem_of(SMALL[case])
    exact = solve(problem, "ccsdt(q)", route="exact")
    correction = abs(exact.correlation_energy - exact.levels["CCSDT"])
    found = solve(problem, "ccsdt(q)", stored_rank=2, target_error=correction / 5, seed=1)
    assert abs(found.total_energy - exact.total_energy) < 4 * found.standard_error < correction


@pytest.mark.parametrize("case", ["h2o-2.0re", "h4-square"])
def test_broken_bonds_give_no_energy(case):
    with pytest.raises(ConvergenceError, match="does not apply"):
        solve(hamiltonian(case), "ccsdtq", route="hybrid", target_error=1e-3)


def test_the_error_bar_holds_for_an_early_transition_metal(psi4):
    """Its series falls slowly, and the terms left out are a fifth of the triples' energy."""
    psi4.geometry("0 2\nSc")
    psi4.set_options({"basis": "6-31g", "scf_type": "pk", "reference": "rohf"})
    psi4.set_options({"docc": [4, 0, 0, 0, 0, 2, 2, 2], "socc": [0, 1, 0, 0, 0, 0, 0, 0]})
    psi4.set_options({"num_frozen_docc": 9, "diagccmc_route": "hybrid"})
    reference, z = psi4.energy("scf", return_wfn=True)[1], []
    for seed in range(1, 13):
        energy = psi4.energy("diagccmc-ccsdt", ref_wfn=reference, seed=seed)
        z.append((energy + 759.70699036) / psi4.variable("DIAGCCMC STANDARD ERROR"))  # PySCF 2.15
    assert abs(sum(z)) / len(z) < 0.7
    assert sum(x * x for x in z) / len(z) < 1.3**2


@pytest.mark.parametrize(
    ("molecule", "frozen", "method"),
    [
        ("-1 1\nMg\nH 1 1.8", {"freeze_core": True, "num_frozen_uocc": 1}, "ccsdt"),
        ("H 0 0 0\nH 0 0 0.75\nH 0 2 0\nH 0 2 0.75", {}, "ccsdt(q)"),
        ("H 0 0 0\nH 0 0 0.75\nH 0 0 2.5\nH 0 0 3.25", {}, "ccsdt(q)"),
    ],
    ids=["few vertices", "no triples", "few triples"],
)
def test_ranks_and_vertices_that_symmetry_leaves_empty(molecule, frozen, method):
    with clean_psi4():
        psi4.set_options({"basis": "sto-3g", "scf_type": "pk"} | frozen)
        run = partial(psi4.energy, f"diagccmc-{method}", molecule=psi4.geometry(molecule))
        exact, drawn = run(route="exact"), run(stored_rank=2, seed=1, target_error=1e-5)
        assert abs(drawn - exact) < 4 * psi4.variable("DIAGCCMC STANDARD ERROR") + 1e-6
