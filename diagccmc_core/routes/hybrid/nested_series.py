"""A series, and the correction of the next rank on top of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .remainder import Remainder, Spectrum, of_correction
from .series import MOST_COUPLINGS, Series, SeriesTerm

# The numbers of the correction's two terms: on the scaled middle rank, and with one coupling in it.
CORRECTION, ITS_COUPLING = MOST_COUPLINGS + 1, MOST_COUPLINGS + 2
# The scale is fixed once the series is known to this share of its first term.
SCALE_KNOWN_TO = 0.02


@dataclass
class NestedSeries(Series):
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
        return Series(self.pieces, self.response, self.stated[1:])

    @property
    def drawn(self) -> dict[int, SeriesTerm]:
        return super().drawn | dict(enumerate(self.correction, start=CORRECTION))

    @property
    def is_started(self) -> bool:
        return super().is_started and len(self.correction) == 2

    def next_piece(self, target: float) -> int | None:
        if self.correction:
            number = super().next_piece(target) if self.is_started else ITS_COUPLING
            # The samples of an older checkpoint have no parts.
            return number if number is None or self.correction[0].parts[0] else CORRECTION
        below = self.below
        has_scale = below.is_started and below.bar.noise < SCALE_KNOWN_TO * abs(self.terms[0].mean)
        number = None if has_scale else below.next_piece(target)
        return CORRECTION if number is None else number

    def put(self, number: int, piece: SeriesTerm) -> None:
        if number < CORRECTION:
            super().put(number, piece)
        else:
            self.correction[number - CORRECTION :] = [piece]

    @property
    def _rest(self) -> Remainder:
        if not (self.response and self.is_started):
            return super()._rest
        (count, *sums), step = self.correction[0].parts, self.correction[1].tally.mean
        parts = [each / max(count, 1) for each in sums]
        below = Spectrum.of(self.terms), self.response.gain, self._defect
        return super()._rest.plus(of_correction(*below, parts, step))

    @property
    def _weights(self) -> dict[int, float]:
        if not self.is_started:
            return super()._weights
        return super()._weights | {ITS_COUPLING: 1 / (1 - Spectrum.of(self.terms).mean)}
