"""The threads of Psi4's MKL, during a job and after it."""

import os
import sys

import psi4  # noqa: F401 (it loads the BLAS)
import pytest
from threadpoolctl import ThreadpoolController

from commands import output_of

pytestmark = pytest.mark.skipif(
    not ThreadpoolController().select(internal_api="mkl").info(), reason="this Psi4 has no MKL"
)

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import psi4, diagccmc, threadpoolctl
from diagccmc_core.machine.blas import blas_threads
psi4.core.be_quiet()
mkl = threadpoolctl.ThreadpoolController().select(internal_api='mkl').lib_controllers[0].dynlib
count = mkl.MKL_Get_Max_Threads
"""


def printed(lines, folder):
    """In a process of its own, where MKL does not cut a count down to the number of cores."""
    env = os.environ | {"MKL_DYNAMIC": "FALSE"}
    return output_of(sys.executable, "-c", SCRIPT + lines, env=env, cwd=folder).split()


def test_psi4_can_set_them_after_a_job(tmp_path):
    lines = """
psi4.set_num_threads(1)
psi4.geometry('He')
psi4.energy('diagccmc-ccsd/cc-pvdz')
psi4.set_num_threads(2)
print(count())
"""
    assert printed(lines, tmp_path) == ["2"]


def test_the_limit_binds_every_thread_and_both_counts_return_after_an_error(tmp_path):
    lines = """
def counts():
    print(count(), ThreadPoolExecutor().submit(count).result())

psi4.set_num_threads(2)
mkl.MKL_Set_Num_Threads_Local(3)
try:
    with blas_threads(1):
        counts()
        raise KeyError
except KeyError:
    counts()
"""
    assert printed(lines, tmp_path) == ["1", "1", "3", "2"]
