"""One step in imaginary time: t <- t - δτ ω(t) / preconditioner, compressed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .amplitudes import Amplitudes, ClusterOperator
from .energy import ProjectedEnergy
from .hamiltonian import Hamiltonian
from .parameters import Parameters
from .samplers import Sampler, draw_seed
from .samplers.even import EvenSampler
from .samplers.proportional import ProportionalSampler
from .semistochastic.exact import ExactDiagrams, is_exact
from .semistochastic.start import SinglesAndDoubles
from .space import Space
from .transformations import dressed, without_monopoles

# The steps themselves finish the convergence of the singles and doubles.
START_TOLERANCE = 1e-3


@dataclass(frozen=True)
class State:
    amplitudes: ClusterOperator
    n_targets: int  # excitors that the last residual reached, which sizes the next one


class Measurement(NamedTuple):
    """What one step finds, for the amplitudes that it starts from."""

    energy: float  # what is averaged: the projected energy, plus any lag
    projected_energy: float
    stochastic_energy: float  # the sampled energy diagrams; NaN where they are exact
    time_step: float
    attempts: int
    n_states: np.ndarray  # by rank, from 1
    norms: np.ndarray  # by rank, from 1


class Propagator:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        level: int,
        sampler: str = "proportional",
        semistochastic: bool = False,
        importance: str = "maximum",
        threads: int = 1,
    ) -> None:
        self.sampler: Sampler
        self.exact: ExactDiagrams | None = None
        if sampler == "even":
            self.space = Space(hamiltonian, level, threads)
            self.sampler = EvenSampler(self.space, importance)
        else:
            self._set_up_proportional(hamiltonian, level, semistochastic, threads)
        self._projected_energy = ProjectedEnergy(self.space.tables)

    def _set_up_proportional(
        self, hamiltonian: Hamiltonian, level: int, semistochastic: bool, threads: int
    ) -> None:
        equivalent = without_monopoles(hamiltonian)
        if semistochastic:
            equations = SinglesAndDoubles(hamiltonian)
            start = equations.solve(2, START_TOLERANCE).amplitudes
            equivalent = dressed(equivalent, equations.layout.to_dense(start).singles)
        self.space = Space(hamiltonian, level, threads, hamiltonian.closed_shell, equivalent)
        classes = self.space.classes()
        if semistochastic:
            self.exact = ExactDiagrams(self.space, equations, start)
            classes = [each for each in classes if not is_exact(each)]
        self.sampler = ProportionalSampler(self.space, classes)

    def start(self, parameters: Parameters, rng: np.random.Generator) -> State:
        """CCSD where its diagrams are exact, and MP1 otherwise."""
        if self.exact:
            return State(self.exact.start(), 0)
        space = self.space
        space.residual.reset(0)
        bare = [each for each in space.classes() if each.ranks == (0,)]
        space.sum_diagrams(bare, space.no_amplitudes())
        return State(space.update("fock", 1.0, parameters.granularities, draw_seed(rng)), 0)

    def step(
        self, state: State, parameters: Parameters, rng: np.random.Generator
    ) -> tuple[State, Measurement]:
        space, before = self.space, state.amplitudes
        n_states = np.array([each.size for each in before[1:]])
        space.residual.reset(max(state.n_targets, int(n_states.sum())))
        time_step = self.sampler.prepare(before, parameters, rng)

        preconditioner = space.diagonal.preconditioners[parameters.preconditioner]
        for rank in range(space.level, 0, -1):
            # The CCSD diagrams include the death of singles and doubles.
            death = space.diagonal.zero if self.exact and rank <= 2 else space.diagonal.death
            space.residual.carry(before[rank], death, preconditioner, time_step)
        projected = self.exact.add_to_residual(before) if self.exact else self._energy(before)
        attempts = self.sampler.sample(rng)
        self.last_attempts = attempts

        n_targets, stochastic = space.residual.size(), space.residual.energy()
        after = space.update(
            parameters.preconditioner, time_step, parameters.granularities, draw_seed(rng)
        )
        lag = self.exact.lag(before, after, parameters.preconditioner, time_step) if self.exact else 0
        return State(after, n_targets), Measurement(
            energy=projected + lag,
            projected_energy=projected,
            stochastic_energy=np.nan if self.exact else stochastic,
            time_step=time_step,
            attempts=int(attempts.sum()),
            n_states=n_states,
            norms=np.sqrt([each.values @ each.values for each in before[1:]]),
        )

    def _energy(self, amplitudes: ClusterOperator) -> float:
        doubles = amplitudes[2] if self.space.level > 1 else Amplitudes.empty(self.space.lines.width)
        return self._projected_energy(self.space.unfold(amplitudes[1]), self.space.unfold(doubles))
