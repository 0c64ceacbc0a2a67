"""Left vectors, and the one-particle densities between the ground state and an excited one.

With X = exp(-T) p†q exp(T), they are <0|L X|0> and <0|(1 + Λ) X (r₀ + R)|0>, where r₀ = -Λ·R
(Stanton and Bartlett, J. Chem. Phys. 98, 7029 (1993)).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..equations.evaluator import Derivatives
from ..errors import ConvergenceError
from ..machine.scratch import History
from ..tensors.costs import OPERAND
from ..tensors.interaction import ONE_BODY, one_body_density
from ..tensors.plan import factorised
from ..tensors.tensor import NEUTRAL, ByRank, Tensor
from ..terms.contractions import NO_LINES, Contraction, Form, Term, state_terms, terms_of
from .corrector import Corrector
from .davidson import Davidson
from .jacobian import Jacobian
from .space import Space
from .spectrum import MOST_ITERATIONS
from .state import State

SAME_ROOT = 100  # in tolerances


def left_vectors(
    jacobian: Jacobian, space: Space, states: Sequence[State], history: History, tolerance: float
) -> list[np.ndarray]:
    """Biorthonormal to the right ones."""
    davidson = Davidson(Corrector(jacobian, space, is_left=True), history)
    for state in states:
        davidson.add(space.padded(state.vector), follows=True)
    for _ in range(MOST_ITERATIONS):
        roots = davidson.roots(-np.inf)
        unsettled = [k for k, error in enumerate(davidson.errors(roots)) if error > tolerance]
        if not unsettled:
            misses = (abs(x.value.real - y.energy) for x, y in zip(roots, states, strict=False))
            if len(roots) == len(states) and max(misses) < SAME_ROOT * tolerance:
                left = [davidson.vector(root) for root in roots]
                overlaps = np.array(
                    [[space.division.dot(x, state.vector) for state in states] for x in left]
                )
                return list(np.linalg.inv(overlaps).astype(left[0].dtype) @ left)
            break
        del unsettled[davidson.room - len(roots) :]
        roots = davidson.follow(roots, len(unsettled))
        for k in unsettled:
            davidson.improve(roots[k], roots)
    raise ConvergenceError("the left vectors of the states did not converge.", MOST_ITERATIONS)


def transition_densities(
    jacobian: Jacobian, space: Space, multipliers: ByRank, right: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """As [to the state or from it, spin, p, q]."""
    tensors, r, level = space.equations.tensors, space.amplitudes(right), space.level
    of_lambda, plain = dict(enumerate(multipliers)), _one_body_terms(level, range(1, level + 1))
    # X may also act apart from R: <0|(1 + Λ)(r₀ + R) is then its left vector.
    apart = space.amplitudes(np.zeros(0))
    if space.charge == NEUTRAL:
        r0 = -sum(of_lambda[rank].dot(r[rank]) for rank in r)
        for rank, tensor in apart.items():
            tensors.assign(tensor, of_lambda[rank], r0)
    for rank, tensor in apart.items():
        for more in range(1, level - rank + 1):
            three = of_lambda[rank + more], tensor, r[more]
            tensors.contract(Contraction(more, NO_LINES, True), three, into=OPERAND, alone=True)
    joined = state_terms(_one_body_terms(level, range(level + 1)), NO_LINES, level)
    return np.array(
        [
            _density(jacobian, space, plain, space.amplitudes(left), r),
            _density(jacobian, space, plain, apart, r)
            + _density(jacobian, space, joined, of_lambda, r),
        ]
    )


def _one_body_terms(level: int, ranks: Iterable[int]) -> list[Term]:
    return [term for rank in ranks for term in terms_of(level, rank) if term.vertex in ONE_BODY]


def _density(
    jacobian: Jacobian,
    space: Space,
    terms: Iterable[Term],
    left: Mapping[int, Tensor],
    r: Mapping[int, Tensor],
) -> np.ndarray:
    """The derivative of left · terms by the one-body vertices."""
    equations, tensors, terms = space.equations, space.equations.tensors, list(terms)
    by: Derivatives = {
        x: tensors.layout(Form.of_vertex(x), space.charge).zeros(equations.dtype) for x in ONE_BODY
    }
    for rank, adjoint in left.items():
        equations.watch()
        plan = factorised((x for x in terms if x.target_rank == rank), rank, tensors.costs)
        equations.pull_back(plan, adjoint, jacobian.t, {}, by, r)
    equations.finish(by.values())
    return one_body_density(tensors, by)
