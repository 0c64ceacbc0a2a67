"""A series, and the correction of the next rank on top of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ...statistics.tally import Tally
from .nested_remainder import closure, of_correction, ratio_of_correction
from .remainder import Remainder
from .series import MOST_COUPLINGS, Series, SeriesTerm

# The numbers of the correction's two terms: on the scaled middle rank, and with one coupling in it.
CORRECTION, ITS_COUPLING = MOST_COUPLINGS + 1, MOST_COUPLINGS + 2
# The scale is fixed once the series is known to this share of its first term.
SCALE_KNOWN_TO = 0.02
LEAST_SCALE, LARGEST_SCALE = 0.5, 2.5


@dataclass
class MiddleSeries(Series):
    """Of the middle rank."""

    tail_share: ClassVar[float] = 0.65  # a further term is dearer here

    @property
    def tail(self) -> Remainder:
        return found.tail if (found := closure(self.terms)) else super().tail

    @property
    def _weighted(self) -> dict[int, tuple[float, Tally]]:
        weighted = super()._weighted
        if found := closure(self.terms):
            weighted |= {k: (1 + found.slope, x) for k, x in enumerate(self.terms) if k >= 2}
        return weighted


@dataclass
class NestedSeries(MiddleSeries):
    correction: list[SeriesTerm] = field(default_factory=list)
    scale: float = 1.0  # of the uncoupled middle rank. No value biases the two terms' sum

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> NestedSeries:
        correction = [SeriesTerm.from_dict(each) for each in saved.get("correction", ())]
        own = {"correction": correction, "scale": saved.get("scale", 1.0)}
        return cls(**vars(Series.from_dict(saved)), **own)

    @property
    def below(self) -> Series:
        """The full level under the correction."""
        return MiddleSeries(self.pieces, self.response)

    @property
    def drawn(self) -> dict[int, SeriesTerm]:
        return super().drawn | dict(enumerate(self.correction, start=CORRECTION))

    @property
    def is_started(self) -> bool:
        return super().is_started and len(self.correction) == 2

    @property
    def rest_of_correction(self) -> Remainder:
        if not (self.response and self.is_started):
            return Remainder()
        first, second = self.correction
        parts = first.tally, second.tally, first.squares / first.tally.n_samples
        return of_correction(self.terms, self.response, self.scale, *parts)

    @property
    def beyond_help(self) -> Remainder:
        response, correction = self.rest_of_response, self.rest_of_correction
        return Remainder(
            response.estimate + correction.estimate,
            math.hypot(response.uncertainty, correction.uncertainty),
        )

    @property
    def _weighted(self) -> dict[int, tuple[float, Tally]]:
        """The term with a coupling also stands for the further ones."""
        weighted = super()._weighted
        if self.is_started:
            weight = 1 / (1 - ratio_of_correction(self.terms))
            weighted[ITS_COUPLING] = weight, self.correction[1].tally
        return weighted

    def next_piece(self, target: float) -> int | None:
        if self.is_started:
            return super().next_piece(target)
        below = self.below
        if self.correction:
            return ITS_COUPLING
        has_scale = below.is_started and below.noise < SCALE_KNOWN_TO * abs(self.terms[0].mean)
        number = None if has_scale else below.next_piece(target)
        return CORRECTION if number is None else number

    def best_scale(self) -> float:
        """The whole series over its first term."""
        whole, first = sum(term.mean for term in self.terms) + self.tail.estimate, self.terms[0]
        if not first.error < abs(first.mean) / 2:
            return 1.0
        return min(max(whole / first.mean, LEAST_SCALE), LARGEST_SCALE)

    def put(self, number: int, piece: SeriesTerm) -> None:
        if number < CORRECTION:
            super().put(number, piece)
        else:
            self.correction[number - CORRECTION :] = [piece]
