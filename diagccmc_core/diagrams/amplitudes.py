"""Sparse cluster amplitudes: one key and one value for each excitor that is stored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import kernel
from ..integrals.pairs import in_parts
from ..team import Team

_ALPHA = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)


class Amplitudes(NamedTuple):
    """The amplitudes of one rank. A key is the bit mask of an excitor's lines.

    A value multiplies the product of the key's θ in ascending order, so antisymmetry needs no
    storage. Under spin-flip symmetry only the lower of a key and its twin is kept.
    """

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def reference(cls, width: int) -> Amplitudes:
        return cls(np.zeros((1, width), dtype=np.uint64), np.ones(1))

    @classmethod
    def empty(cls, width: int) -> Amplitudes:
        return cls(np.zeros((0, width), dtype=np.uint64), np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence[Amplitudes]) -> Amplitudes:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.values)

    def lines(self, rank: int) -> np.ndarray:
        """The holes and then the particles of each excitor, ascending."""
        if (width := self.keys.shape[1]) in kernel.WIDTHS:
            return np.asarray(kernel.of_width(width).lines(self.keys, rank))
        lines = np.empty((self.size, 2 * rank), np.int16)
        for some in in_parts(np.arange(self.size), 64 * width):
            bits = np.unpackbits(self.keys[some].astype("<u8").view(np.uint8), 1, bitorder="little")
            lines[some] = np.nonzero(bits)[1].reshape(len(some), -1)
        return lines

    def select(self, chosen: np.ndarray | slice) -> Amplitudes:
        return Amplitudes(self.keys[chosen], self.values[chosen])

    def plus(self, other: Amplitudes) -> Amplitudes:
        both = Amplitudes.joined([self, other])
        keys, rows = np.unique(both.keys, axis=0, return_inverse=True)
        # The sum of no values would be of integers, and the members of a team must agree on types.
        return Amplitudes(keys, np.bincount(rows.ravel(), both.values, len(keys)).astype(float))

    def owned(self, team: Team) -> Amplitudes:
        """Those that this member of the team stores."""
        residual = kernel.of_width(self.keys.shape[1]).Residual(1, False, team.index, team.size)
        return self.select(residual.owns(self.keys))

    def gathered(self, team: Team) -> Amplitudes:
        """Those of all members."""
        return Amplitudes(team.gather(self.keys), team.gather(self.values))

    def compressed(self, granularity: float, rng: np.random.Generator) -> Amplitudes:
        """A stochastically rounded copy, with the same mean."""
        kept = self.select(np.flatnonzero(rng.random(self.size) * granularity < abs(self.values)))
        magnitudes = np.maximum(abs(kept.values), granularity)
        return Amplitudes(kept.keys, np.copysign(magnitudes, kept.values))

    def twins(self) -> Amplitudes:
        """The spin-flipped excitors, with the values that a closed shell gives them."""
        keys = (self.keys & _ALPHA) << _ONE | (self.keys >> _ONE & _ALPHA)
        # The flip exchanges two θ wherever an orbital has both spins.
        parity = np.bitwise_xor.reduce(self.keys & self.keys >> _ONE & _ALPHA, axis=1)
        for shift in 32, 16, 8, 4, 2:
            parity ^= parity >> np.uint64(shift)
        return Amplitudes(keys, np.where(parity & _ONE, -self.values, self.values))

    def with_twins(self) -> Amplitudes:
        """All the amplitudes that these stand for under spin-flip symmetry."""
        twins = self.twins()
        return Amplitudes.joined([self, twins.select((twins.keys != self.keys).any(axis=1))])

    def is_stored(self) -> np.ndarray:
        """Which of these keys are the ones kept under spin-flip symmetry."""
        stored = np.ones(self.size, dtype=bool)
        for word, twin in zip(self.keys.T, self.twins().keys.T, strict=True):
            stored = (word < twin) | ((word == twin) & stored)
        return stored


# Indexed by rank, from the reference at 0 to the truncation level.
ClusterOperator = list[Amplitudes]


def conventional_sign(rank: int) -> int:
    """The sign between a stored value and t_{ij...}^{ab...} with ascending indices."""
    return -1 if rank * (rank + 1) // 2 % 2 else 1
