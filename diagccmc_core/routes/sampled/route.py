"""Monte Carlo steps in imaginary time, as a route."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ...diagrams.amplitudes import Amplitudes, ClusterOperator
from ...diagrams.lines import Lines
from ...errors import ConvergenceError, Runaway
from ...machine.ledger import Ledger
from ...problem.job import Job
from ...results.cluster import Cluster
from ...statistics.trace import Trace
from ..protocol import Column, Conclusion, Status, Watch
from ..saved import Part, Saved
from . import conclusion, saving, tuning
from .budget import Budget
from .ccsd import SinglesAndDoubles
from .propagation import Propagator, State, uses_spin_flip
from .steering import Controller, Plan

_START, _STEP = range(2)

SAMPLING = "sampling"  # its one stage


class SampledRoute:
    """`options.semistochastic` must be settled."""

    columns: Sequence[Column] = (
        Column("Time step", 10, ".4f"),
        Column("Energy", 12, ".7f"),
        Column("Stochastic", 12, ".7f"),
        Column("States", 10, "d"),
        Column("Attempts", 11, "d"),
        Column("Mean", 12, ".7f"),
        Column("Error", 9, ".7f"),
    )

    def __init__(self, job: Job) -> None:
        self.job, self.trace = job, Trace.empty(job.level)
        self._state = State([Amplitudes.empty(Lines(job.hamiltonian).width)] * (job.level + 1))
        self._control: Controller | None = None  # until the parameters are known
        # The CCSD singles and doubles that a semistochastic run started from. Its vertices are
        # dressed with these singles, so that the state holds only their change.
        self._ccsd: ClusterOperator | None = None
        self._ccsd_energy = 0.0

    def ledger(self, is_lean: bool = False) -> Ledger:
        return self._budget.ledger(is_lean)

    def schedule(self) -> dict[str, float]:
        options = self.job.options
        return {SAMPLING: self._budget.seconds(options.target_error, options.steps)}

    def describe(self) -> list[tuple[str, str]]:
        options = self.job.options
        steps, target = options.steps, options.target_error
        return [
            ("Sampler", options.sampler + (", semistochastic" if options.semistochastic else "")),
            ("Stop at", f"{steps} steps" if steps else f"an error of {target:g}"),
            *(self._control.plan.parameters.rows() if self._control else ()),
        ]

    def prepare(self, watch: Watch) -> None:
        job, equations = self.job, None
        if job.options.semistochastic:
            equations = SinglesAndDoubles(job.hamiltonian, job.team, job.options.memory)
        if equations and not self._ccsd:
            self._solve_ccsd(equations, watch)
        self._propagator = Propagator(
            job.hamiltonian, job.level, job.options, job.team, equations, self._ccsd
        )
        if not self._control:
            diagonal = self._propagator.space.diagonal
            plan = Plan(tuning.first_parameters(job.level, job.options, diagonal))
            self._state, self._control = self._first_state(plan), self._controller(plan)

    def step(self, watch: Watch) -> None:
        job, control, propagator = self.job, self._control, self._propagator
        assert control
        plan, watch_round = control.plan, partial(self._watch, watch, control.max_attempts())
        try:
            rng = job.rng(len(self.trace), _STEP, plan.recoveries, job.team.index)
            state, measurement = propagator.step(self._state, plan.parameters, rng, watch_round)
            norms, largest = propagator.norms(state), propagator.largest(state)
            self.trace.append(measurement)
            self._state = state
            control.check(norms, largest)
            if control.review_is_due:
                control.review(self._largest_refinement())
        except Runaway as cause:
            control.recover(str(cause))
            if len(self.trace) >= (job.options.steps or np.inf):
                message = f"no steps were left to recover. {plan.notes[-1]}"
                raise ConvergenceError(message, len(self.trace)) from None
            self._state = self._first_state(plan)

    def release(self) -> None:
        """Nothing here refers back to the route."""

    def status(self) -> Status:
        if not (self._control and len(self.trace)):
            return Status(steps_left=1, stage=SAMPLING)
        latest, last = self._control.latest, self.trace.rows[-1]
        error = latest.standard_error if latest else math.nan
        mean = latest.energy.value if latest and latest.settled else math.nan
        measured = last["time_step"], last["energy"], last["stochastic_energy"]
        return Status(
            steps_left=(left := self._control.steps_left()),
            energy=last["energy"] if math.isnan(error) else mean,
            error=error,
            row=(*measured, last["n_states"].sum(), last["attempts"], mean, error),
            notes=tuple(self._control.plan.notes),
            stage=SAMPLING,
            share_done=len(self.trace) / (len(self.trace) + left),
        )

    def save(self) -> Part | None:
        if not self._control:
            return None
        return saving.part(self.job, self._control.plan, self._state, self._ccsd)

    def restore(self, saved: Saved) -> None:
        plan, self._state, self._ccsd = saving.restored(self.job, saved)
        self._control = self._controller(plan)

    def conclude(self) -> Conclusion:
        if not self._control:  # max_time ended the CCSD
            return conclusion.without_steps(self._ccsd_energy, self._cluster())
        if not len(self.trace):
            return conclusion.without_steps(self._propagator.energy(self._state), self._cluster())
        return conclusion.of_steps(self.job, self.trace.rows, self._control.plan, self._cluster())

    @cached_property
    def _budget(self) -> Budget:
        job, options = self.job, self.job.options
        semistochastic = bool(options.semistochastic)
        return Budget(job.hamiltonian, job.level, semistochastic, options.memory, job.team.size)

    def _controller(self, plan: Plan) -> Controller:
        return Controller(self.job.hamiltonian, self.job.options, plan, self.trace)

    def _solve_ccsd(self, equations: SinglesAndDoubles, watch: Watch) -> None:
        """Converged or not, it is a start: a higher level may be stable where CCSD is not."""
        for found in equations.solve(self.job.options.solution):
            self._ccsd, self._ccsd_energy = found
            watch()

    def _first_state(self, plan: Plan) -> State:
        rng = self.job.rng(len(self.trace), _START, plan.recoveries, self.job.team.index)
        return self._propagator.start(plan.parameters, rng)

    def _watch(self, watch: Watch, max_attempts: float, attempts: float) -> None:
        """Called between the rounds of a step, which may be long."""
        watch()
        if attempts > max_attempts:
            raise Runaway("the number of diagrams ran away")
        n_targets = max(self._propagator.space.residual.size(), self._state.n_targets)
        need = float(self.job.team.maximum(self._budget.need(n_targets, self._state.n_stored)))
        if need > self._budget.allowed:
            raise self._budget.outgrown(need, len(self.trace) + 1)

    def _largest_refinement(self) -> float:
        ours = self._budget.largest_refinement(self._state.n_targets, self._state.n_stored)
        return -float(self.job.team.maximum(-ours))

    def _cluster(self) -> Cluster:
        job, owned = self.job, list(self._state.amplitudes)
        if self._ccsd:
            owned[1] = owned[1].plus(self._ccsd[0].owned(job.team))
            if not self._control:
                owned[2] = self._ccsd[1].owned(job.team)
        spin_flip = uses_spin_flip(job.hamiltonian, job.options)
        return Cluster.of(job.hamiltonian, owned, spin_flip, job.team)
