"""Every displacement of a finite difference has the SCF state of the central geometry."""

import numpy as np
import pytest

from diagccmc_psi4.gradient import job
from diagccmc_psi4.jobs import displaced
from diagccmc_psi4.request.callers import HAS_PLANS

NAME = "diagccmc-ccsd"
OPTIONS = {"basis": "sto-3g", "scf_type": "pk", "df_scf_guess": False, "freeze_core": True}
IN_PLACE = "units bohr\nno_com\nno_reorient"


def slope(psi4, **keywords):
    return np.array(psi4.gradient(NAME, dertype=0, **keywords))


def amend_scf(monkeypatch, amend):
    """`amend` gets each SCF, and how many came before it."""
    solve, done = displaced.reference_wavefunction, []

    def amended(name, keywords):
        done.append(scf := solve(name, keywords))
        amend(scf, len(done) - 1)
        return scf

    monkeypatch.setattr(displaced, "reference_wavefunction", amended)
    return done


def turn(scf, angle):
    """The highest occupied orbital of the first irrep, towards its lowest empty one."""
    pair = scf.Ca().nph[0][:, scf.nalphapi()[0] - 1 :][:, :2]
    pair[:] = pair @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]


def stray(psi4, scf, count):
    """Every displaced SCF that has only Psi4's guess."""
    if count and psi4.core.get_option("SCF", "GUESS") != "CORE":
        turn(scf, np.pi / 2)


@pytest.mark.parametrize("reference", ["rohf", "uhf"])
def test_the_slope_is_that_of_the_central_state(psi4, monkeypatch, reference):
    """The triplet's π and π* lie in one plane or in two, as the rounding of the guess has it."""
    psi4.set_options(OPTIONS | {"reference": reference})
    done, lengths = amend_scf(monkeypatch, lambda *_: None), (2.70, 2.73687996)

    def nitrogen(length):
        psi4.geometry(f"0 3\nN 0 0 {-length / 2}\nN 0 0 {length / 2}\n{IN_PLACE}")

    centres = []
    for length in lengths:
        nitrogen(length)
        first, found = len(done), slope(psi4)
        centres.append((found, done[first].doccpi().to_tuple(), done[first].soccpi().to_tuple()))
    for length, (found, docc, socc) in zip(lengths, centres, strict=True):
        nitrogen(length)
        psi4.set_options({"docc": list(docc), "socc": list(socc)})
        np.testing.assert_allclose(found, np.array(psi4.gradient(NAME)), atol=3e-5)


@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        ("O\nH 1 1.0\nH 1 1.0 2 104", {"docc": [3, 0, 1, 1]}),
        ("0 2\nN\nH 1 1.0\nH 1 1.1 2 104\nsymmetry c1", {"reference": "rohf"}),
        ("0 2\nN\nH 1 1.0\nH 1 1.0 2 104", {"reference": "uhf"}),
        ("1 2\nH\nH 1 1.0", {"reference": "uhf", "basis": "6-31g", "basis_guess": "sto-3g"}),
    ],
)
def test_an_scf_that_strays_is_run_again(psi4, monkeypatch, molecule, options):
    psi4.geometry(molecule)
    psi4.set_options(OPTIONS | {"df_basis_guess": "false"} | options)
    expected = slope(psi4)
    done = amend_scf(monkeypatch, lambda scf, count: stray(psi4, scf, count))
    displaced._central.clear()
    np.testing.assert_allclose(slope(psi4), expected, atol=1e-6)
    assert len(done) >= 5


@pytest.mark.parametrize("angle", [0.09, 0.11])
def test_the_orbitals_may_turn_by_a_tenth_of_a_radian(psi4, monkeypatch, angle):
    psi4.geometry("H\nH 1 0.74")
    psi4.set_options(OPTIONS | {"basis": "6-31g"})
    done, occupied = amend_scf(monkeypatch, lambda *_: None), displaced._occupied

    def seen_turned(scf):
        turn(scf, by := angle * (scf is not done[0]))
        seen = occupied(scf)
        turn(scf, -by)
        return seen

    monkeypatch.setattr(displaced, "_occupied", seen_turned)
    displaced._central.clear()
    if angle < 0.1:
        slope(psi4)
        assert len(done) == 3
    else:
        with pytest.raises(psi4.ConvergenceError, match="leaves the central geometry's state"):
            slope(psi4)


def test_a_linear_pi_state_has_a_gradient_on_any_axis(psi4):
    def methylene_cation(axis, *lines):
        atoms = zip("CHH", 1 + np.outer([0, 2.1, -2.3], axis), strict=True)
        rows = (f"{atom} {x:.12f} {y:.12f} {z:.12f}" for atom, (x, y, z) in atoms)
        psi4.geometry("\n".join(["1 2", *rows, IN_PLACE, *lines]))

    psi4.set_options(OPTIONS | {"reference": "uhf"})
    methylene_cation([0, 0, 1])
    along = np.array(psi4.gradient(NAME))[:, 2]
    methylene_cation(axis := np.array([2, 3, 6]) / 7, "symmetry c1")
    np.testing.assert_allclose(slope(psi4), np.outer(along, axis), atol=3e-5)


@pytest.mark.skipif(not HAS_PLANS, reason="with Psi4 1.3, a Hessian is always from energies")
def test_differences_of_differences_keep_the_outer_centre(psi4, monkeypatch):
    def refuse(*_):
        raise job.NoAnalyticGradient("the test rules it out")

    def force_constant():
        displaced._central.clear()
        return np.array(psi4.hessian(NAME))[2, 2]

    psi4.geometry("H\nH 1 0.74")
    psi4.set_options(OPTIONS | {"basis": "6-31g", "fd_project": True})
    expected = force_constant()
    monkeypatch.setattr(job, "_analytic", refuse)
    done = amend_scf(monkeypatch, lambda scf, count: stray(psi4, scf, count))
    assert force_constant() == pytest.approx(expected, abs=1e-4)
    assert len(done) == 2 * 3 * (1 + 3) - 1  # all but the first are run twice


@pytest.mark.skipif(not HAS_PLANS, reason="Psi4 1.3 has no plans")
def test_a_displacement_that_runs_alone_solves_the_centre(psi4, monkeypatch):
    psi4.geometry("Li\nH 1 1.6")
    psi4.set_options(OPTIONS)

    def last_energy():
        displaced._central.clear()
        *_, last = psi4.gradient(NAME, dertype=0, return_plan=True).task_list.values()
        last.compute()
        return last.get_results().return_result

    expected = last_energy()
    done = amend_scf(monkeypatch, lambda scf, count: stray(psi4, scf, count))
    assert last_energy() == pytest.approx(expected, abs=1e-8)
    assert len(done) == 3
