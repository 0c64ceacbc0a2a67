"""Diagrammatic coupled cluster Monte Carlo, without Psi4. Only the names here are public."""

from . import pickles
from .errors import ConvergenceError, InputError
from .problem.hamiltonian import Hamiltonian
from .readers.arrays import make_hamiltonian
from .readers.fcidump import read_fcidump
from .results.result import Result
from .run.checkpoint import load
from .run.forecasting import forecast
from .run.solver import solve

pickles.add_former_modules()

__all__ = [
    "ConvergenceError",
    "Hamiltonian",
    "InputError",
    "Result",
    "forecast",
    "load",
    "make_hamiltonian",
    "read_fcidump",
    "solve",
]
