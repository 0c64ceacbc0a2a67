"""The rows of a top rank that each member of a team owns, and how the others get to read them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.special import comb

from ..problem.job import Job
from ..problem.method import ATTACHED
from ..team import Team
from ..terms.contractions import Form
from .costs import Costs
from .division import Division
from .tensor import Layout, Tensor

LEAST_DIVIDED = 1 << 22  # elements: a smaller top rank is left whole
SETS_PER_MEMBER = 2
FEWEST_WINDOWS = 3  # with two members, a share and one of two windows would be all the rows


def n_windows(members: int) -> int:
    return max(members, FEWEST_WINDOWS)


def can_divide(job: Job, costs: Costs) -> bool:
    """Rows go to their owners by sets of occupied orbitals, and each member needs a few.

    Ionised and attached states may have a rank above all of T's, and are then small.
    """
    level, members = job.level, job.team.size
    if level < 3 or members == 1 or (job.method.eom and job.method.level > level):
        return False
    n, holes = max(job.hamiltonian.n_occupied), level - (job.method.eom == ATTACHED)
    sets = sum(comb(n, k) * comb(n - k, holes - 2 * k) for k in range(holes // 2 + 1))
    # Twins count too, as ionised states take T without them, and must find it divided alike.
    return (
        costs.elements(Form.of_rank(level)) >= LEAST_DIVIDED and sets >= SETS_PER_MEMBER * members
    )


def divided(whole: Layout, team: Team) -> Layout:
    """This member's share, or the whole if some member would have no row."""
    owners = _owners(whole.holes, team.size)
    of_rows = [owners[block.charge][block.rows] for block in whole.blocks]
    if len(np.unique(np.concatenate([[], *of_rows]))) < team.size:
        return whole
    return Share(whole, team, owners, of_rows)


class Share(Layout):
    """It has only this member's rows, in their order."""

    def __init__(
        self, whole: Layout, team: Team, owners: dict[int, np.ndarray], of_rows: list[np.ndarray]
    ) -> None:
        vars(self).update(vars(whole), _slabs={})
        self._whole, self._owners = whole, owners
        widths = np.concatenate([np.full(len(x.rows), x.width) for x in whole.blocks])
        runs, of_all = np.c_[np.cumsum(widths) - widths, widths], np.concatenate(of_rows)
        self._runs = [runs[of_all == member] for member in range(team.size)]
        self.division = Division(team, 0, whole.size, own := self._runs[team.index])
        self.size, self.table = int(own[:, 1].sum()), self._table_of(own)
        self.own_twins = int(own[own[:, 0] < whole.own_twins, 1].sum())
        self.blocks = [
            block._replace(rows=block.rows[members == team.index])
            for block, members in zip(whole.blocks, of_rows, strict=True)
            if team.index in members
        ]

    @property
    def whole(self) -> Layout:
        return self._whole

    def held(self, charge: int) -> np.ndarray:
        return np.flatnonzero(self._owners.get(charge, np.zeros(0)) == self.division.team.index)

    @cached_property
    def windows(self) -> list[tuple[slice, Any]]:
        """For each, this member's elements and the kernel's table of everyone's rows."""
        team = self.division.team
        parts = [list(_in_parts(runs, n_windows(team.size))) for runs in self._runs]
        edges = accumulate((int(runs[:, 1].sum()) for runs in parts[team.index]), initial=0)
        return [
            (slice(*pair), self._table_of(np.vstack(of_members)))
            for pair, *of_members in zip(pairwise(edges), *parts, strict=True)
        ]

    def _table_of(self, runs: np.ndarray) -> Any:
        return self.kernel.Rows(self.compiled, [self.kernel.Range(*run) for run in runs.tolist()])


def window_of(tensor: Tensor, number: int) -> Tensor:
    """Collective. Some rows of every member's share. All the windows are all the rows."""
    layout = tensor.layout
    assert isinstance(layout, Share)
    span, table = layout.windows[number]
    return Tensor(layout, layout.division.team.gather(tensor.values[span]), table=table)


def _owners(holes: Any, members: int) -> dict[int, np.ndarray]:
    """By charge, for each set of holes. Those that differ only in spin have one owner.

    So spin adaptation stays within a share, and T, Λ and R are divided alike.
    """
    strings = [holes.lines(charge) for charge in holes.charges]
    lines = np.vstack(strings)
    groups = np.unique(lines // 2, axis=0, return_inverse=True)[1].ravel()
    spins = np.repeat(np.array(holes.charges) >> 3, list(map(len, strings)))
    # A row is as long as there are ways to give its particles those spins.
    weights = np.bincount(groups, comb(lines.shape[1], (lines.shape[1] + spins) // 2))
    owners, loads = np.zeros(len(weights), int), np.zeros(members)
    for group in np.argsort(-weights, kind="stable"):
        owners[group] = loads.argmin()
        loads[owners[group]] += weights[group]
    edges = np.cumsum(list(map(len, strings)))[:-1]
    return dict(zip(holes.charges, np.split(owners[groups], edges), strict=True))


def _in_parts(runs: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Of about equal size."""
    ends = np.cumsum(runs[:, 1])
    parts = (ends - runs[:, 1] / 2) * count // ends[-1]
    return (runs[parts == part] for part in range(count))
