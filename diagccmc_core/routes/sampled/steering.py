"""Steering: when to stop, when to refine the granularity, and what to do about an instability."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...errors import ConvergenceError, Runaway
from ...problem.hamiltonian import Hamiltonian
from ...problem.options import Options
from ...problem.stability import EXCITED, amplitude_limit, is_excited, state_was_left
from ...statistics.estimate import FEWEST_STEPS, Estimate, estimate
from ...statistics.trace import Trace
from . import tuning
from .step_parameters import Parameters

FIRST_REVIEW = 24
MAX_RECOVERIES = 4
# The noise in the amplitudes biases the nonlinear equations, and more steps do not lessen that.
# So a target that needs this many times the steps that an error bar needs gets finer samples.
REFINE_FROM = 3.0
SMALLEST_REFINEMENT, LARGEST_REFINEMENT = 1.5, 30.0
# No run that will settle changes its correlation energy by this share, and this much, in a step.
WILD, WILD_IN_HARTREE = 0.1, 0.05
# The imaginary time within which a run must settle.
LONGEST_TRANSIENT = 3000.0
STARTS_AGAIN = "the run starts again"
_TOO_COARSE = (
    "The target calls for finer samples than the memory allows. The run takes more steps instead, "
    "which leaves a bias that the error bar may not cover. Give it more memory to be sure."
)


@dataclass
class Plan:
    """The controller's memory. A stage is a stretch of steps with the same parameters."""

    parameters: Parameters
    stage_start: int = 0
    last_review: int = 0
    next_review: int = FIRST_REVIEW
    recoveries: int = 0
    slowest_mode: float = 0.0  # as seen before the last refinement, which does not change it
    notes: list[str] = field(default_factory=list)


def is_diverging(stage: np.ndarray, excited: bool) -> bool:
    """For steps that end before they have settled, and so before a review has judged them."""
    energies, norms = stage["projected_energy"], np.linalg.norm(stage["norms"][:, :2], axis=1)
    if not np.isfinite([stage["energy"], norms]).all():
        return True
    has_grown = norms[-1] > norms[0] + max(norms[0] / 2, 0.05)
    if excited and (has_grown or abs(energies[-1] - energies[0]) > abs(energies[0]) / 2):
        return True
    # On the way to a root, the changes shrink.
    size, changes = abs(energies[0]), abs(np.diff(energies))
    earlier = changes[0] if len(changes) > 1 else size
    return bool(changes[-2:].max(initial=0) > max(earlier, WILD * size, WILD_IN_HARTREE))


class Controller:
    def __init__(
        self, hamiltonian: Hamiltonian, options: Options, plan: Plan, trace: Trace
    ) -> None:
        self._excited, self._amplitude_limit = is_excited(hamiltonian), amplitude_limit(hamiltonian)
        self.options, self.plan, self.trace = options, plan, trace
        self.latest: Estimate | None = None
        self._steps_wanted = plan.next_review + FEWEST_STEPS // 2
        if plan.last_review == len(trace) > plan.stage_start:  # saved just after a review
            self.latest = estimate(self.stage, plan.slowest_mode)

    @property
    def review_is_due(self) -> bool:
        """Looking only at planned steps keeps the run from stopping at a lucky dip of the error."""
        return len(self.trace) >= self.plan.next_review

    def steps_left(self) -> int:
        """A forecast, which is 0 only when the run has done what was asked."""
        if self.options.steps:
            return max(self.options.steps - len(self.trace), 0)
        if self.latest and self.latest.meets(self.options.target_error):
            return 0
        return max(self._steps_wanted, self.plan.next_review, len(self.trace) + 1) - len(self.trace)

    @property
    def stage(self) -> np.ndarray:
        return self.trace.rows[self.plan.stage_start :]

    def max_attempts(self) -> float:
        """More than a healthy step could need, given the steps of a little while ago."""
        if not len(self.stage):
            return np.inf
        earlier = self.stage[max(len(self.stage) - 6, 0)]
        return float(1e7 + 30 * earlier["attempts"] + 300 * self.stage[-1]["n_states"].sum())

    def check(self, norms: np.ndarray, largest: float) -> None:
        """Raise Runaway if the amplitudes that the last step made are beyond saving."""
        if largest > self._amplitude_limit:
            raise Runaway(state_was_left(largest))
        limit = 10 * (0.3 + np.linalg.norm(self.trace.rows[0]["norms"]))
        if not (np.isfinite(norms).all() and np.linalg.norm(norms[:2]) < limit):
            raise Runaway("the amplitudes diverged")

    def review(self, largest_refinement: float = np.inf) -> None:
        """Estimate the energy, and decide how to go on."""
        plan, n, target = self.plan, len(self.stage), self.options.target_error
        self.latest = latest = estimate(self.stage, plan.slowest_mode)
        self._check_stability(latest)
        needed = max(latest.steps_to_trust, 1.1 * latest.steps_to_reach(target))
        missing = int(needed - latest.energy.n_samples)
        plan.last_review, self._steps_wanted = len(self.trace), len(self.trace) + missing
        plan.next_review = len(self.trace) + int(np.clip(missing, 2 + n // 12, n // 2))
        # Not from the error bar, which on a short series is widened on purpose.
        independent_samples = self.stage["energy"][latest.cut :].var() / target**2
        excess = independent_samples * latest.energy.autocorrelation_time / latest.steps_to_trust
        if latest.settled and excess > REFINE_FROM and self._may_refine():
            factor = min(excess, LARGEST_REFINEMENT, largest_refinement)
            if factor > SMALLEST_REFINEMENT:
                plan.slowest_mode = latest.slowest_mode
                self._refine(factor)
            elif _TOO_COARSE not in plan.notes:
                plan.notes.append(_TOO_COARSE)

    def recover(self, cause: str) -> None:
        """Plan a more careful start from the beginning, or give up."""
        old, options, step = self.plan.parameters, self.options, len(self.trace)
        if self._excited:  # no shorter step makes its state stable
            raise ConvergenceError(f"{cause} at step {step}. {EXCITED}", step)
        last_step = self.stage["time_step"][-1] if len(self.stage) else old.time_step
        new = tuning.refined(tuning.shortened(old, float(last_step), options), 1.5, options)
        if new == old or self.plan.recoveries == MAX_RECOVERIES:
            raise ConvergenceError(f"{cause} at step {step}. {self._advice()}", step)
        self.plan.recoveries += 1
        self._begin_stage(new, f"{cause}, so {STARTS_AGAIN} with {new.describe()}")

    def _check_stability(self, latest: Estimate) -> None:
        energies = self.stage["projected_energy"][len(self.stage) // 2 :]
        changes = np.diff(energies)
        # A step that is too long undoes the one before. A few healthy ones can, too, by chance.
        undone = np.std(changes[1:] + changes[:-1]) / max(changes.std(), 1e-300)
        seesaw = undone < min(0.3, len(changes) / 100)
        wild = changes.std() > max(WILD * abs(self.stage[0]["energy"]), WILD_IN_HARTREE)
        if wild or (seesaw and changes.std() > self.options.target_error):
            raise Runaway("the energy oscillated")
        if not latest.settled and self.stage["time_step"].sum() > LONGEST_TRANSIENT:
            raise Runaway("the energy did not settle")

    def _may_refine(self) -> bool:
        options = self.options
        return not (options.sampler == "even" or options.steps or options.evaluation_granularity)

    def _refine(self, factor: float) -> None:
        new = tuning.refined(self.plan.parameters, factor, self.options)
        self._begin_stage(new, f"the target needs finer samples: {new.describe()}")

    def _begin_stage(self, parameters: Parameters, reason: str) -> None:
        plan, step = self.plan, len(self.trace)
        plan.parameters, plan.stage_start, plan.next_review = parameters, step, step + FIRST_REVIEW
        plan.notes.append(f"At step {step} {reason}.")
        self.latest = None

    def _advice(self) -> str:
        time_step = self.plan.parameters.time_step / 2
        return (
            f"Try time_step {time_step:.2g} or less, a finer evaluation_granularity, or another "
            "preconditioner. If a bond is broken, try a UHF reference or a higher level: "
            "these equations may have no stable solution."
        )
