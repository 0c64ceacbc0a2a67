"""The series in the couplings within the top rank: its sum, its error, and what to draw next."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...statistics.tally import Tally
from .effort import Effort
from .remainder import SLOWEST_DECAY, Remainder, Response, Spectrum, of_response
from .tail import Tail, tail_of

# Three terms show the spectrum. The walkers of a term grow as the square of its couplings.
FEWEST_COUPLINGS, MOST_COUPLINGS = 2, 6
# The bar's square must be known to this share before a run may stop. It then rests on some 100
# samples or more, and stopping at the target cannot flatter it.
VARIANCE_KNOWN_TO = 0.12
# So must the first term of a series: until then, it may have met none of its rare large samples.
FIRST_KNOWN_TO = 0.1
NEGLIGIBLE_SHARE = 0.01  # of the target: such noise need not be known well
OUT_OF_REACH = 0.95  # of the target: if more is left out, the noise has too little room
# Of the target: the tail then has less than half of its square. Above the triples three terms tell
# less, so the share is the second while the series has taken under these multiply-adds.
TAIL_SHARE, CHEAP_WORK, CHEAP_TAIL_SHARE = 2 / 3, 1e10, 1 / 5


class Bar(NamedTuple):
    noise: float
    tail: Remainder = Remainder()
    rest: Remainder = Remainder()  # what no further term would make known

    @property
    def left_out(self) -> float:
        return self.tail.plus(self.rest).uncertainty


@dataclass
class SeriesTerm:
    """One term's samples."""

    effort: Effort
    tally: Tally = field(default_factory=Tally)
    work: float = 0.0
    # Of a correction on a middle rank: a count of samples, and their sums by that rank's power.
    parts: tuple[float, ...] = (0.0,) * 4
    plain: Tally = field(default_factory=Tally)  # of a correction with Λ: the same excitors without
    is_open: bool = True  # if not, new samples are of another kind, and would replace it

    @classmethod
    def exactly(cls, value: float) -> SeriesTerm:
        return cls(Effort(), Tally.of(np.full(2, value)), work=1.0, is_open=False)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> SeriesTerm:
        effort, tally = Effort(*saved["effort"]), Tally(tuple(*saved["tally"]))
        parts, plain = tuple(saved["parts"]), Tally(tuple(*saved["plain"]))
        return cls(effort, tally, saved["work"], parts, plain, saved["is_open"])


@dataclass
class Series:
    """Without a `response`, it is a perturbative correction and ends after its first term."""

    pieces: list[SeriesTerm] = field(default_factory=list)
    response: Response | None = None
    # What an older checkpoint reported. It stands until there are new samples.
    stated: list[Bar] = field(default_factory=list)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Series:
        """The inverse of `asdict`, after JSON."""
        pieces = [SeriesTerm.from_dict(each) for each in saved["pieces"]]
        response = saved["response"] and Response(**saved["response"])
        stated = [Bar(noise, *map(Remainder._make, rest)) for noise, *rest in saved["stated"]]
        return cls(pieces, response, stated)

    @property
    def terms(self) -> list[Tally]:
        return [piece.tally for piece in self.pieces]

    @property
    def drawn(self) -> dict[int, SeriesTerm]:
        """By their numbers, which here are those of their couplings."""
        return dict(enumerate(self.pieces))

    @property
    def total(self) -> float:
        _, tail, rest = self.bar
        return sum(piece.tally.mean for piece in self.drawn.values()) + tail.plus(rest).estimate

    @property
    def n_samples(self) -> int:
        return sum(piece.tally.n_samples for piece in self.drawn.values())

    @property
    def work(self) -> float:
        return sum(piece.work for piece in self.drawn.values())

    @property
    def bar(self) -> Bar:
        if self.stated:
            return self.stated[0]
        noise, tail = math.sqrt(sum(self._variances.values())), self._tail
        return Bar(noise, Remainder(tail.estimate, tail.uncertainty), self._rest)

    @property
    def error(self) -> float:
        """NaN until it can be trusted."""
        return math.hypot(self.bar.noise, self.bar.left_out) if self.is_started else math.nan

    @property
    def is_started(self) -> bool:
        return len(self.pieces) > (FEWEST_COUPLINGS if self.response else 0)

    @property
    def shrinks(self) -> bool:
        """As far as the noise lets one tell. A term may be small by chance, so two steps count."""
        if not self._has_spectrum:
            return True
        *before, last = self.terms[-3:]
        far, near = (abs(each.mean) + 2 * each.error for each in before)
        return abs(last.mean) - 2 * last.error <= SLOWEST_DECAY * max(near, SLOWEST_DECAY * far)

    def meets(self, target: float) -> bool:
        if not (self.error <= target and self.shrinks) or self.stated:
            return self.error <= target and self.shrinks
        is_safe = self._is_known or self.bar.noise < NEGLIGIBLE_SHARE * target
        return is_safe and not self._lacks_a_term(target)

    def next_piece(self, target: float) -> int | None:
        """The number of the term to draw next; None once nothing would help."""
        if not self.is_started:
            return len(self.pieces)
        if self.meets(target) or not self.shrinks:
            return None
        noise, _, (_, rest) = bar = self.bar
        # A term is costly, and samples that are needed anyway may show the tail to be noise.
        if (self.stated and rest < target) or noise > max(target, rest):
            return self.most_rewarding()
        if self._lacks_a_term(target):
            return len(self.pieces)
        if bar.left_out > OUT_OF_REACH * target and noise < bar.left_out / 2 and self._is_known:
            return None
        return self.most_rewarding()

    def leaves_out_too_much(self, target: float) -> bool:
        """For this target, as far as the noise lets one tell."""
        if not (self.is_started and self._is_known) or self.stated:
            return False
        bar = self.bar
        is_short = bar.left_out > OUT_OF_REACH * target or self._lacks_a_term(target)
        return is_short and bar.noise < 2 * bar.left_out

    def most_rewarding(self) -> int:
        """The term whose next samples cut the variance most for their work."""
        gains = {k: variance / self.drawn[k].work for k, variance in self._variances.items()}
        return max(gains, key=gains.__getitem__)

    def put(self, number: int, piece: SeriesTerm) -> None:
        self.pieces.append(piece)

    def work_left(self, target: float) -> float:
        """A forecast."""
        left_out = self.bar.left_out
        room = max(target**2 - left_out**2, (target / 2) ** 2, (left_out / 2) ** 2)
        costs = (math.sqrt(x * self.drawn[k].work) for k, x in self._variances.items())
        return max(sum(costs) ** 2 / room - self.work, 0)

    def _lacks_a_term(self, target: float) -> bool:
        """No seed averages the tail's error away, so it must not make up most of the bar."""
        _, (_, tail), (_, rest) = self.bar
        is_rough = self.response and self.response.rank > 3
        share = CHEAP_TAIL_SHARE if is_rough and self.work < CHEAP_WORK else TAIL_SHARE
        return tail > share * max(rest, target) and len(self.pieces) <= MOST_COUPLINGS

    @property
    def _has_spectrum(self) -> bool:
        return bool(self.response) and len(self.pieces) > FEWEST_COUPLINGS

    @property
    def _tail(self) -> Tail:
        return (
            tail_of(self.response.rank, *self.terms)
            if self.response and self._has_spectrum
            else Tail()
        )

    @property
    def _rest(self) -> Remainder:
        if not (self.response and self._has_spectrum):
            return Remainder()
        return of_response(Spectrum.of(self.terms), self.response, self._defect)

    @property
    def _defect(self) -> float:
        """Λ·ω with the whole top rank, which is 0 at the true T, as a share of the series."""
        assert self.response
        terms, response = self.terms, self.response
        whole = sum(each.mean for each in terms) + self._tail.estimate
        square = (response.lagrangian - response.energy + whole) ** 2
        square -= sum(each.variance for each in terms)
        return math.sqrt(max(square, response.noise**2)) / Spectrum.of(terms).size

    @property
    def _weights(self) -> dict[int, float]:
        """Of the terms in the total, with what they foretell."""
        return dict.fromkeys(self.drawn, 1.0) | dict(enumerate(1 + x for x in self._tail.slopes))

    @property
    def _variances(self) -> dict[int, float]:
        drawn = self.drawn
        return {k: weight**2 * drawn[k].tally.variance for k, weight in self._weights.items()}

    @property
    def _is_known(self) -> bool:
        drawn, bar = self.drawn, self.bar
        scatter = sum(w**4 * drawn[k].tally.variance_of_variance for k, w in self._weights.items())
        if self._has_spectrum and self.terms[0].error > FIRST_KNOWN_TO * abs(self.terms[0].mean):
            return False
        return math.sqrt(scatter) <= VARIANCE_KNOWN_TO * (bar.noise**2 + bar.left_out**2)
