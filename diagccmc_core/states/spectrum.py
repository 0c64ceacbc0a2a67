"""The search for the lowest states, level by level and irrep by irrep.

Each candidate has a floor: an energy that it will not pass below at the job's own level. It is
pursued while that floor is under the cutoff, the energy of the highest state wanted so far.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..problem.methods import method_name
from ..tensors.tensor import largest
from .corrector import Corrector
from .davidson import LEAST_FREE, Davidson, Ritz
from .guesses import Guess, guesses_of
from .jacobian import Jacobian
from .kind import Kind
from .space import FALL_OF_DIAGONAL, Space
from .state import State, add_history, fall_of

# In hartree, how far a guess may fall to its own level.
FALL_OF_GUESS = 0.15
# How far a state is expected to rise. If it rises more, the other irreps are searched again.
RISE, RISE_OF_GUESS = 0.01, 0.05
MOST_REPULSION = 1.2  # between two valence holes, as in the 3d shell of zinc
SPARE_GUESSES = 3  # of each rank and irrep
MOST_ITERATIONS, MOST_AT_LOWER_LEVELS = 150, 30

Maker = Callable[[Space], np.ndarray]  # of a vector


class Start(NamedTuple):
    floor: float
    ceiling: float
    vector: Maker


@dataclass
class Attempt:
    """The irrep under way. Its vectors are made only when they are needed."""

    irrep: int
    waiting: list[Maker]  # the candidates that are yet to be followed
    excluded: float  # the lowest floor of a candidate that was left
    davidson: Davidson | None = None


@dataclass
class Spectrum:
    kind: Kind
    level: int = 0
    below: dict[int, list[State]] = field(default_factory=dict)  # by irrep, at the level before
    found: dict[int, list[State]] = field(default_factory=dict)
    excluded: dict[int, float] = field(default_factory=dict)  # for the irreps in `found`
    is_complete: bool = False
    was_crowded: bool = False  # a candidate was given up for want of room
    attempt: Attempt | None = None
    error: float = math.nan  # the largest at the last step

    def lowest(self) -> list[tuple[int, State]]:
        """The states that are wanted, with their irreps."""
        kind = self.kind
        states = [(irrep, x) for irrep, own in self.found.items() for x in own[: kind.count(irrep)]]
        states.sort(key=lambda each: each[1].energy)
        return states if kind.per_irrep else states[: kind.count(0)]

    def begin(self, level: int) -> None:
        self.level, self.below, self.found, self.excluded = level, self.found, {}, {}
        self.is_complete = False

    def reopen(self) -> None:
        """For a tighter tolerance."""
        self.excluded = {
            irrep: -math.inf if self.found[irrep] else x for irrep, x in self.excluded.items()
        }
        self.is_complete = False

    def search(self, jacobian: Jacobian, room: Callable[[Space], int]) -> Iterator[None]:
        """Yields after each iteration."""
        space_of = partial(Space, jacobian.equations, self.kind, level=self.level)
        sizes = (largest(each.values) for each in jacobian.t[1:])
        self._largest = self.kind.job.team.broadcast(max(sizes, default=0.0))
        self._list_starts(space_of)
        while attempt := self.attempt or self._next_attempt():
            self.attempt, irrep, space = attempt, attempt.irrep, space_of(attempt.irrep)
            attempt.davidson = Davidson(Corrector(jacobian, space), room(space))
            states = yield from self._converge(space, attempt, attempt.davidson)
            before = self.below.get(irrep, ())
            add_history(states, before, method_name(self.level - 1), self.kind.tolerance)
            self.found[irrep], self.excluded[irrep], self.attempt = states, attempt.excluded, None
            del space, attempt  # the next irrep needs their memory
        self.is_complete = True

    def _list_starts(self, space_of: Callable[[int], Space]) -> None:
        """The states of the level before, and guesses of each rank that is new."""
        self._starts = {
            irrep: [
                Start(x.floor, x.energy + RISE, known(x.vector)) for x in self.below.get(irrep, ())
            ]
            for irrep in self.kind.irreps
        }
        for rank in range(self.level if self.below else 1, self.level + 1):
            for irrep, starts in self._starts.items():
                space = space_of(irrep)
                guess = partial(self._guesses, space, irrep, rank)
                for x in space.team.on_leader(guess):
                    starts.append(Start(x.floor, x.energy + RISE_OF_GUESS, x.vector))

    def _guesses(self, space: Space, irrep: int, rank: int) -> list[Guess]:
        shares, is_last = np.eye(self.level)[rank - 1].tolist(), self.level == self.kind.level

        def fall(hole_repulsion: float) -> float:
            return FALL_OF_GUESS + (
                0 if is_last else fall_of(shares, self._largest, hole_repulsion)
            )

        reach = fall(MOST_REPULSION) + FALL_OF_DIAGONAL if rank > 1 else math.inf
        count = self.kind.count(irrep) + SPARE_GUESSES
        return guesses_of(space, rank, count, self._cutoff(irrep, {}) + reach, fall)

    def _cutoff(self, irrep: int, found: dict[int, list[float]] | None = None) -> float:
        """`found` replaces what is known at this level."""
        kind = self.kind
        found = self._ceilings() if found is None else found
        rivals = [irrep] if kind.per_irrep else kind.irreps
        by_irrep = (found.get(x, [each.ceiling for each in self._starts[x]]) for x in rivals)
        energies, count = sorted(x for some in by_irrep for x in some), kind.count(irrep)
        return energies[count - 1] + kind.tolerance if len(energies) >= count else math.inf

    def _ceilings(self) -> dict[int, list[float]]:
        return {irrep: [x.energy + x.error for x in own] for irrep, own in self.found.items()}

    def _next_attempt(self) -> Attempt | None:
        def floor(irrep: int) -> float:
            first = min((x.floor for x in self._starts[irrep]), default=math.inf)
            return self.excluded.get(irrep, first)

        due = [irrep for irrep in self.kind.irreps if floor(irrep) < self._cutoff(irrep)]
        if not due:
            return None
        irrep = min(due, key=floor)
        cutoff, starts = self._cutoff(irrep), sorted(self._starts[irrep], key=lambda x: x.ceiling)
        vectors = [known(x.vector) for x in self.found.get(irrep, ())]
        vectors += [x.vector for x in starts if x.floor < cutoff]
        left = min((x.floor for x in starts if x.floor >= cutoff), default=math.inf)
        return Attempt(irrep, vectors, left)

    def _converge(
        self, space: Space, attempt: Attempt, davidson: Davidson
    ) -> Generator[None, None, list[State]]:
        kind, is_last = self.kind, self.level == self.kind.level
        cutoff = self._cutoff(attempt.irrep)
        iteration, is_new = 0, False
        while True:
            iteration += 1
            # While roots improve, candidates leave them room. One may be ruled out meanwhile.
            most = davidson.room - LEAST_FREE * (is_new or iteration == 1)
            while attempt.waiting and davidson.count < davidson.room and davidson.n_followed < most:
                is_new |= davidson.add(attempt.waiting[0](space), follows=True)
                del attempt.waiting[0]
            roots = davidson.roots(cutoff if cutoff < math.inf else -math.inf)
            errors = davidson.errors(roots)
            own = [root.value.real + error for root, error in zip(roots, errors, strict=True)]
            latest = self._cutoff(attempt.irrep, self._ceilings() | {attempt.irrep: own})
            cutoff = min(cutoff, latest) if attempt.waiting else latest
            is_stuck = iteration > (MOST_ITERATIONS if is_last else MOST_AT_LOWER_LEVELS)
            pairs = list(zip(roots, errors, strict=True))
            kept = self._pursued(attempt, pairs, cutoff, may_wait=not is_stuck)
            unsettled = [k for k, (_, error) in enumerate(kept) if error > kind.tolerance]
            self.error = max((error for _, error in kept), default=0.0)
            if not attempt.waiting and (not unsettled or is_stuck or not is_new):
                if unsettled and is_last:
                    name, energy = kind.name(attempt.irrep), kept[unsettled[0]][0].value.real
                    raise ConvergenceError(
                        f"a state of irrep {name} near {energy:.5f} hartree did not converge: its "
                        f"error stays at {self.error:.1g}. Allow more memory, or a larger "
                        "target_error.",
                        iteration,
                    )
                return [self._state(space, davidson, *each) for each in kept]
            # The lowest come first, if not all fit.
            free = davidson.room - len(kept)
            del unsettled[0 if is_stuck else free - bool(attempt.waiting) :]
            n_to_come = min(len(unsettled) + len(attempt.waiting), free)
            followed = davidson.follow([root for root, _ in kept], n_to_come)
            if iteration > 1:  # a checkpoint holds no corrections, so a step must use some
                yield
            is_new = sum(davidson.improve(followed[k], followed) for k in unsettled) > 0

    def _pursued(
        self, attempt: Attempt, roots: list[tuple[Ritz, float]], cutoff: float, may_wait: bool
    ) -> list[tuple[Ritz, float]]:
        """Those whose floor is below the cutoff, as far as they leave room to improve them.

        The others wait, as long as one of these may yet be ruled out.
        """
        davidson = attempt.davidson
        assert davidson
        space = davidson.space
        floors = [self._floor(space, davidson, *each) for each in roots]
        floors = space.team.broadcast(floors)
        attempt.excluded = min([attempt.excluded, *(x for x in floors if x >= cutoff)])
        kept = [each for each, floor in zip(roots, floors, strict=True) if floor < cutoff]
        kept, others = kept[: davidson.room - LEAST_FREE], kept[davidson.room - LEAST_FREE :]
        if may_wait and any(error > self.kind.tolerance for _, error in kept):
            attempt.waiting[:0] = [known(davidson.vector(root)) for root, _ in others]
        else:
            self.was_crowded |= bool(others)
        return kept

    def _floor(self, space: Space, davidson: Davidson, root: Ritz, error: float) -> float:
        if self.level == self.kind.level:
            return root.value.real - error
        return root.value.real - error - self._fall(space, davidson.vector(root))

    def _fall(self, space: Space, vector: np.ndarray) -> float:
        return fall_of(space.shares(vector), self._largest, space.hole_repulsion(vector))

    def _state(self, space: Space, davidson: Davidson, root: Ritz, error: float) -> State:
        vector, floor = davidson.vector(root), self._floor(space, davidson, root, error)
        # Rounding can turn a degenerate pair into a complex one.
        imaginary = root.value.imag if abs(root.value.imag) > self.kind.tolerance else 0.0
        described = (
            space.shares(vector),
            space.leading(vector) if self.level == self.kind.level else [],
        )
        state = State(root.value.real, imaginary, error, floor, *described, {}, np.zeros(0))
        state = space.team.broadcast(state)
        state.vector = vector
        return state


def known(vector: np.ndarray) -> Maker:
    return partial(Space.padded, vector=vector)
