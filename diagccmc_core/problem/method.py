"""A coupled cluster method: its names, and the terms of its equations."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral

from ..errors import InputError
from ..terms.contractions import Term, terms_of

MAX_LEVEL = 20
_LETTERS = "SDTQPH"
LAMBDA_SUFFIX = "_L"
EXCITED, IONISED, ATTACHED = "EOM-", "EOM-IP-", "EOM-EA-"


@dataclass(frozen=True)
class Method:
    level: int  # the highest excitation rank
    perturbative: bool = False  # that rank only adds a correction, as in CCSDT(Q)
    with_lambda: bool = False  # the correction takes the converged Λ of the level below
    eom: str = ""  # the prefix, if it asks for states beside the ground state

    @staticmethod
    def parse(name: str | int) -> Method:
        """From 'ccsdt', 'ccsd(t)_l', 'diagccmc-eom-cc(3)' or 3."""
        if isinstance(name, Integral) and not isinstance(name, bool):
            spelling = f"CC({int(name)})"
        else:
            spelling = str(name).strip().upper().removeprefix("DIAGCCMC-")
        if found := all_spellings().get(re.sub(r"\(0+", "(", spelling)):
            return found
        named = ", ".join(Method(rank).name.lower() for rank in range(1, len(_LETTERS) + 1))
        raise InputError(
            f"unknown method {name!r}: use {named}, or cc(N) with N from 1 to {MAX_LEVEL}, "
            "each also after eom-, eom-ip- or eom-ea-; "
            "or ccsd(t), ccsdt(q), ccsdtq(p), ccsdtqp(h), cc(6)(7) and so on, each also with _l."
        )

    def __str__(self) -> str:
        return self.name

    @property
    def name(self) -> str:
        """'CCSDTQ' or 'CCSDT(Q)', and 'CC(7)' or 'CC(6)(7)' where the letters run out."""
        return self._spelled(self.level <= len(_LETTERS))

    @property
    def ground(self) -> Method:
        """Without the states."""
        return replace(self, eom="")

    @property
    def solved(self) -> Method:
        """The full method whose equations are iterated."""
        return Method(self.level - self.perturbative)

    @property
    def position(self) -> float:
        """In the order CCSD, CCSD(T), CCSD(T)_L, CCSDT, CCSDT(Q) and so on."""
        return self.level - self.perturbative / 2 + self.with_lambda / 4

    def terms(self, rank: int) -> tuple[Term, ...]:
        """Those of that rank's residual, or of the energy for rank 0."""
        if self.perturbative and rank == self.level:
            return tuple(filter(_is_of_lowest_order, terms_of(rank, rank)))
        # No diagram lowers the rank by more than two.
        return terms_of(min(self.solved.level, rank + 2), rank)

    def other_formulas(self, variant: str | None) -> dict[str, str]:
        """The names, as MRCC has them, of what a correction of this variant gives besides."""
        name, has_both = Method(self.level, True).name, self.level > 3 and variant in ("a", "b")
        found = {x: f"{name}/{x.upper()}" for x in "ab" if has_both}
        return found | ({"doubles": "CCSDT[Q]"} if self.level == 4 else {})

    def _spelled(self, in_letters: bool) -> str:
        solved = self.solved.level
        stem, top = (
            (_LETTERS[:solved], _LETTERS[self.level - 1])
            if in_letters
            else (f"({solved})", str(self.level))
        )
        correction = f"({top})" * self.perturbative + LAMBDA_SUFFIX * self.with_lambda
        return f"{self.eom}CC{stem}{correction}"


@cache
def all_spellings() -> dict[str, Method]:
    levels, prefixes = range(1, MAX_LEVEL + 1), ("", EXCITED, IONISED, ATTACHED)
    methods = [Method(level, eom=eom) for eom in prefixes for level in levels]
    methods += [Method(level, True, x) for level in levels[2:] for x in (False, True)]
    return {name: x for x in methods for name in (x.name, x._spelled(False))}


def _is_of_lowest_order(term: Term) -> bool:
    """Each line of a two-body vertex has an excitor of its own, and none is a single."""
    is_lower = (1 < x.rank < term.target_rank and sum(x.lines) == 1 for x in term.contractions)
    return len(term.vertex.creators) == 2 and all(is_lower)
