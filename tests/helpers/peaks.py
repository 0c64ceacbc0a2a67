"""A job's forecast of its memory, beside the growth of a new process that runs it."""

import json
import re
import sys
from pathlib import Path
from typing import NamedTuple

from commands import json_of

_UNITS = {"MB": 1e6, "GB": 1e9}


class Peak(NamedTuple):
    memory: float  # that it was given, which is what its refusal asked for
    forecast: float
    growth: float


def peak_of(folder, molecule, options, call, method, keywords):
    """The SCF is made apart, since the memory that it frees would hide some of the growth."""
    job = json.dumps([str(folder), molecule, options, call, method, keywords])
    json_of(sys.executable, __file__, "scf", job, cwd=folder)
    return Peak(*json_of(sys.executable, __file__, "run", job, cwd=folder))


def _bytes(counter):
    return 1024 * int(re.findall(rf"{counter}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _sizes(pattern, text):
    return [float(x) * _UNITS[unit] for x, unit in re.findall(rf"{pattern} (\S+) (.B)", text)]


def _stage(stage, folder, molecule, options, call, method, keywords):
    import psi4

    import diagccmc  # noqa: F401
    from diagccmc_core.run.choice import MARGIN

    output, saved = Path(folder, "output.dat"), str(Path(folder, "scf.npy"))
    psi4.core.be_quiet()
    if stage == "run":  # loads the libraries
        psi4.energy("diagccmc-ccsd/6-31g", molecule=psi4.geometry("He"))
    psi4.set_options({"freeze_core": True, "scf_type": "pk", "scf__d_convergence": 1e-8} | options)
    if stage == "scf":
        psi4.energy("scf", molecule=psi4.geometry(molecule), return_wfn=True)[1].to_file(saved)
        return None
    reference = psi4.core.Wavefunction.from_file(saved)
    given = keywords | {"ref_wfn": reference, "molecule": reference.molecule(), "seed": 1}
    before, code, memory = _bytes("VmRSS"), _bytes("RssFile"), 1e7
    # Natural orbitals tell their own need only once they are known, after a first refusal for the
    # CCSD(T). That gets no more than its forecast, so that the second refusal is met and tested.
    for share in [1 / MARGIN] * ("occ_tolerance" in keywords) + [1, 1]:
        psi4.core.set_output_file(str(output), False)
        psi4.core.set_memory_bytes(int(memory), quiet=True)
        try:
            getattr(psi4, call)(f"diagccmc-{method}", **given)
        except psi4.ValidationError as error:
            memory = share * max(
                _sizes("Ask for", " ".join(f"{output.read_text()} {error}".split()))
            )
            continue
        psi4.core.flush_outfile()
        # The forecast leaves out Psi4 itself, whose code is read in as it is first used.
        growth = _bytes("VmHWM") - before - (_bytes("RssFile") - code)
        return memory, max(_sizes("Memory +about", output.read_text())), growth
    raise AssertionError(f"{memory} bytes were asked for, and then refused")


if __name__ == "__main__":
    print(json.dumps(_stage(sys.argv[1], *json.loads(sys.argv[2]))))
