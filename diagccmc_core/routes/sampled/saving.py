"""The sampled route's part of a checkpoint. docs/checkpoints.md describes it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from ...diagrams.amplitudes import Amplitudes, ClusterOperator
from ...diagrams.lines import Lines
from ...problem.job import Job
from ...team import Team
from ..saved import Part, Piece, Saved, amplitude_pieces, saved_amplitudes, saved_array
from .propagation import State
from .steering import Plan
from .step_parameters import Parameters


def part(job: Job, plan: Plan, state: State, ccsd: ClusterOperator | None) -> Part:
    sizes = job.team.gather(np.array([state.n_targets])).tolist()
    header = {"plan": asdict(plan), "n_targets": sizes}
    return Part(("sampler", "semistochastic"), header, _pieces(job.team, state, ccsd))


def restored(job: Job, saved: Saved) -> tuple[Plan, State, ClusterOperator | None]:
    """Each member of the team keeps the amplitudes that it owns."""
    team, lines, plan = job.team, Lines(job.hamiltonian), saved.header["plan"]

    def owned(rank: int) -> Amplitudes:
        pieces = saved_amplitudes(saved, "amplitudes", rank, lines)
        return Amplitudes.joined(
            [each.owned(team) if rank else each.select(slice(team.leads)) for each in pieces]
        )

    sizes = saved.header["n_targets"]
    state = State(
        amplitudes=[owned(rank) for rank in range(job.level + 1)],
        n_targets=sizes[team.index] if len(sizes) == team.size else sum(sizes) // team.size,
        history=saved_array(saved, "history"),
    )
    ccsd = None
    if job.options.semistochastic:
        ccsd = [Amplitudes.joined(list(saved_amplitudes(saved, "ccsd", r, lines))) for r in (1, 2)]
    values: dict[str, Any] = {
        name: tuple(x) if isinstance(x, list) else x for name, x in plan["parameters"].items()
    }
    return Plan(**plan | {"parameters": Parameters(**values)}), state, ccsd


def _pieces(team: Team, state: State, ccsd: ClusterOperator | None) -> Iterator[Piece]:
    yield "history", state.history.ravel()
    for rank, amplitudes in enumerate(ccsd or (), start=1):
        yield from amplitude_pieces("ccsd", rank, amplitudes)
    for rank, owned in enumerate(state.amplitudes):
        for sender in range(team.size):  # a share at a time
            yield from amplitude_pieces("amplitudes", rank, team.send_to_leader(owned, sender))
