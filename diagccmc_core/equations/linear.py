"""The linear wavefunction of some amplitudes: exp(T)|0>, cut off at their own level.

Its energy <H> is an upper bound to the ground state's, which it reaches if T is exact. So among the
roots of one level, the lowest such energy marks the one that belongs to the ground state.
"""

from __future__ import annotations

from functools import lru_cache

from ..tensors.costs import Costs
from ..tensors.plan import Node, with_tau
from ..tensors.tensor import ByRank, Tensor
from ..terms.contractions import NO_LINES, Contraction, Term, terms_of
from ..terms.vertices import VERTICES
from .equations import Equations


def linear_energy(equations: Equations, t: ByRank) -> float:
    """Less the reference's. It takes about as long as one sweep."""
    costs, c, level = equations.tensors.costs, _coefficients(equations, t), len(t) - 1
    energy = norm = 0.0
    for rank, coefficients in enumerate(c):
        energy += coefficients.dot(equations.value(_hamiltonian_plan(costs, level, rank), c))
        norm += coefficients.dot(coefficients)
    return energy / norm


def _coefficients(equations: Equations, t: ByRank) -> list[Tensor]:
    """k C_k = Σ_j j T_j C_(k-j)."""
    c = [t[0]]
    for rank in range(1, len(t)):
        c.append(t[rank].copy())
        for j in range(1, rank):
            tensors = c[rank], c[rank - j], t[j]
            equations.tensors.contract(Contraction(j, NO_LINES), tensors, j / rank, alone=True)
    return c


@lru_cache(maxsize=32)
def _hamiltonian_plan(costs: Costs, level: int, rank: int) -> Node:
    """H C|0>: the diagrams with one excitor, and those in which a vertex only adds lines to it."""
    terms = [term for term in terms_of(level, rank) if len(term.contractions) <= 1]
    terms += [
        Term(vertex, (Contraction(rank - vertex.excitation_level, NO_LINES),))
        for vertex in VERTICES
        if vertex.internal == NO_LINES and rank > vertex.excitation_level
    ]
    return with_tau(terms, rank, costs)
