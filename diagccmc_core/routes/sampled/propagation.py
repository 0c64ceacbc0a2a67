"""One step in imaginary time: t <- t - δτ ω(t) / preconditioner, compressed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ...diagrams.amplitudes import Amplitudes, ClusterOperator
from ...diagrams.energy import ProjectedEnergy
from ...diagrams.fragments import find_fragments, split_monopoles
from ...diagrams.space import DiagramSpace
from ...diagrams.transformations import dressed, without_monopoles
from ...problem.hamiltonian import Hamiltonian
from ...problem.options import Options
from ...statistics.trace import Measurement
from ...team import Team
from .ccsd import SinglesAndDoubles
from .samplers import Sampler, Watch, draw_seed, nothing, unwatched
from .samplers.even import EvenSampler
from .samplers.proportional import ProportionalSampler
from .semistochastic import ExactDiagrams, is_exact
from .step_parameters import Parameters


@dataclass(frozen=True)
class State:
    amplitudes: ClusterOperator  # in a team, those that this member owns
    n_targets: int = 0  # excitors that the last residual reached, which sizes the next one
    history: np.ndarray = field(default_factory=lambda: np.zeros(0))  # what the sampler has learnt

    @cached_property
    def n_stored(self) -> int:
        return sum(each.size for each in self.amplitudes)


def uses_spin_flip(hamiltonian: Hamiltonian, options: Options) -> bool:
    """The published algorithm does not, and the exact diagrams always do where they can."""
    return hamiltonian.closed_shell and (options.sampler != "even" or bool(options.semistochastic))


class Propagator:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        level: int,
        options: Options,
        team: Team | None = None,
        equations: SinglesAndDoubles | None = None,
        ccsd: ClusterOperator | None = None,
    ) -> None:
        """A semistochastic run gives the CCSD equations, and their amplitudes to start from."""
        hamiltonian = hamiltonian.as_sparse()
        team, equivalent, monopoles = team or Team(), hamiltonian, None
        if equations and ccsd:
            start = equations.from_amplitudes(*ccsd)
            equivalent = dressed(equivalent, equations.singles(start))
        published = options.sampler == "even"
        if not published:
            fragments = find_fragments(hamiltonian)
            if fragments.any():
                equivalent, monopoles = split_monopoles(equivalent, fragments)
            else:
                equivalent = without_monopoles(equivalent)
        spin_flip = uses_spin_flip(hamiltonian, options)
        self.space = space = DiagramSpace(
            hamiltonian, level, options.threads, spin_flip, equivalent, monopoles, team
        )
        self.exact = ExactDiagrams(space, equations, start) if equations else None
        self._projected_energy = ProjectedEnergy(space.tables)

        def sampled(ranks: Sequence[int], target_rank: int) -> bool:
            return not (self.exact and is_exact(ranks, target_rank))

        self.sampler: Sampler
        if published:
            self.sampler = EvenSampler(space, sampled, options.importance)
        else:
            classes = [each for each in space.classes() if sampled(each.ranks, each.target_rank)]
            self.sampler = ProportionalSampler(space, classes)

    def start(self, parameters: Parameters, rng: np.random.Generator) -> State:
        """CCSD where its diagrams are exact, and MP1 otherwise."""
        if self.exact:
            return State(self.exact.start())
        space = self.space
        space.residual.reset(0)
        bare = [each for each in space.classes() if each.ranks == (0,)]
        space.sum_diagrams(bare, space.no_amplitudes())
        return State(space.update("fock", 1.0, parameters.granularities, draw_seed(rng)))

    def step(
        self,
        state: State,
        parameters: Parameters,
        rng: np.random.Generator,
        watch: Watch = unwatched,
    ) -> tuple[State, Measurement]:
        space, before = self.space, state.amplitudes
        n_states = np.array([each.size for each in before[1:]])
        space.residual.reset(max(state.n_targets, int(n_states.sum())))
        # A copy, so that a step that is given up leaves the state as it was.
        blank = np.zeros_like(self.sampler.history)
        self.sampler.history = (
            blank + state.history.reshape(blank.shape) if state.history.size else blank
        )
        meanwhile = partial(self.exact.evaluate, before) if self.exact else nothing
        time_step = self.sampler.prepare(before, parameters, rng, meanwhile)

        preconditioner = space.diagonal.preconditioners[parameters.preconditioner]
        for rank in range(space.level, 0, -1):
            # The CCSD diagrams include the death of singles and doubles.
            death = space.diagonal.zero if self.exact and rank <= 2 else space.diagonal.death
            space.residual.carry(before[rank], death, preconditioner, time_step)
        if self.exact:
            self.exact.add_to_residual(before)
        projected = self.exact.energy if self.exact else self._energy(before)
        attempts = self.sampler.sample(rng, watch)

        n_targets, stochastic = space.residual.size(), space.residual.energy()
        after = space.update(
            parameters.preconditioner, time_step, parameters.granularities, draw_seed(rng)
        )
        lag = self.exact.lag(after, parameters.preconditioner, time_step) if self.exact else 0.0
        projected, lag = space.team.broadcast((projected, lag))
        return State(after, n_targets, self.sampler.history), Measurement(
            energy=projected + lag,
            projected_energy=projected,
            stochastic_energy=np.nan if self.exact else float(space.team.sum(stochastic)),
            time_step=time_step,
            attempts=attempts,
            n_states=space.team.sum(n_states),
            norms=self.norms(state),
        )

    def norms(self, state: State) -> np.ndarray:
        """The l2 norm of the stored amplitudes, by rank from 1."""
        squares = [each.values @ each.values for each in state.amplitudes[1:]]
        norms: np.ndarray = np.sqrt(self.space.team.sum(squares))
        return norms

    def largest(self, state: State) -> float:
        """The largest magnitude of an amplitude; infinite if any is NaN."""
        sizes = [float(abs(each.values).max(initial=0)) for each in state.amplitudes[1:]]
        if self.exact:
            sizes[0] = self.exact.largest(state.amplitudes)
        return float(self.space.team.maximum(np.nan_to_num(np.max(sizes), nan=np.inf)))

    def energy(self, state: State) -> float:
        """The projected energy, without taking a step."""
        if self.exact:
            self.exact.evaluate(state.amplitudes)
        energy = self.exact.energy if self.exact else self._energy(state.amplitudes)
        return self.space.team.broadcast(energy)

    def _energy(self, amplitudes: ClusterOperator) -> float:
        doubles = (
            amplitudes[2] if self.space.level > 1 else Amplitudes.empty(self.space.lines.width)
        )
        whole = [
            self.space.unfold(each.gathered(self.space.team)) for each in (amplitudes[1], doubles)
        ]
        return self._projected_energy(*whole)
