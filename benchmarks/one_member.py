"""One sweep of benzene's triples as the first of many MPI ranks would do it, with no message sent.

It gives that rank's CPU time and the bytes that it would get, with the triples divided or whole.
"""

from __future__ import annotations

import time
from functools import cache
from unittest.mock import patch

import numpy as np

from diagccmc_core.equations.demand import Demand
from diagccmc_core.equations.equations import Equations
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.problem.job import Job
from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.team import Team
from diagccmc_core.tensors import tensors
from diagccmc_core.tensors.share import divided
from diagccmc_core.tensors.tensor import Layout, Tensor
from reference_runs import hamiltonian

from . import tables


class Member(Team):
    received = 0

    def __init__(self, size: int, index: int = 0) -> None:
        self.size, self.index = size, index

    def add_up(self, share: np.ndarray) -> None:
        self.received += share.nbytes * (self.size > 1)

    def window_of(self, tensor: Tensor, number: int) -> Tensor:
        values = np.full(_sizes(tensor.layout.whole, self.size)[number], 1e-6, tensor.dtype)
        self.received += values.nbytes * (1 - 1 / self.size)
        return Tensor(tensor.layout, values, table=tensor.layout.windows[number][1])


@cache
def _sizes(whole: Layout, members: int) -> np.ndarray:
    shares = (divided(whole, Member(members, index)) for index in range(members))
    return np.sum([[span.stop - span.start for span, _ in x.windows] for x in shares], axis=0)


def one_sweep(members: int, is_divided: bool) -> tuple[str, str]:
    team = Member(members)
    job = Job(hamiltonian("benzene-1.397"), Method(3), Options(route="exact"), team)
    demand = Demand(job, 3)
    demand.divided_rank = 3 * is_divided
    equations = Equations(job.hamiltonian, demand.tensors(1, team), np.float32)
    equations.spin_adapted, sweep = True, Sweep(equations)
    with patch.object(tensors, "window_of", team.window_of):
        for _ in range(2):  # the first makes the tables
            amplitudes, update = np.full((2, equations.size(3)), 1e-6, np.float32)
            team.received, began = 0, time.process_time()
            sweep(3, amplitudes, update, 1.0)
    return f"{time.process_time() - began:.1f}", f"{team.received / 1e9:.2f}"


if __name__ == "__main__":
    tables.header("ranks", "divided: CPU s", "GB received", "whole: CPU s", "GB summed")
    tables.row(1, "", "", *one_sweep(1, False))
    for members in 2, 4, 16:
        tables.row(members, *one_sweep(members, True), *one_sweep(members, False))
