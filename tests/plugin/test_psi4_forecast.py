"""A forecast with no SCF, beside the run's own; and what a refusal advises."""

import re

import pytest

import diagccmc
from diagccmc_core.machine.memory import in_units
from reference_cases import CASES

WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5"


@pytest.mark.parametrize(
    ("state", "options", "name"),
    [
        ("0 1", {"freeze_core": True}, "diagccmc-ccsdtq"),
        ("1 2", {"reference": "uhf", "cc_type": "df"}, "diagccmc-ccsdt(q)"),
        ("1 2", {"reference": "rohf", "num_frozen_uocc": 2}, "ccsdt"),
        ("0 1", {"diagccmc_roots": 2}, "diagccmc-eom-ccsdt"),
    ],
)
def test_it_runs_no_scf_and_has_the_memory_of_the_run(psi4, tmp_path, state, options, name):
    psi4.core.set_output_file(str(output := tmp_path / "output.dat"), False)
    psi4.geometry(f"{state}\n{WATER}")
    psi4.set_options({"basis": "cc-pvdz", "diagccmc_route": "exact"} | options)
    (way,) = diagccmc.forecast(name)
    assert not psi4.core.has_variable("SCF TOTAL ENERGY")
    reference = psi4.energy(name, return_wfn=True)[1]
    psi4.core.flush_outfile()
    (megabytes,) = re.findall(r"Memory +about (\d+) MB", output.read_text())
    assert way.bytes == pytest.approx(1e6 * int(megabytes), rel=0.15)
    assert in_units(diagccmc.forecast(name, ref_wfn=reference)[0].bytes) == f"{megabytes} MB"


def test_a_basis_may_be_named_with_the_method(psi4):
    psi4.geometry(WATER)
    psi4.set_options({"basis": "sto-3g"})
    small, large = (diagccmc.forecast(f"diagccmc-ccsdt{x}")[0] for x in ("", "/cc-pvtz"))
    assert large.bytes > 5 * small.bytes and psi4.core.get_global_option("BASIS") == "STO-3G"


@pytest.mark.parametrize(
    ("name", "keywords"),
    [("mp2", {}), ("diagccmc-ccsdt/cc-pv[dt]z", {}), ("diagccmc-ccsdt", {"bsse_type": "cp"})],
)
def test_it_is_of_one_job_of_ours(psi4, name, keywords):
    with pytest.raises(psi4.ValidationError, match="one of the plugin's methods in one basis"):
        diagccmc.forecast(name, **keywords)


def test_a_refusal_of_a_plain_name_gives_every_way_out(psi4):
    psi4.geometry(CASES["butadiene"].molecule)
    psi4.set_options({"basis": "cc-pvdz", "freeze_core": True, "scf_type": "df"})
    with pytest.raises(psi4.ValidationError) as refusal:
        psi4.energy("ccsdt(q)")
    advice = "stored_rank 2", "cc_type df", "occ_tolerance", "diagccmc-ccsdt(q) chooses"
    assert [each for each in advice if each not in str(refusal.value)] == []


def test_auto_draws_a_small_correction_in_a_large_basis(psi4):
    """Its exact sum takes four times as long."""
    psi4.geometry("F 0 0 0\nH 0 0 0.917\n@F 0 0 2.75\n@H 0 0.85 3.09")
    psi4.set_options({"basis": "aug-cc-pvdz", "freeze_core": True})
    memory = psi4.core.get_memory()
    psi4.core.set_memory_bytes(4 * 10**9, True)
    try:
        ways = diagccmc.forecast("diagccmc-ccsdt(q)", target_error=1e-5)
    finally:
        psi4.core.set_memory_bytes(memory, True)
    assert [(x.route, x.stored_rank) for x in ways if x.chosen] == [("hybrid", 3)]
