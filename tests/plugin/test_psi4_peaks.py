"""The ledger against the measured peak. Each job runs in the memory that its refusal asks for."""

import pytest

from diagccmc_psi4.request.callers import HAS_PLANS
from peaks import peak_of

pytestmark = pytest.mark.skipif(not HAS_PLANS, reason="the gradient is analytic from Psi4 1.11")
WATER = "O\nH 1 0.96\nH 1 0.96 2 104.5\nsymmetry c1"
AMINO = "0 2\nN\nH 1 1.02\nH 1 1.02 2 103\nsymmetry c1"
DZ, TZ, ATZ = ({"basis": x} for x in ("aug-cc-pvdz", "cc-pvtz", "aug-cc-pvtz"))
FITTED, UHF, ROHF = {"cc_type": "df"}, {"reference": "uhf"}, {"reference": "rohf"}
EXACT, HYBRID = {"route": "exact"}, {"route": "hybrid", "target_error": 1e-3}
QUICK = {
    "exact": (WATER, TZ, "energy", "ccsdt", EXACT),
    "fitted": (WATER, ATZ | FITTED, "energy", "ccsd(t)", EXACT),
    "hybrid": (WATER, DZ, "energy", "ccsdtq", HYBRID),
    "sampled": (WATER, DZ, "energy", "ccsdt", {"steps": 10}),
    "states": (WATER, TZ, "energy", "eom-ccsd", {"roots": 2}),
    "gradient": (WATER, TZ, "gradient", "ccsd(t)", {}),
    "natural orbitals": (WATER, TZ, "energy", "ccsdt", EXACT | {"occ_tolerance": 1e-4}),
}
SLOW = {
    "(Q)": (WATER, DZ, "energy", "ccsdt(q)", EXACT),
    "(T) of ROHF": (AMINO, TZ | ROHF, "energy", "ccsd(t)", EXACT),
    "fitted triples": (WATER, TZ | FITTED, "energy", "ccsdt", EXACT),
    "fitted UHF": (AMINO, ATZ | UHF | FITTED, "energy", "ccsd(t)", EXACT),
    "fitted density": (WATER, ATZ | FITTED, "energy", "ccsd", {"density": True}),
    "two ranks drawn": (WATER, TZ | FITTED, "energy", "ccsdt(q)", HYBRID | {"stored_rank": 2}),
    "two ranks drawn, exact integrals": (
        WATER,
        TZ,
        "energy",
        "ccsdt(q)",
        HYBRID | {"stored_rank": 2},
    ),
    "hybrid (Q)": (WATER, TZ, "energy", "ccsdt(q)", HYBRID | {"stored_rank": 3}),
    "states with triples": (WATER, DZ, "energy", "eom-ccsdt", {"roots": 3}),
    "ionised states": (WATER, TZ, "energy", "eom-ip-ccsdt", {"roots": 2}),
    "gradient of CCSDT": (AMINO, DZ | UHF, "gradient", "ccsdt", {}),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_the_forecast_is_never_a_tenth_too_low(name, tmp_path):
    memory, forecast, growth = peak_of(tmp_path, *(QUICK | SLOW)[name])
    print(f"{name}: {forecast / 1e6:.0f} MB for {growth / 1e6:.0f}, in {memory / 1e6:.0f}")
    assert 0.9 * growth <= forecast and growth <= memory
