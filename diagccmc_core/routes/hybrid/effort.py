"""How much work a drawn excitor gets, as fitted to a pilot whose samples are not counted."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...team import Team

# Those tried. The lowest chance bounds the weights, and so how heavy the tails can grow.
LEAST_CHANCES, SLOPES = (1.0, 0.6, 0.35, 0.2, 0.12), (0.2, 0.3, 0.5)


class Effort(NamedTuple):
    """The kernel's. By default every excitor gets the same."""

    least_chance: float = 1.0
    slope: float = 0.0
    mean_size: float = 0.0


class Draws(NamedTuple):
    values: np.ndarray
    glimpses: np.ndarray  # what the cheapest terms suggest for the values
    sizes: np.ndarray  # of the first factors
    # Counted and not timed, so that a seed fixes the run.
    work: float
    work_of_glimpses: float
    parts: tuple[float, ...] = (0.0,) * 4  # see SeriesTerm
    plain: np.ndarray | None = None  # the values with T in the place of Λ


def fitted(pilot: Draws, team: Team, least_chances: Sequence[float] = ()) -> Effort:
    """With `least_chances`, glimpses rule excitors out as far as that lowers variance × work."""
    taken = pilot.sizes > 0
    glimpses, squares = pilot.glimpses[taken], pilot.values[taken] ** 2
    count, glimpsed, size, work, fixed = team.sum(
        [len(glimpses), glimpses.sum(), pilot.sizes.sum(), pilot.work, pilot.work_of_glimpses]
    )
    tried = [(1.0, 0.0)]
    if glimpsed > 0:
        tried += product(least_chances, (slope * float(count / glimpsed) for slope in SLOPES))
    chances = np.array([np.minimum(least + slope * glimpses, 1) for least, slope in tried])
    variances, kept = team.sum((1 / chances) @ squares), team.sum(chances.sum(axis=1))
    best = int(np.argmin(variances * (fixed + (work - fixed) * kept / max(count, 1))))
    return Effort(*tried[best], float(size / max(kept[best], 1)))
