"""One step in imaginary time: t <- t - δτ ω(t) / preconditioner, compressed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .amplitudes import Amplitudes, ClusterOperator
from .energy import ProjectedEnergy
from .fragments import find_fragments, split_monopoles
from .hamiltonian import Hamiltonian
from .options import Options
from .parameters import Parameters
from .samplers import Sampler, draw_seed
from .samplers.even import EvenSampler
from .samplers.proportional import ProportionalSampler
from .semistochastic.exact import ExactDiagrams, is_exact
from .semistochastic.start import SinglesAndDoubles
from .space import Space
from .team import Team
from .trace import Measurement
from .transformations import dressed, without_monopoles

# The steps themselves finish the convergence of the singles and doubles.
START_TOLERANCE = 1e-3


@dataclass(frozen=True)
class State:
    amplitudes: ClusterOperator
    n_targets: int  # excitors that the last residual reached, which sizes the next one


class Propagator:
    """`options.semistochastic` must be settled by now: None counts as false."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        level: int,
        options: Options,
        team: Team | None = None,
        ccsd: np.ndarray | None = None,
    ) -> None:
        """`ccsd` is the start of a semistochastic run that is being resumed."""
        team, equivalent, monopoles = team or Team(), hamiltonian, None
        if options.semistochastic:
            equations = SinglesAndDoubles(hamiltonian)
            if ccsd is None:
                ccsd = team.broadcast(equations.solve(2, START_TOLERANCE).amplitudes)
            equivalent = dressed(equivalent, equations.layout.to_dense(ccsd).singles)
        # The published algorithm has neither a lighter Hamiltonian nor spin-flip symmetry.
        published = options.sampler == "even"
        if not published:
            fragments = find_fragments(hamiltonian)
            if fragments.any():
                equivalent, monopoles = split_monopoles(equivalent, fragments)
            else:
                equivalent = without_monopoles(equivalent)
        spin_flip = hamiltonian.closed_shell and (not published or bool(options.semistochastic))
        self.space = space = Space(
            hamiltonian, level, options.threads, spin_flip, equivalent, monopoles, team
        )
        self.exact = None if ccsd is None else ExactDiagrams(space, equations, ccsd)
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
            return State(self.exact.start(), 0)
        space = self.space
        space.residual.reset(0)
        bare = [each for each in space.classes() if each.ranks == (0,)]
        space.sum_diagrams(bare, space.no_amplitudes())
        return State(space.update("fock", 1.0, parameters.granularities, draw_seed(rng)), 0)

    def step(
        self,
        state: State,
        parameters: Parameters,
        rng: np.random.Generator,
        max_attempts: float = np.inf,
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
        attempts = self.sampler.sample(rng, max_attempts)

        n_targets, stochastic = space.residual.size(), space.residual.energy()
        after = space.update(
            parameters.preconditioner, time_step, parameters.granularities, draw_seed(rng)
        )
        lag = self.exact.lag(after, parameters.preconditioner, time_step) if self.exact else 0.0
        projected, lag = space.team.broadcast((projected, lag))
        return State(after, n_targets), Measurement(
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

    def amplitudes(self, state: State) -> ClusterOperator:
        """The stored amplitudes of the Hamiltonian as it was given."""
        return self.exact.undressed(state.amplitudes) if self.exact else state.amplitudes

    def _energy(self, amplitudes: ClusterOperator) -> float:
        doubles = amplitudes[2] if self.space.level > 1 else Amplitudes.empty(self.space.lines.width)
        whole = [self.space.unfold(self.space.gather(each)) for each in (amplitudes[1], doubles)]
        return self._projected_energy(*whole)
