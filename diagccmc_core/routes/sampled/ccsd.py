"""The exact route's CCSD equations, on a vector of the amplitudes that a sampler stores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...diagrams.amplitudes import Amplitudes, ClusterOperator, conventional_sign
from ...equations.demand import Demand
from ...equations.equations import Equations
from ...equations.roots import RootSearch
from ...equations.sweep import Sweep
from ...problem.hamiltonian import Hamiltonian
from ...problem.job import Job
from ...problem.method import Method
from ...problem.options import Options
from ...team import Team
from ...tensors.plan import Node
from ...tensors.sparse import to_amplitudes, to_tensor

# The steps themselves finish the convergence of the singles and doubles.
START_TOLERANCE = 5e-5


def ccsd_demand(hamiltonian: Hamiltonian, memory: int | None = None) -> Demand:
    return Demand(Job(hamiltonian, Method(2), Options(memory=memory)), 2, general=True)


class SinglesAndDoubles:
    """It runs on one thread, within the sampler's parallel region, while the others make tables."""

    def __init__(
        self, hamiltonian: Hamiltonian, team: Team | None = None, memory: int | None = None
    ) -> None:
        self._team, self._demand = team or Team(), ccsd_demand(hamiltonian, memory)
        tensors = self._demand.tensors()
        self._equations, self._lines = Equations(hamiltonian, tensors), tensors.lines
        # Converting the numbers 1, 2, ... shows where each value goes, and with which sign.
        numbered = self._equations.by_rank(np.arange(self._equations.size(2)) + 1.0, 2)
        singles, doubles = (to_amplitudes(tensors, rank, numbered[rank].values) for rank in (1, 2))
        stored = Amplitudes.joined([singles, doubles])
        self.keys, self.size, self.n_singles = stored.keys, stored.size, singles.size
        self._elements = _Shuffle(stored.values)
        entries = self.to_amplitudes(np.arange(self.size) + 1.0)
        self._entries = _Shuffle(
            np.concatenate([to_tensor(tensors, rank, entries[rank - 1]) for rank in (1, 2)])
        )
        codes = self._codes(singles, doubles)
        self._order = np.argsort(codes)
        self._sorted_codes = codes[self._order]
        # How many excitors each entry stands for.
        self.weights = np.ones(self.size)
        if tensors.spin_flip:
            self.weights += (stored.twins().keys != self.keys).any(axis=1)
        self._shares = [self._share(self._equations.plan(2, rank)) for rank in (1, 2)]

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Collective. The correlation energy and the residual."""
        t = self._equations.by_rank(self._entries(vector), 2)
        residual = np.concatenate(
            [self._equations.value(share, t).values for share in self._shares]
        )
        return self._equations.energy(t), self._team.sum(self._elements(residual))

    def solve(self, solution: str | None = None) -> Iterator[tuple[ClusterOperator, float]]:
        """Collective. After each iteration, the best amplitudes so far and their energy."""
        iterations = self._iterations(solution)
        while found := self._team.on_leader(lambda: next(iterations, None)):
            yield list(self.to_amplitudes(found[0])), found[1]

    def to_amplitudes(self, vector: np.ndarray) -> tuple[Amplitudes, Amplitudes]:
        n = self.n_singles
        return Amplitudes(self.keys[:n], vector[:n]), Amplitudes(self.keys[n:], vector[n:])

    def from_amplitudes(self, singles: Amplitudes, doubles: Amplitudes) -> np.ndarray:
        vector = np.zeros(self.size)
        at = np.searchsorted(self._sorted_codes, self._codes(singles, doubles))
        vector[self._order[at]] = np.concatenate([singles.values, doubles.values])
        return vector

    def singles(self, vector: np.ndarray) -> list[np.ndarray]:
        """As matrices t[i, a], by spin."""
        hamiltonian, lines = self._equations.hamiltonian, self._lines
        stored = self.to_amplitudes(vector)[0]
        whole = stored.with_twins() if hamiltonian.closed_shell else stored
        (holes, particles), n = whole.lines(1).T, hamiltonian.n_orbitals
        t = np.zeros((2, n, n))
        t[lines.spins[holes], lines.orbitals[holes], lines.orbitals[particles]] = whole.values
        blocks = zip(conventional_sign(1) * t, hamiltonian.n_occupied, strict=True)
        return [block[:filled, filled:] for block, filled in blocks]

    def _iterations(self, solution: str | None) -> Iterator[tuple[np.ndarray, float]]:
        tensor, sweep = np.zeros(self._equations.size(2)), Sweep(self._equations)
        root = RootSearch(sweep, 2, tensor, START_TOLERANCE, self._demand.history)
        best, least = (np.zeros(self.size), 0.0), np.inf
        for _ in root.search(solution):
            if root.error < least:
                best, least = (self._elements(tensor), root.energy), root.error
            yield best
        yield best if root.failure else (self._elements(tensor), root.energy)

    def _share(self, plan: Node) -> Node:
        """Whole branches are dealt out, longest first, so that a step needs only one sum."""
        costs, team = self._demand.costs, self._team
        work = {
            each: sum(costs.work(child.form, each)) + child.work(costs)
            for each, child in plan.children.items()
        }
        loads, ours = np.zeros(team.size), {}
        loads[0] = plan.work(costs) - sum(work.values())  # the vvvv vertex
        for each in sorted(work, key=lambda each: -work[each]):
            loads[member := loads.argmin()] += work[each]
            if member == team.index:
                ours[each] = plan.children[each]
        return replace(plan, children=ours) if team.leads else Node(plan.form, children=ours)

    def _codes(self, singles: Amplitudes, doubles: Amplitudes) -> np.ndarray:
        halves = (np.split(each.lines(r).T, 2) for r, each in enumerate((singles, doubles), 1))
        return np.concatenate([self._lines.code(list(h), list(p)) for h, p in halves])


class _Shuffle:
    """A number ±k takes value k, counted from 1, with that sign."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._sources, self._signs = abs(numbers).astype(int) - 1, np.sign(numbers).astype(np.int8)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        shuffled: np.ndarray = self._signs * values[self._sources]
        return shuffled
