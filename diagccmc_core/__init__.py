"""Diagrammatic coupled cluster Monte Carlo, without Psi4. Only the names here are public."""

from .arrays import make_hamiltonian
from .checkpoint import load
from .errors import ConvergenceError, InputError
from .fcidump import read_fcidump
from .hamiltonian import Hamiltonian
from .result import Result
from .solver import solve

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
