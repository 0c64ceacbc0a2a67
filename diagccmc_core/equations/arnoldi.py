"""The eigenvalue of an operator that has the largest real part, and its vector."""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt

import numpy as np

from ..tensors.division import Division

Operator = Callable[[np.ndarray], np.ndarray]
Mode = tuple[float, np.ndarray]  # real parts
MOST_RESTARTS, FEWEST_FOR_ARPACK = 20, 16


def rightmost(
    operator: Operator, start: np.ndarray, division: Division, room: int, tolerance: float
) -> Mode | None:
    """With `room` vectors, to a relative tolerance. None if that is not reached."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    if division.whole_size:
        return _of_divided(operator, start, division, room, tolerance)
    if len(start) < FEWEST_FOR_ARPACK:
        columns = map(operator, np.eye(len(start), dtype=start.dtype))
        values, vectors = np.linalg.eig(np.array(list(columns)).T)
    else:
        matrix = LinearOperator((len(start),) * 2, operator, dtype=start.dtype)
        try:
            values, vectors = eigs(
                matrix, 1, which="LR", v0=start, ncv=room, maxiter=MOST_RESTARTS, tol=tolerance
            )
        except ArpackNoConvergence:
            return None
    best = np.argmax(values.real)
    return float(values[best].real), np.array(vectors[:, best].real, start.dtype)


def _of_divided(
    operator: Operator, vector: np.ndarray, division: Division, room: int, tolerance: float
) -> Mode | None:
    """SciPy's ARPACK needs whole vectors. This restarts from its best one."""
    for _ in range(MOST_RESTARTS):
        basis, matrix = [vector / sqrt(division.dot(vector, vector))], np.zeros((room + 1, room))
        for k in range(room):
            new = operator(basis[k])
            for j, old in enumerate(basis):
                matrix[j, k] = overlap = division.dot(old, new)
                new -= overlap * old
            matrix[k + 1, k] = left = sqrt(division.dot(new, new))
            basis.append(new / (left or 1))
        values, vectors = division.team.broadcast(np.linalg.eig(matrix[:room]))
        best, vector = np.argmax(values.real), np.zeros_like(vector)
        for share, old in zip(vectors[:, best].real.tolist(), basis, strict=False):
            vector += share * old
        if abs(left * vectors[-1, best]) < tolerance * abs(values[best]):
            return float(values[best].real), vector
    return None
