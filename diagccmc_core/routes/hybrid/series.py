"""The series in the couplings within the top rank: its sum, its error, and what to draw next."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...statistics.tally import Tally
from . import remainder
from .effort import Effort
from .remainder import SLOWEST_DECAY, USUAL_RATIO, Remainder, Response

# Three terms show a rate of decay. The walkers of a term grow as the square of its couplings.
FEWEST_COUPLINGS, MOST_COUPLINGS = 2, 6
# The bar's square must be known to this share before a run may stop. It then rests on some 100
# samples or more, and stopping at the target cannot flatter it.
VARIANCE_KNOWN_TO = 0.12
# So must the first term of a series: until then, it may have met none of its rare large samples.
FIRST_KNOWN_TO = 0.1
NEGLIGIBLE_SHARE = 0.01  # of the target: such noise need not be known well
# A term is added when the tail's uncertainty would take more than this share of the target, and
# the term that says so is known to this share of itself.
TAIL_SHARE, TERM_KNOWN_TO = 0.5, 1 / 3
# A slow series needs its terms to the first share of themselves, and one term more if its
# tail exceeds the second share of the target.
SLOW_KNOWN_TO, LONG_TAIL = 0.1, 0.2


@dataclass
class SeriesTerm:
    """One term's samples."""

    effort: Effort
    tally: Tally = field(default_factory=Tally)
    work: float = 0.0
    squares: float = 0.0  # the sum of the samples' parts of second order in a middle rank
    plain: Tally = field(default_factory=Tally)  # of a correction with Λ: the same excitors without
    is_open: bool = True  # if not, new samples are of another kind, and would replace it

    @classmethod
    def exactly(cls, value: float) -> SeriesTerm:
        return cls(Effort(), Tally.of(np.full(2, value)), work=1.0, is_open=False)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> SeriesTerm:
        effort, tally = Effort(*saved["effort"]), Tally(tuple(*saved["tally"]))
        plain = Tally(tuple(*saved["plain"]))
        return cls(effort, tally, saved["work"], saved["squares"], plain, saved["is_open"])


@dataclass
class Series:
    """Without a `response`, it is a perturbative correction and ends after its first term."""

    tail_share: ClassVar[float] = TAIL_SHARE

    pieces: list[SeriesTerm] = field(default_factory=list)
    response: Response | None = None
    adds_remainder: bool = True  # false from format 2, until it has new samples

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Series:
        """The inverse of `asdict`, after JSON."""
        pieces = [SeriesTerm.from_dict(each) for each in saved["pieces"]]
        response = saved["response"] and Response(**saved["response"])
        return cls(pieces, response, saved["adds_remainder"])

    @property
    def terms(self) -> list[Tally]:
        return [piece.tally for piece in self.pieces]

    @property
    def drawn(self) -> dict[int, SeriesTerm]:
        """By their numbers, which here are those of their couplings."""
        return dict(enumerate(self.pieces))

    @property
    def total(self) -> float:
        drawn = sum(piece.tally.mean for piece in self.drawn.values())
        return drawn + self.tail.estimate + self.beyond_help.estimate

    @property
    def noise(self) -> float:
        return math.sqrt(sum(self._variances.values()))

    @property
    def n_samples(self) -> int:
        return sum(piece.tally.n_samples for piece in self.drawn.values())

    @property
    def work(self) -> float:
        return sum(piece.work for piece in self.drawn.values())

    @property
    def error(self) -> float:
        """NaN until it can be trusted."""
        return math.hypot(self.noise, self.left_out) if self.is_started else math.nan

    @property
    def is_started(self) -> bool:
        return len(self.pieces) > (FEWEST_COUPLINGS if self.response else 0)

    @property
    def left_out(self) -> float:
        """The uncertainty of all that is estimated and not drawn."""
        if self.response and self.pieces and not self.adds_remainder:
            return remainder.bound_of_format_2(self.terms, self.response)
        return math.hypot(self.tail.uncertainty, self.beyond_help.uncertainty)

    @property
    def tail(self) -> Remainder:
        return remainder.of_further_terms(self.terms) if self._has_remainder else Remainder()

    @property
    def rest_of_response(self) -> Remainder:
        if not (self.response and self._has_remainder):
            return Remainder()
        return remainder.of_response(self.terms, self.response)

    @property
    def beyond_help(self) -> Remainder:
        """What no further term would make known."""
        return self.rest_of_response

    @property
    def shrinks(self) -> bool:
        return remainder.decay(self.terms, doubt=2).ratio <= SLOWEST_DECAY

    def meets(self, target: float) -> bool:
        is_safe = self._is_known or self.noise < NEGLIGIBLE_SHARE * target
        is_settled = self._for_slow_tail(target) is None
        return self.error <= target and is_safe and self.shrinks and is_settled

    def next_piece(self, target: float) -> int | None:
        """The number of the term to draw next; None once nothing would help."""
        if not self.is_started:
            return len(self.pieces)
        if self.meets(target) or not self.shrinks:
            return None
        if not self._has_remainder:
            return self.most_rewarding()
        if (couplings := self._for_slow_tail(target)) is not None:
            return couplings
        beyond_help = self.beyond_help.uncertainty
        # Terms are added until their tail is small beside the target or, if that is out of reach,
        # beside what is beyond help.
        room = max(math.sqrt(max(target**2 - beyond_help**2, 0)), beyond_help / 2)
        is_worthwhile = beyond_help < target or self.tail.uncertainty > max(room, self.noise)
        if is_worthwhile and self.tail.uncertainty > self.tail_share * room:
            # A term is costly, and samples that are needed anyway may show the tail to be noise.
            if self.noise > max(target, beyond_help):
                return self.most_rewarding()
            basis = remainder.decay(self.terms).basis
            if (term := self.terms[basis]).error > TERM_KNOWN_TO * abs(term.mean):
                return basis
            if len(self.pieces) <= MOST_COUPLINGS:
                return len(self.pieces)
        if self.left_out > 0.95 * target and self.noise < self.left_out / 2 and self._is_known:
            return None
        return self.most_rewarding()

    def most_rewarding(self) -> int:
        """The term whose next samples cut the variance most for their work."""
        gains = {k: variance / self.drawn[k].work for k, variance in self._variances.items()}
        return max(gains, key=gains.__getitem__)

    def put(self, number: int, piece: SeriesTerm) -> None:
        self.pieces.append(piece)

    def work_left(self, target: float) -> float:
        """A forecast."""
        room = max(target**2 - self.left_out**2, (target / 2) ** 2, (self.left_out / 2) ** 2)
        costs = (math.sqrt(x * self.drawn[k].work) for k, x in self._variances.items())
        return max(sum(costs) ** 2 / room - self.work, 0)

    def _for_slow_tail(self, target: float) -> int | None:
        """The term to draw before the tail of a slow series is believed.

        Its samples are skewed: too few of them give a short tail, and with it a small bar.
        """
        terms = self.terms
        if not (self._has_remainder and remainder.is_slow(terms)):
            return None
        # A term that vanishes by cancellation is never known to a share of itself. Nor is there a
        # use in knowing one far better than what puts the target out of reach.
        size, beyond_help = 0.0, self.beyond_help.uncertainty
        least = SLOW_KNOWN_TO * beyond_help if beyond_help > target else NEGLIGIBLE_SHARE * target
        for couplings, term in enumerate(terms):
            size = max(abs(term.mean), USUAL_RATIO * size)
            if term.error > max(SLOW_KNOWN_TO * size, least):
                return couplings
        is_long = abs(self.tail.estimate) > LONG_TAIL * target
        return len(terms) if is_long and len(terms) <= FEWEST_COUPLINGS + 1 else None

    @property
    def _has_remainder(self) -> bool:
        return bool(self.response and self.pieces and self.adds_remainder)

    @property
    def _weighted(self) -> dict[int, tuple[float, Tally]]:
        """With their weights in the total. The last of the series also stands for the tail."""
        last = 1 + self._has_remainder * max(remainder.tail_factor(self.terms), 0)
        return {
            k: (last if k == len(self.pieces) - 1 else 1.0, piece.tally)
            for k, piece in self.drawn.items()
        }

    @property
    def _variances(self) -> dict[int, float]:
        return {k: w**2 * term.variance for k, (w, term) in self._weighted.items()}

    @property
    def _is_known(self) -> bool:
        pairs = self._weighted.values()
        scatter = math.sqrt(sum(w**4 * term.variance_of_variance for w, term in pairs))
        if self._has_remainder and (first := self.terms[0]).error > FIRST_KNOWN_TO * abs(
            first.mean
        ):
            return False
        return scatter <= VARIANCE_KNOWN_TO * (self.noise**2 + self.left_out**2)
