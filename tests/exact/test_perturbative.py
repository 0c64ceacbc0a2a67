"""CC(n-1)(n) on the exact route, against brute force over determinants."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from commands import DIAGCCMC, MPIEXEC, json_of
from diagccmc_core import InputError, load, make_hamiltonian, solve
from diagccmc_core.equations import perturbative, spin_free_triples
from diagccmc_core.problem.fock import is_hartree_fock
from diagccmc_core.tensors.tensor import Layout
from models import chain, chain_fci, chain_integrals, rotated, write_chain
from perturbative_oracle import PerturbativeOracle, model, oracle_of

RHF, UHF, ROHF = (6, (3, 3), "rhf"), (6, (3, 2), "uhf"), (6, (3, 2), "rohf")
NAMES = {3: ("CCSD", "CCSD(T)"), 4: ("CCSDT", "CCSDT(Q)"), 5: ("CCSDTQ", "CCSDTQ(P)")}
NAMES[6] = "CCSDTQP", "CCSDTQP(H)"


def exact(hamiltonian, method, target_error=1e-10, **options):
    return solve(hamiltonian, method, route="exact", target_error=target_error, **options)


def turned_chain(generator):
    return make_hamiltonian(*rotated(*chain_integrals(6), expm(generator - generator.T)), 6)


def assert_meets_the_oracle(oracle, top, variant, **options):
    result = exact(oracle.hamiltonian, NAMES[top][1], **options)
    assert {"original": "original formula", "a": "variant A", "b": "variant B"}[variant] in str(
        result
    )
    assert result.converged and result.standard_error == 0
    assert list(result.levels) == [name for r in range(3, top + 1) for name in NAMES[r]][:-1]
    found = result.levels | {result.method: result.correlation_energy}
    for rank in range(3, top + 1):
        below, corrected = (found[name] for name in NAMES[rank])
        energy, correction = oracle.energies(rank, variant)
        assert below == pytest.approx(energy, abs=1e-10)
        assert corrected - below == pytest.approx(correction, rel=1e-6, abs=0)


@pytest.fixture
def tiles_of_one_row(monkeypatch):
    monkeypatch.setattr(perturbative, "tile_size", lambda *_: 1)
    monkeypatch.setattr(Layout.slabs, "__defaults__", (1,))


@pytest.mark.parametrize(("system", "top"), [(RHF, 6), (UHF, 5), (ROHF, 5)], ids=str)
def test_every_correction_equals_brute_force(system, top):
    assert_meets_the_oracle(oracle_of(*system), top, "b" if system is ROHF else "original")


@pytest.mark.parametrize(
    ("system", "variant"), [(RHF, "a"), (ROHF, "a"), (ROHF, "original")], ids=str
)
def test_every_variant_serves_every_reference(system, variant):
    assert_meets_the_oracle(oracle_of(*system), 5, variant, correction_variant=variant)


def test_a_closed_shell_that_is_not_hartree_fock_is_pointed_to_variant_b():
    generator = 0.03 * np.random.default_rng(1).normal(size=(6, 6))
    assert_meets_the_oracle(
        PerturbativeOracle(turned_chain(generator)), 6, "b", correction_variant="b"
    )
    assert "set correction_variant b" in str(exact(turned_chain(generator), "ccsdt(q)"))
    assert "correction_variant" not in str(exact(chain(6), "ccsdt(q)"))


def test_each_variant_keeps_its_own_checkpoint(tmp_path):
    found = [
        exact(chain(6), "ccsdt(q)", correction_variant=variant, checkpoint=tmp_path).total_energy
        for variant in ("a", "auto", "a", "original")
    ]
    assert found[0] == found[2] != found[1] == found[3]
    assert len(list(tmp_path.glob("*.h5"))) == 2


def test_a_loosely_converged_reference_counts_as_hartree_fock():
    assert is_hartree_fock(turned_chain(2e-5 * np.eye(6, k=1)))
    assert not is_hartree_fock(turned_chain(2e-3 * np.eye(6, k=1)))


def test_orbitals_that_are_not_canonical_give_the_same_energies():
    generator = block_diag(*np.random.default_rng(2).normal(size=(2, 3, 3)))
    turned, canonical = exact(turned_chain(generator), "ccsdt(q)"), exact(chain(6), "ccsdt(q)")
    assert turned.total_energy + 0.5 == pytest.approx(canonical.total_energy, abs=1e-11)
    assert turned.levels == pytest.approx(canonical.levels, abs=1e-11)


def test_single_precision_keeps_four_digits_of_the_correction():
    result = exact(model(*ROHF), "ccsdt(q)", target_error=1e-5)
    correction = result.correlation_energy - result.levels["CCSDT"]
    assert correction == pytest.approx(oracle_of(*ROHF).energies(4, "b")[1], rel=1e-4)


@pytest.mark.parametrize("system", [(10, (3, 3), "rhf"), (9, (3, 2), "rohf")], ids=str)
def test_small_tiles_give_the_same_sum(system, monkeypatch):
    whole = exact(model(*system), "ccsdt(q)", 1e-6)
    monkeypatch.setattr(perturbative, "SMALLEST_TILE", 1)
    monkeypatch.setattr(Layout.slabs, "__defaults__", (200,))
    tiled = exact(model(*system), "ccsdt(q)", 1e-6)
    assert tiled.steps > whole.steps
    assert tiled.correlation_energy == pytest.approx(whole.correlation_energy, abs=1e-13)


@pytest.mark.parametrize(
    ("n", "method", "below"),
    [(2, "ccsd(t)", "CCSD"), (2, "ccsdt(q)", "CCSDT"), (4, "ccsdtq(p)", "CCSDTQ")],
)
def test_past_the_highest_rank_a_correction_is_zero(n, method, below):
    result = exact(chain(n), method)
    assert result.method == method.upper()
    assert result.correlation_energy == result.levels[below]
    assert result.total_energy == pytest.approx(chain_fci(n), abs=1e-10)


def test_a_vanishing_denominator_is_harmless_if_nothing_couples_to_it():
    free = make_hamiltonian(np.zeros((4, 4)), np.zeros((4,) * 4), 4)
    assert exact(free, "ccsdt(q)").correlation_energy == 0


def test_an_infinite_correction_is_refused(monkeypatch):
    for module in perturbative, spin_free_triples:
        monkeypatch.setattr(module, "SMALLEST_GAP", 100)
    with pytest.raises(InputError, match="correction is infinite"):
        exact(chain(), "ccsd(t)")


@pytest.mark.parametrize("system", [RHF, ROHF], ids=str)
def test_a_run_resumes_in_the_middle_of_its_correction(
    system, tiles_of_one_row, tmp_path, monkeypatch
):
    def run(**options):
        return exact(model(*system), "ccsdt(q)", 1e-6, **options)

    whole, summed = run(), []

    def two_tiles(*arguments):
        for share in perturbative.corrections_by_tile(*arguments):
            summed.append(share)
            if len(summed) == 2:
                monkeypatch.setattr("diagccmc_core.run.interrupts.Clock.seconds", 1000.0)
            yield share

    monkeypatch.setattr("diagccmc_core.routes.exact.route.corrections_by_tile", two_tiles)
    stopped = run(checkpoint=tmp_path, max_time=1000)
    assert len(summed) == 2 and not stopped.converged and np.isnan(stopped.standard_error)
    report = io.StringIO()
    resumed = run(checkpoint=tmp_path, output=report)
    assert f"Resuming after step {stopped.steps}" in report.getvalue()
    assert resumed.converged and resumed.steps == whole.steps > stopped.steps
    for result in resumed, load(tmp_path):
        assert result.correlation_energy == pytest.approx(whole.correlation_energy, abs=1e-14)
        assert result.levels == whole.levels


def test_two_ranks_share_the_sum():
    script = f"""
import json, os, sys
sys.path.insert(0, {str(Path(__file__).parents[1] / "helpers")!r})
from diagccmc_core import solve
from perturbative_oracle import model
result = solve(model(*{ROHF}), 'ccsdt(q)', route='exact', target_error=1e-6)
if os.environ['PMI_RANK'] == '1':
    print(json.dumps(result.levels | {{result.method: result.correlation_energy}}))
"""
    found = json_of(MPIEXEC, "-n", 2, sys.executable, "-c", script)
    for rank in 3, 4:
        below, corrected = (found[name] for name in NAMES[rank])
        assert corrected - below == pytest.approx(oracle_of(*ROHF).energies(rank, "b")[1], rel=1e-5)


def test_the_command_takes_a_method_with_brackets(tmp_path):
    flags = "--method", "ccsdt(q)", "--route", "exact", "--target-error", 1e-8, "--json"
    found = json_of(DIAGCCMC, "run", write_chain(tmp_path), *flags)
    energy, correction = PerturbativeOracle(chain()).energies(4, "original")
    assert (found["method"], found["route"], found["standard_error"]) == ("CCSDT(Q)", "exact", 0)
    assert found["levels"]["CCSDT"] == pytest.approx(energy, abs=1e-9)
    assert found["correlation_energy"] == pytest.approx(energy + correction, abs=1e-9)
