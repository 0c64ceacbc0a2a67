"""The lower ranks' response to the top one.

E + Λ·ω is the full energy at the full solution, whatever Λ is, and with the Λ of the level below
it hardly depends on the lower ranks' amplitudes. So a rough, sampled source is enough for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from functools import partial
from itertools import islice

import numpy as np

from ...equations.equations import Equations
from ...equations.iteration import iterate
from ...equations.ladder import Ladder
from ...statistics.tally import Tally
from ...team import Team
from ...tensors.tensor import ByRank
from .drawing import COMPARISON, SOURCE, SOURCE_PILOT, Drawing
from .effort import Effort
from .plan import Plan
from .remainder import Response

SWEEPS = 3  # each gains about a factor of four, and the energy hardly depends on the rest
# The source takes the samples that would bring the first term to the target, and at least one for
# this many amplitudes, or its noise would swamp the highest of the lower ranks.
AMPLITUDES_PER_SAMPLE = 60
SAMPLES_PER_STEP = 1 << 17  # seconds of work, between two looks at the clock
FEWEST_SAMPLES, MOST_SAMPLES = 20_000, 1 << 22
# The change of a term is wanted to this share of itself, of the gain so far, or of twice the
# target. In pilots, the most samples that it gets in one step, and in all.
CHANGE_KNOWN_TO, PILOTS_PER_STEP, MOST_PILOTS = 0.1, 16, 1024


def respond(
    ladder: Ladder,
    multipliers: np.ndarray,
    plan: Plan,
    drawing_for: Callable[[Plan, ByRank], Drawing],
    target: float,
) -> Generator[None, None, tuple[np.ndarray, Response, Drawing]]:
    """The new amplitudes, what they gain, and the drawing for them.

    It yields between its steps, and changes nothing that it is given.
    """
    equations, level, team = ladder.equations, ladder.top, ladder.equations.tensors.team
    before = drawing_for(plan.uncoupled(), ladder.by_rank())
    pilot = before.draws(0, Effort(), before.pilot_size(0), SOURCE_PILOT)
    first = Tally().plus(team.sum(Tally.of(pilot.values).sums))
    wanted = min(first.n_samples * first.variance / target**2, MOST_SAMPLES)
    count = max(wanted, len(multipliers) / AMPLITUDES_PER_SAMPLE, FEWEST_SAMPLES)
    source = yield from sampled_source(equations, level, before, count)

    amplitudes, equations.spin_adapted = ladder.amplitudes.copy(), False  # noise has any spin
    move = partial(ladder.sweep, level, time_step=ladder.sweep.time_step, source=source)
    errors = iterate(
        move, equations.tensors.threads, amplitudes, SWEEPS, lambda: ladder.rung.energy, 1
    )
    for _ in islice(errors, SWEEPS):
        yield
    t, residuals = equations.by_rank(amplitudes, level), equations.by_rank(source, level)
    lagrangian = equations.energy(t)
    for rank, left in enumerate(equations.by_rank(multipliers, level)[1:], start=1):
        equations.residual(t, rank, residuals[rank])
        lagrangian += left.dot(residuals[rank])
    del source, residuals, move, errors

    # The term with one coupling often takes back half of the first one's change.
    after = drawing_for(plan, t)
    before.top_rank.couple_as(after.top_rank)
    gain, errors = lagrangian - ladder.rung.energy, []
    for couplings in 0, 1:
        scale = max(2 * target, abs(gain))
        change = yield from change_of_term(before, after, couplings, scale, team)
        gain += change.mean
        errors.append(change.error)
    gain = math.copysign(math.hypot(gain, *errors), gain)
    noise = first.error * math.sqrt(first.n_samples / count)
    return amplitudes, Response(lagrangian, gain, noise), after


def change_of_term(
    before: Drawing, after: Drawing, couplings: int, scale: float, team: Team
) -> Generator[None, None, Tally]:
    """Both draw the same excitors, so that the difference has little noise."""
    change, pilot = Tally(), before.pilot_size(couplings)
    while change.n_samples < MOST_PILOTS * pilot:
        count = min(max(change.n_samples, pilot), PILOTS_PER_STEP * pilot)
        old, new = (
            each.draws(couplings, Effort(), count, COMPARISON, couplings, change.n_samples).values
            for each in (before, after)
        )
        change = change.plus(team.sum(Tally.of(new - old).sums))
        if not change.error > CHANGE_KNOWN_TO * max(abs(change.mean), scale):
            break
        yield
    return change


def sampled_source(
    equations: Equations, level: int, drawing: Drawing, count: float
) -> Generator[None, None, np.ndarray]:
    """What the top rank adds to the lower ranks' residuals."""
    tensors, source = equations.tensors, np.zeros(equations.size(level), np.float32)
    steps = math.ceil(count / SAMPLES_PER_STEP / tensors.team.size)
    share, by_rank = drawing.share(count / steps), equations.by_rank(source, level)
    for step in range(steps):
        drawing.top_rank.feed(
            by_rank, share, drawing.seed(SOURCE, step), 1 / (share * steps * tensors.team.size)
        )
        yield
    tensors.team.add_up(source)
    equations.symmetrize(source, level)
    for rank in range(1, level + 1) if tensors.spin_flip else ():
        by_rank[rank].values[by_rank[rank].layout.own_twins :] /= 2
    return source.astype(equations.dtype, copy=False)
