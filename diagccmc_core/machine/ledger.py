"""The one account of a run's memory: what holds how many bytes, and in which of its phases."""

from __future__ import annotations

from collections import Counter, defaultdict

# A forecast may be a tenth too low, so what a run can do without must fit this share of its memory.
SAFE_SHARE = 0.9


class Ledger:
    """A phase is any name. What is held at the same time must have one in common."""

    def __init__(self) -> None:
        self._throughout: dict[str, float] = defaultdict(float)
        self._phases: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._apart: dict[str, float] = {}
        self.disk = 0.0  # the most scratch that it takes

    def add(self, what: str, n_bytes: float, *phases: str) -> None:
        """With no phase, it is held in all."""
        for account in [self._phases[each] for each in phases] or [self._throughout]:
            account[what] += n_bytes

    def add_apart(self, what: str, n_bytes: float) -> None:
        """A stage before the run or after it, which holds nothing else."""
        self._apart[what] = max(n_bytes, self._apart.get(what, 0))

    def add_to_all(self, what: str, n_bytes: float) -> None:
        """What another job holds, even through the stages apart."""
        self.add(what, n_bytes)
        self._apart = {name: x + n_bytes for name, x in self._apart.items()}

    def of(self, *names: str) -> float:
        """What these hold in all phases."""
        return sum(self._throughout[each] for each in names)

    def only_in(self, *phases: str) -> float:
        """The most that any of these adds to what is held in all."""
        return max(sum(self._phases[each].values()) for each in phases)

    def during(self, phase: str = "") -> float:
        return sum(self._throughout.values()) + self.only_in(phase)

    @property
    def peak(self) -> float:
        return max([self.during(), *map(self.during, list(self._phases)), *self._apart.values()])

    @property
    def largest(self) -> tuple[str, float]:
        """What holds most at the peak, and its bytes."""
        accounts = [Counter(self._throughout) + Counter(x) for x in ({}, *self._phases.values())]
        accounts += [Counter({name: x}) for name, x in self._apart.items()]
        return max(max(accounts, key=Counter.total).items(), key=lambda x: x[1], default=("", 0.0))
