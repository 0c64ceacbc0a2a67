"""Jobs of 200 orbitals and more: the peak of the process after the SCF, and Psi4's own energy."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import time
from pathlib import Path

from reference_cases import CASES

from . import tables
from .job import peak_bytes

FOLDER = Path(__file__).parents[1] / "build" / "large"
JOBS = {
    "water": ("O\nH 1 0.96\nH 1 0.96 2 104.5", "cc-pv5z", "ccsd(t)"),
    "benzene": (CASES["benzene-1.397"].molecule, "cc-pvtz", "ccsd"),
    "methanol": (CASES["methanol-c1"].molecule, "cc-pvqz", "ccsd"),
    "benzene-1.397": (CASES["benzene-1.397"].molecule, "cc-pvdz", "ccsdt"),
}


def one_job(name: str, program: str, threads: int) -> dict[str, float]:
    """Psi4's job saves the SCF, from which ours starts."""
    import psi4

    (molecule, basis, method), saved = JOBS[name], str(FOLDER / f"{name}.npy")
    psi4.core.set_output_file(str(output := FOLDER / f"{name}-{program}.out"), False)
    psi4.core.set_num_threads(threads, quiet=True)
    psi4.core.set_memory_bytes(12 * 10**9, quiet=True)
    psi4.set_options({"basis": basis, "freeze_core": True, "scf_type": "pk"})
    if program == "psi4":
        module = "fnocc" if name == "methanol" else "ccenergy"  # the second uses symmetry
        psi4.set_options({"d_convergence": 1e-9, "qc_module": module, "r_convergence": 1e-6})
        reference = psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1]
        reference.to_file(saved)
        if method == "ccsdt":  # CFOUR's
            return {"energy": reference.energy() + CASES[name].correlation_energy[3]}
        psi4.set_options({"e_convergence": 1e-8})
        return {"energy": psi4.energy(method, ref_wfn=reference)}
    import diagccmc  # noqa: F401

    reference, began = psi4.core.Wavefunction.from_file(saved), time.monotonic()
    before = peak_bytes()
    energy = psi4.energy(
        f"diagccmc-{method}", ref_wfn=reference, molecule=reference.molecule(), route="exact"
    )
    size, unit = re.findall(r"Memory +about (\S+) (.B)", output.read_text())[0]
    forecast = float(size) * (1e9 if unit == "GB" else 1e6)
    figures = {"wall": time.monotonic() - began, "bytes": peak_bytes(), "before": before}
    return figures | {"energy": energy, "forecast": forecast}


def launch(name: str, program: str, threads: int = 2) -> dict[str, float]:
    words = [sys.executable, "-m", "benchmarks.large", name, program, str(threads)]
    return json.loads(subprocess.check_output(words, text=True))


def peer(name: str) -> dict[str, float]:
    """It takes long, so it is kept."""
    if not (path := FOLDER / f"{name}.json").exists():
        path.write_text(json.dumps(launch(name, "psi4")))
    return json.loads(path.read_text())


def table(names: list[str]) -> None:
    tables.header("job", "total energy", "miss / µEh", "wall s", "peak GB", "forecast / growth")
    for name in names:
        theirs, run, (_, basis, method) = peer(name), launch(name, "diagccmc"), JOBS[name]
        tables.row(
            *(f"{name}, {basis}, {method.upper()}", f"{run['energy']:.7f}"),
            *(f"{1e6 * (run['energy'] - theirs['energy']):+.2f}", f"{run['wall']:.0f}"),
            *(
                f"{run['bytes'] / 1e9:.2f}",
                f"{run['forecast'] / (run['bytes'] - run['before']):.2f}",
            ),
        )


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    if len(sys.argv) == 4 and sys.argv[3].isdecimal():
        print(json.dumps(one_job(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
    else:
        table(sys.argv[1:] or list(JOBS))
