"""Diagrammatic coupled cluster Monte Carlo, without Psi4. Only the names here are public."""

import sys

from .errors import ConvergenceError, InputError
from .problem.arrays import make_hamiltonian
from .problem.fcidump import read_fcidump
from .problem.hamiltonian import Hamiltonian
from .results.result import Result
from .run.checkpoint import load
from .run.solver import solve

# A pickled Result or Hamiltonian names the modules that its classes had in release 0.1.
for _moved in (
    "results.result",
    "results.cluster",
    "diagrams.amplitudes",
    "problem.hamiltonian",
    "problem.origin",
):
    sys.modules[f"{__name__}.{_moved.partition('.')[2]}"] = sys.modules[f"{__name__}.{_moved}"]
# And those of format 2's release name this one.
sys.modules[f"{__name__}.exact.sparse"] = sys.modules[f"{__name__}.equations.cluster"]

__all__ = [
    "ConvergenceError",
    "Hamiltonian",
    "InputError",
    "Result",
    "load",
    "make_hamiltonian",
    "read_fcidump",
    "solve",
]
