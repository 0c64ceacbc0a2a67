"""Options and references as a Psi4 user gives them, good and bad."""

import sys

import psi4
import pytest

from commands import output_of
from diagccmc_core.errors import ConvergenceError, InputError
from diagccmc_core.problem.options import Options
from diagccmc_psi4.jobs.reference import reference_wavefunction
from diagccmc_psi4.request.failures import as_psi4_job
from diagccmc_psi4.request.options import read_options, register_options
from psi4_session import clean_psi4


@pytest.fixture(autouse=True)
def _helium():
    register_options()
    with clean_psi4():
        psi4.geometry("He")
        psi4.set_options({"basis": "6-31g"})
        yield


def psithon(text):
    # The rest of a processed input sets up a whole job.
    lines = psi4.process_input(text + "\n", print_level=0).splitlines()
    exec("\n".join(line for line in lines if "_option(" in line), {"core": psi4.core})


SPELLINGS = {
    "set": lambda name, value: psithon(f"set diagccmc_{name} {value}"),
    "set module": lambda name, value: psithon(f"set diagccmc {name} {value}"),
    "block": lambda name, value: psithon(f"set diagccmc {{\n{name} {value}\n}}"),
    "global": lambda name, value: psi4.set_options({f"diagccmc_{name}": value}),
    "local": lambda name, value: psi4.set_options({f"DiagCCMC__{name}": value}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_keeps_every_digit(spelling):
    settings = {
        "target_error": 1.23456789012e-5,
        "seed": 2**64 - 1,
        "route": "sampled",
        "sampler": "even",
        "semistochastic": False,
    }
    for name, value in settings.items():
        SPELLINGS[spelling](name, value)
    assert read_options({}) == Options(**settings, memory=psi4.core.get_memory())


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_sets_the_route(spelling):
    SPELLINGS[spelling]("route", "Exact")
    assert read_options({}).route == "exact"
    assert read_options({"route": "sampled"}).route == "sampled"
    with pytest.raises(InputError, match="route exact cannot honour the option steps"):
        read_options({"steps": 5})
    SPELLINGS[spelling]("route", "auto")
    assert read_options({}).route is None


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_refuses_a_typo(spelling):
    with pytest.raises(psi4.ValidationError, match="Did you mean time_step"):
        SPELLINGS[spelling]("timestep", 0.5)


def test_options_can_be_cleaned_and_set_again():
    psi4.set_options({"diagccmc_steps": 5, "diagccmc_seed": 1})
    psi4.core.clean_options()
    psi4.set_options({"diagccmc_seed": 2})
    assert (read_options({}).steps, read_options({}).seed) == (None, 2)


def test_options_need_no_set_read_globals(tmp_path):
    script = """
import psi4
if hasattr(psi4.core.Options, "set_read_globals"):
    del psi4.core.Options.set_read_globals
import diagccmc
psi4.core.be_quiet()
psi4.set_options({"diagccmc_seed": 1})
psi4.core.clean_options()
print(psi4.core.get_global_option("DIAGCCMC_SEED"))
psi4.core.plugin_close_all()
psi4.core.clean_options()
psi4.set_options({"diagccmc__seed": 2**64 - 1})
wfn = psi4.energy("diagccmc-ccsd/6-31g", molecule=psi4.geometry("He"), return_wfn=True)[1]
print(wfn.diagccmc.seed)
"""
    assert output_of(sys.executable, "-c", script, cwd=tmp_path).split() == ["auto", str(2**64 - 1)]


def test_keywords_override_options():
    psi4.set_options({"diagccmc_steps": 5, "diagccmc_seed": 1})
    options = read_options({"steps": 6, "diagccmc_seed": 2, "write_orbitals": False})
    assert (options.steps, options.seed) == (6, 2)
    with pytest.raises(InputError, match="Did you mean seed"):
        read_options({"diagccmc_sed": 2})
    with pytest.raises(InputError, match="Did you mean target_error"):
        read_options({"target_eror": 1e-5})


def test_threads_are_psi4s_own():
    with pytest.raises(psi4.ValidationError, match="Psi4's own setting"):
        psi4.set_options({"diagccmc_threads": 2})
    psi4.core.set_num_threads(2)
    try:
        assert read_options({}).threads == 2
    finally:
        psi4.core.set_num_threads(1)


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"reference": "uks"}, {}, "DFT reference"),
        ({}, {"dft_functional": "b3lyp"}, "DFT reference"),
        ({"pcm": True}, {}, r"solvent .*PCM"),
        ({}, {"ref_wfn": -2.85}, "must be a wavefunction"),
    ],
)
def test_a_bad_reference_is_refused_before_the_scf(options, keywords, message):
    psi4.set_options(options)
    with pytest.raises(InputError, match=message):
        reference_wavefunction("diagccmc-ccsd", keywords)
    assert not psi4.core.has_variable("SCF TOTAL ENERGY")


def test_too_many_orbitals_are_refused_before_the_scf():
    psi4.geometry("\n".join(f"Ne 0 0 {3 * k}" for k in range(38)))
    psi4.set_options({"basis": "cc-pvqz", "freeze_core": True, "num_frozen_uocc": 3})
    with pytest.raises(InputError, match="too many orbitals: 2049 are active"):
        reference_wavefunction("diagccmc-ccsd", {})


def test_a_wavefunction_without_orbitals_is_refused():
    empty = psi4.core.Wavefunction.build(psi4.core.get_active_molecule(), "6-31g")
    with pytest.raises(InputError, match="finished SCF"):
        reference_wavefunction("diagccmc-ccsd", {"ref_wfn": empty})


def test_a_failure_to_converge_is_psi4s_error():
    with pytest.raises(psi4.ConvergenceError, match="diverged") as caught, as_psi4_job("ccsd"):
        raise ConvergenceError("the amplitudes diverged", 12)
    assert caught.value.iteration == 12
