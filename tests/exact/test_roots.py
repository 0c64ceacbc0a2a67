"""Which root a run returns, against FCI along bond-breaking curves."""

import numpy as np
import psi4
import pytest

from curves import point
from diagccmc_core import ConvergenceError, InputError, make_hamiltonian, solve
from diagccmc_core.equations.equations import Equations
from diagccmc_core.equations.linear import linear_energy
from diagccmc_core.equations.search import Search
from diagccmc_core.run import root_check
from diagccmc_core.tensors.costs import Costs
from diagccmc_core.tensors.sparse import to_tensor
from diagccmc_core.tensors.tensors import Tensors
from diagccmc_psi4.hamiltonian.integrals import build_hamiltonian
from oracle import Oracle, random_hamiltonian
from strings import Strings

slow = pytest.mark.slow
needs_a_recent_scf = pytest.mark.skipif(psi4.__version__ == "1.3.2", reason="its SCF diverges here")
# PySCF 2.15, for N2 at 2 Å in STO-3G.
NITROGEN = {"CCSD": -107.55695986, "CCSDT": -107.55794429, "CCSDTQ": -107.43811248}


@pytest.mark.parametrize(("n_occupied", "restricted"), [((2, 2), True), ((3, 2), False)])
@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_the_linear_energy_is_that_of_the_cut_off_wavefunction(n_occupied, restricted, level):
    rng = np.random.default_rng(1)
    oracle = Oracle(problem := random_hamiltonian(5, n_occupied, rng, restricted))
    t = oracle.random_amplitudes(level, rng)
    cluster = sum(value * each for value, each in zip(t[1:], oracle.excitors[1:], strict=True))
    state = oracle._exponential(cluster, np.eye(len(t))[0]) * (oracle.ranks <= level)
    tensors = Tensors(problem, Costs.of(problem, level))
    stored = oracle.to_operator(t, level, restricted)
    dense = np.concatenate([to_tensor(tensors, r, stored[r]) for r in range(1, level + 1)])
    equations = Equations(problem, tensors)
    expected = state @ oracle.matrix @ state / (state @ state) - problem.reference_energy
    assert linear_energy(equations, equations.by_rank(dense, level)) == pytest.approx(
        expected, abs=1e-10
    )


# The criterion was first tried on the curves of N2, water, C2, H4 and H6, and then on the others.
@pytest.mark.parametrize(
    ("curve", "lengths", "levels"),
    [
        ("N2", (1.6, 2.0, 2.8), (2,)),
        ("water", (2.0,), (2, 4)),
        pytest.param("water", (2.9,), (2, 4), marks=needs_a_recent_scf),
        ("C2", (1.25, 1.6), (2,)),
        ("H4", (1.45, 1.5, 1.55), (2, 3, 4)),
        ("H6 ring", (2.0,), (2,)),
        pytest.param("N2", (1.4, 1.8, 2.0), (2, 3, 4, 6), marks=slow),
        pytest.param("C2", (1.25, 1.4, 1.6), (3, 4, 6), marks=slow),
        pytest.param("H6 ring", (1.6, 2.0, 2.6), (2, 3, 4, 6), marks=slow),
        pytest.param("H6 chain", (1.8, 2.4, 3.0), (2, 3, 6), marks=slow),
        pytest.param("NH3", (1.6, 2.0, 2.4), (2, 3), marks=slow),
        pytest.param("CO", (1.4, 1.7), (2, 3, 4), marks=slow),
        pytest.param("BeH2", (1.3, 1.45, 1.6), (2, 3, 4), marks=slow),
    ],
)
def test_no_other_root_is_closer_to_fci(curve, lengths, levels):
    for length in lengths:
        space = Strings(problem := point(curve, length))
        energy, ground_state = space.ground_state()
        for level in levels:
            overlaps = {}
            for solution in "auto", "first", "stable":
                try:
                    result = solve(problem, f"cc({level})", route="exact", solution=solution)
                except ConvergenceError:
                    continue
                state = space.exponential(map(result.amplitudes, range(1, level + 1)))
                overlaps[solution] = abs(state @ ground_state)
                if solution == "auto" and level >= problem.max_rank:
                    assert result.total_energy == pytest.approx(energy, abs=1e-6)
            assert overlaps["auto"] > max(*overlaps.values(), 0.7) - 1e-3, (length, level)


def test_stretched_nitrogen_keeps_the_physical_root_and_names_the_other():
    result = solve(problem := point("N2", 2.0), "ccsdtq", corrections=False)
    found = result.levels | {"CCSDTQ": result.correlation_energy}
    assert {k: x + result.reference_energy for k, x in found.items()} == pytest.approx(
        NITROGEN, abs=1e-6
    )
    stable = solve(problem, "ccsd", solution="stable").correlation_energy
    assert stable < found["CCSD"] - 0.04
    assert result.notes[0].startswith("CCSD has several roots")
    assert all(f"{x:.5f}"[:-1] in result.notes[0] for x in (stable, found["CCSD"]))
    first = solve(problem, "ccsd", solution="first")
    assert first.total_energy == pytest.approx(NITROGEN["CCSD"], abs=1e-6)
    assert len(first.notes) == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_stable_root_does_not_depend_on_the_sign_of_the_growing_mode(monkeypatch, sign):
    """The other side leads to -0.72876."""
    growing_mode = Search.growing_mode
    monkeypatch.setattr(
        Search, "growing_mode", lambda self: x if (x := growing_mode(self)) is None else sign * x
    )
    found = solve(point("N2", 2.0), "ccsd", solution="stable").correlation_energy
    assert found == pytest.approx(-0.92088, abs=1e-5)


def test_stretched_nitrogen_in_a_larger_basis_has_psi4s_ccsd(psi4):
    psi4.geometry("units bohr\nN\nN 1 4.2")
    options = {"basis": "cc-pvdz", "freeze_core": True, "docc": [3, 0, 0, 0, 0, 2, 1, 1]}
    psi4.set_options(options | {"d_convergence": 1e-9, "scf_type": "pk"})
    problem = build_hamiltonian(psi4.energy("scf", return_wfn=True)[1])
    assert solve(problem, "ccsd").total_energy == pytest.approx(-108.92625185, abs=1e-6)


@pytest.mark.parametrize("coupling", [0.02, 0.1])
def test_where_diis_finds_an_excited_state_the_ground_state_is_returned(coupling):
    """Two electrons, whose double excitation lies just below the reference."""
    g = np.zeros((2,) * 4)
    g[0, 0, 0, 0], g[1, 1, 1, 1], g[0, 0, 1, 1], g[1, 1, 0, 0] = 0.5, 0.5 - coupling, 0.5, 0.5
    g[0, 1, 0, 1] = g[1, 0, 1, 0] = g[0, 1, 1, 0] = g[1, 0, 0, 1] = coupling
    problem = make_hamiltonian(-np.eye(2), g, 2, irreps=[0, 1])
    lowest = np.linalg.eigvalsh([[-1.5, coupling], [coupling, -1.5 - coupling]])[0]
    assert solve(problem, "ccsd").total_energy == pytest.approx(lowest, abs=1e-8)


def test_a_level_without_a_real_root_says_so():
    with pytest.raises(ConvergenceError, match=r"CCSDTQ: .* may be no real root"):
        solve(point("N2", 2.05), "ccsdtq", route="exact")


def test_each_solution_keeps_its_own_checkpoint(tmp_path):
    found = [
        solve(point("N2", 2.0), "ccsd", solution=solution, checkpoint=tmp_path).total_energy
        for solution in ("stable", "auto", "stable")
    ]
    assert found[0] == found[2] < found[1] - 0.04
    assert len(list(tmp_path.glob("*.h5"))) == 2


def sampled(problem, method, **options):
    return solve(problem, method, semistochastic=False, target_error=5e-3, seed=1, **options)


def test_the_sampled_route_says_when_its_root_is_not_the_physical_one(monkeypatch, tmp_path):
    problem, physical = point("N2", 2.3), solve(point("N2", 2.3), "ccsd").correlation_energy
    options = {"steps": 600, "evaluation_granularity": 1e-3, "checkpoint": tmp_path}
    with pytest.warns(RuntimeWarning, match=f"not the physical root.*{physical:.6f}"):
        result = sampled(problem, "ccsd", **options)
    assert result.correlation_energy < physical - 10 * result.standard_error
    assert "not the physical root" in result.notes[-1]
    monkeypatch.setattr(root_check, "SEARCH_PER_FORECAST", 1e9)
    assert "not known whether" in sampled(problem, "ccsd", **options).notes[-1]


@pytest.mark.filterwarnings("error:diagccmc")
def test_the_sampled_route_is_silent_at_the_physical_root():
    result = sampled(point("H4", 1.45), "ccsdtq")
    assert max(abs(value) for _, value in result.largest_amplitudes) > 0.35
    assert "root" not in " ".join(result.notes)
    with pytest.raises(InputError, match="cannot honour solution first"):
        sampled(point("H4", 1.45), "ccsdtq", solution="first")


@needs_a_recent_scf
@pytest.mark.parametrize(
    ("method", "expected"),
    [("ccsdt", -75.24023), ("ccsdt(q)", -75.24023), pytest.param("cc(7)", -75.24047, marks=slow)],
)
def test_the_root_does_not_depend_on_the_orbitals_that_a_method_takes(psi4, method, expected):
    """The SCF is one half of a Δ state. CC(7) is FCI here."""
    psi4.geometry("0 2\nO\nH 1 1.9")
    psi4.set_options({"basis": "6-31g", "freeze_core": True, "scf_type": "pk", "reference": "rohf"})
    psi4.energy(f"diagccmc-{method}", route="exact")
    name = "CC(7)" if method == "cc(7)" else "CCSDT"
    assert psi4.variable(f"{name} TOTAL ENERGY") == pytest.approx(expected, abs=1e-5)
