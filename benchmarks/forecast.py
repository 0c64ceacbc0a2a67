"""A forecast with no SCF, beside the time and the memory that the job then takes.

Part `shaping` has the jobs that the forecast was fitted to, and part `unseen` others.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import psi4

from diagccmc_core.machine.memory import give_back_freed
from psi4_session import clean_psi4
from reference_cases import CASES
from small_cases import SMALL, Small, options_of

from . import launch, new_molecules, tables
from .job import Figures, peak_bytes

MOLECULES = SMALL | new_molecules.SMALL | new_molecules.LARGE
MOLECULES |= {
    name.partition("-")[0]: Small("", CASES[name].molecule, "", "rhf", 0)
    for name in ("ethene", "butadiene", "methyloxirane", "methanol-c1", "formaldehyde-atz")
}
# The limits: a share of the memory, and by route a factor of the time.
OF_MEMORY, OF_TIME = 0.25, {"exact": 2, "hybrid": 3, "sampled": 3}


class Timed(NamedTuple):
    molecule: str
    basis: str
    method: str
    options: dict[str, Any]


EXACT, HYBRID, NESTED = {"route": "exact"}, {"route": "hybrid"}, {"stored_rank": 2}
FITTED = {"cc_type": "df"}
SHAPING = [
    Timed("ethene", "aug-cc-pvtz", "ccsd(t)", EXACT),
    Timed("ethene", "cc-pvtz", "ccsdt", EXACT | FITTED),
    Timed("CO", "cc-pvtz", "ccsdt(q)", EXACT),
    Timed("water", "aug-cc-pvdz", "ccsdtq", EXACT),
    Timed("BO", "aug-cc-pvtz", "ccsdt", EXACT),
    Timed("CO+", "aug-cc-pvqz", "ccsd(t)", EXACT),
    Timed("CO", "aug-cc-pvdz", "eom-ccsdt", {"roots": 3}),
    Timed("OF2", "cc-pvdz", "ccsdt(q)", {"stored_rank": 3}),
    Timed("N2", "cc-pvtz", "ccsdtq", HYBRID),
    Timed("SH", "aug-cc-pvtz", "ccsdtq", HYBRID),
    Timed("butadiene", "cc-pvdz", "ccsdt", HYBRID),
    Timed("butadiene", "6-31g", "ccsdt(q)", NESTED),
    Timed("water", "cc-pvdz", "ccsdtq", {"route": "sampled"}),
    Timed("acetamide", "cc-pvdz", "ccsd(t)", EXACT),
    Timed("glycolaldehyde", "cc-pvtz", "ccsd(t)", EXACT | FITTED),
    Timed("vinyl", "cc-pvtz", "ccsd(t)", EXACT),
    Timed("H2CS", "cc-pvtz", "ccsdt", EXACT),
    Timed("HO2", "aug-cc-pvdz", "ccsdt", EXACT | FITTED),
    Timed("allyl alcohol", "6-31g", "ccsdt", EXACT),
    Timed("HCP", "aug-cc-pvdz", "ccsdt(q)", EXACT),
    Timed("LiOH", "cc-pvdz", "ccsdtq", EXACT),
    Timed("NF", "cc-pvdz", "ccsdtq", EXACT),
    Timed("HCCF", "cc-pvdz", "eom-ccsdt", {"roots": 2}),
    Timed("H2CS", "aug-cc-pvdz", "eom-ip-ccsdt", {"roots": 3}),
    Timed("HCCF", "aug-cc-pvdz", "ccsdt(q)", {"stored_rank": 3}),
    Timed("vinyl", "aug-cc-pvdz", "ccsdt(q)_l", HYBRID),
    Timed("H2CS", "aug-cc-pvdz", "ccsdtq", HYBRID),
    Timed("HO2", "cc-pvdz", "ccsdtq", HYBRID),
    Timed("acetamide", "cc-pvdz", "ccsdt", HYBRID | FITTED),
    Timed("HCP", "cc-pvtz", "ccsdt(q)", NESTED),
    Timed("allyl alcohol", "cc-pvdz", "ccsdt(q)", NESTED | FITTED),
    Timed("LiOH", "cc-pvdz", "ccsdt", {"route": "sampled"}),
    Timed("NF", "6-31g", "ccsdtq", {"route": "sampled"}),
]
UNSEEN = [
    Timed("methyloxirane", "cc-pvdz", "ccsd(t)", EXACT),
    Timed("methyloxirane", "cc-pvtz", "ccsd(t)", EXACT | FITTED),
    Timed("NO", "aug-cc-pvqz", "ccsd(t)", EXACT),
    Timed("SO2", "cc-pvtz", "ccsdt", EXACT),
    Timed("methanol", "aug-cc-pvdz", "ccsdt", EXACT | FITTED),
    Timed("methyloxirane", "cc-pvdz", "ccsdt", EXACT),
    Timed("CrH", "def2-qzvp", "ccsdt", EXACT),
    Timed("OCN-", "aug-cc-pvdz", "ccsdt(q)", EXACT),
    Timed("formaldehyde", "cc-pvdz", "ccsdtq", EXACT),
    Timed("formaldehyde", "aug-cc-pvdz", "eom-ccsdt", {"roots": 3}),
    Timed("SO2", "aug-cc-pvdz", "eom-ip-ccsdt", {"roots": 2}),
    Timed("SO2", "aug-cc-pvdz", "ccsdt(q)", {"stored_rank": 3}),
    Timed("NO", "cc-pvtz", "ccsdt(q)_l", HYBRID),
    Timed("methanol", "cc-pvdz", "ccsdtq", HYBRID),
    Timed("CN-", "aug-cc-pvtz", "ccsdtq", HYBRID),
    Timed("methanol", "cc-pvtz", "ccsdt", HYBRID | FITTED),
    Timed("formaldehyde", "cc-pvtz", "ccsdt(q)", NESTED),
    Timed("methanol", "aug-cc-pvdz", "ccsdt(q)", NESTED | FITTED),
    Timed("methanol", "cc-pvdz", "ccsdt", {"route": "sampled"}),
    Timed("CN-", "cc-pvdz", "ccsdtq", {"route": "sampled"}),
]


def one_job(job: Timed) -> Figures:
    import diagccmc

    case, options, name = MOLECULES[job.molecule], dict(job.options), f"diagccmc-{job.method}"
    with clean_psi4():
        psi4.core.set_memory_bytes(12 * 10**9, quiet=True)
        psi4.geometry(case.molecule)
        psi4.set_options(options_of(case) | {"basis": job.basis, "scf_type": "direct"})
        psi4.set_options({"cc_type": options.pop("cc_type", "conv"), "diagccmc_seed": 1})
        (way,) = (each for each in diagccmc.forecast(name, **options) if each.chosen)
        reference = psi4.energy("scf", return_wfn=True)[1]
        give_back_freed()  # or what the SCF has freed would hide some of the growth
        Path("/proc/self/clear_refs").write_text("5")
        before, began = peak_bytes(), time.process_time()
        psi4.energy(name, ref_wfn=reference, **options)
        return way.to_dict() | {"cpu": time.process_time() - began, "grown": peak_bytes() - before}


def table(jobs: list[Timed]) -> None:
    tables.header("job", "route", "CPU s", "forecast / that", "growth, MB", "forecast / that")
    outside = 0
    for job in jobs:
        words = [sys.executable, "-m", "benchmarks.forecast", "--one", json.dumps(job)]
        run = json.loads(subprocess.check_output(words, env=os.environ | launch.ONE_THREAD))
        of_time, of_memory = (run["seconds"] or 1e99) / run["cpu"], run["bytes"] / run["grown"]
        fitted, nested = (x.items() <= job.options.items() for x in (FITTED, NESTED))
        tables.row(
            f"{job.molecule}, {job.basis}, {job.method.upper()}" + ", fitted" * fitted,
            *(run["route"] + ", two drawn" * nested, f"{run['cpu']:.0f}", f"{of_time:.2f}"),
            *(f"{run['grown'] / 1e6:.0f}", f"{of_memory:.2f}"),
        )
        outside += max(of_time, 1 / of_time) > OF_TIME[run["route"]]
        outside += abs(of_memory - 1) > OF_MEMORY
    if outside:
        sys.exit(f"{outside} figures are outside the limits.")


def shaping() -> None:
    table(SHAPING)


def unseen() -> None:
    table(UNSEEN)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_job(Timed(*json.loads(sys.argv[2])))))
    else:
        tables.run_parts(__doc__, [shaping, unseen])
