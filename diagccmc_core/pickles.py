"""A pickled Result or Hamiltonian names the modules that its classes had in its own release."""

from __future__ import annotations

import sys
from importlib import import_module

_MOVED = {
    "result": "results.result",
    "cluster": "results.cluster",
    "amplitudes": "diagrams.amplitudes",
    "hamiltonian": "problem.hamiltonian",
    "origin": "problem.origin",
    "exact.sparse": "equations.cluster",
    "problem.packed": "integrals.packed",
    "problem.repulsion": "integrals.sparse",
    "problem.mp2": "orbitals.mp2",
}


def add_former_modules() -> None:
    for former, present in _MOVED.items():
        sys.modules[f"{__package__}.{former}"] = import_module(f".{present}", __package__)
