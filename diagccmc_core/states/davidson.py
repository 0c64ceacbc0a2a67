"""Davidson's method for a matrix that is not symmetric, with each root followed by its overlap."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..tensors.tensor import ELEMENTS_PER_SLAB, dot
from .space import Space

# An eigenvalue errs by about √(weight × this) through the part of its left vector that the right
# one lacks, and by less than twice the weight in second order. In hartree.
ASYMMETRY = 0.02
# A vector adds nothing if the subspace leaves less of it than the root of its precision.
INDEPENDENT = 0.5

Multiply = Callable[[Space, np.ndarray, np.ndarray], None]


class Ritz(NamedTuple):
    """The two roots of a complex pair have two real vectors that span it."""

    value: complex
    coefficients: np.ndarray  # of a unit vector
    image: np.ndarray  # those of its product, if it were converged


class Davidson:
    """It holds up to `room` vectors and their products."""

    def __init__(self, space: Space, multiply: Multiply, room: int) -> None:
        self.space, self._multiply, self.room = space, multiply, room
        self._basis, self._products = np.empty((2, room, space.size), space.equations.dtype)
        self._matrix, self.count = np.zeros((room, room)), 0
        self._followed = np.zeros((room, 0))  # orthonormal columns
        self._team = space.equations.tensors.team

    @property
    def n_followed(self) -> int:
        return int(self._followed.shape[1])

    def add(self, vector: np.ndarray, follows: bool = False) -> bool:
        """Whether it was new. If the product is given up, nothing has changed."""
        new, count = self._basis[self.count], self.count
        new[:] = vector
        size = dot(new, new)
        for is_first in True, False:
            new -= self._combined(self._basis, _overlaps(self._basis[:count], new))
            if is_first:
                self.space.purify(new)
        left = self._team.broadcast(dot(new, new))
        if not left > size * float(np.finfo(new.dtype).eps) ** (2 * INDEPENDENT):
            return False
        new /= left**0.5
        self._multiply(self.space, new, self._products[count])
        self._matrix[: count + 1, count] = _overlaps(
            self._basis[: count + 1], self._products[count]
        )
        self._matrix[count, :count] = _overlaps(self._products[:count], new)
        if follows:
            self._followed = np.c_[self._followed, np.eye(self.room)[count]]
        self.count += 1
        return True

    def roots(self, ceiling: float) -> list[Ritz]:
        """Ascending: those that are followed, and any other below the ceiling."""
        matrix = self._matrix[: self.count, : self.count]
        values, vectors = self._team.on_leader(lambda: np.linalg.eig(matrix))
        weights = np.linalg.norm(self._followed[: self.count].T @ vectors, axis=0)
        least = np.sort(weights)[::-1][: self.n_followed].min(initial=np.inf)
        found = []
        for k in np.argsort(values.real, kind="stable"):
            if weights[k] >= least - 1e-12 or values[k].real < ceiling:
                vector = vectors[:, k]
                if values[k].imag:  # with orthogonal real and imaginary parts, equally mixed
                    vector = vector * np.exp(1j * (np.pi / 4 - np.angle(vector @ vector) / 2))
                vector = vector / np.linalg.norm(vector.real)
                found.append(Ritz(complex(values[k]), vector.real, (values[k] * vector).real))
        return found

    def vector(self, root: Ritz) -> np.ndarray:
        return self._combined(self._basis, root.coefficients)

    def correction(self, root: Ritz) -> tuple[np.ndarray, float]:
        """With the error of the eigenvalue."""
        residual = self._combined(self._products, root.coefficients)
        residual -= self._combined(self._basis, root.image)
        weight = self._team.broadcast(self.space.precondition(residual, root.value.real))
        return residual, 2 * weight + (ASYMMETRY * weight) ** 0.5

    def follow(self, roots: Sequence[Ritz], n_to_come: int) -> None:
        """If that many more vectors would not fit, only the lowest roots' stay, and these."""
        count = self.count
        kept = np.reshape([root.coefficients for root in roots], (len(roots), count))
        if count + n_to_come > self.room:
            spare = max((self.room - n_to_come - len(roots)) // 3, 0)
            kept = np.vstack([kept, *(x.coefficients for x in self.roots(np.inf)[:spare])])
        turn, triangle = np.linalg.qr(kept.T)
        turn = turn[:, (abs(triangle.diagonal()) > 1e-8) | (np.arange(turn.shape[1]) < len(roots))]
        self._followed = np.zeros((self.room, min(len(roots), count)))
        if count + n_to_come <= self.room:
            self._followed[:count] = turn
            return
        self.count, small = turn.shape[1], turn.T.astype(self._basis.dtype)
        for vectors in self._basis, self._products:
            for piece in _pieces(vectors):
                vectors[: self.count, piece] = small @ vectors[:count, piece]
        self._matrix[: self.count, : self.count] = turn.T @ self._matrix[:count, :count] @ turn
        np.fill_diagonal(self._followed, 1)

    def followed_vectors(self) -> Iterator[np.ndarray]:
        return (self._combined(self._basis, x[: self.count]) for x in self._followed.T)

    def _combined(self, vectors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        combined: np.ndarray = coefficients.astype(vectors.dtype) @ vectors[: len(coefficients)]
        return combined


def _pieces(vectors: np.ndarray) -> Iterator[slice]:
    size = vectors.shape[1]
    return (slice(k, k + ELEMENTS_PER_SLAB) for k in range(0, size, ELEMENTS_PER_SLAB))


def _overlaps(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    """In pieces, so that single precision loses no digits."""
    total = np.zeros(len(vectors))
    for piece in _pieces(vectors):
        total += vectors[:, piece] @ other[piece]
    return total
