"""Integrals that are yet to be made, for a forecast. It never overrates what they will cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from .pairs import Pairs
from .repulsion import Indexed, bytes_of


class Unmade(Indexed):
    def __init__(
        self, pairs: Pairs, overlapping_share: float, n_factors: tuple[int, ...] | None = None
    ) -> None:
        """That share of the pairs of atoms is close enough for their orbitals to overlap."""
        super().__init__(pairs)
        self._share, self.n_factors = overlapping_share, n_factors
        # Symmetry beyond the irreps, as of an atom, makes up to three in four of them 0.
        self._nonzero = 1 / 4

    def at_most(self) -> Unmade:
        """One that never underrates it."""
        dense = Unmade(self.pairs, 1.0, self.n_factors)
        dense._nonzero = 1.0
        return dense

    @property
    def nbytes(self) -> float:
        return bytes_of(self.pairs, self.n_factors)

    @property
    def n_nonzero(self) -> float:
        orders = 8 if self.restricted else 2
        return self.pairs.n_integrals * orders * self._share**2 * self._nonzero

    @property
    def weight(self) -> float:
        return 0.0

    def count_ovov(self, n_occupied: Sequence[int], least: float) -> float:
        n, n_irreps = len(self.pairs.sets[0]), len(np.unique(self.pairs.irreps))
        allowed = np.prod([k * (n - k) for k in n_occupied]) / n_irreps
        return float(allowed * self._share**3 * self._nonzero)

    def _not_made(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a forecast has asked for the values of the integrals")

    arrays = squares = _not_made
    blocks = property(_not_made)
