"""A file of an earlier format, as today's would be. docs/internals/formats.md lists why."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from ...diagrams.amplitudes import Amplitudes
from ...equations.ladder import Rung
from ...problem.job import Job
from ...routes.saved import Saved, saved_amplitudes
from ...statistics.trace import Trace
from ...tensors.costs import Costs
from ...tensors.sparse import to_tensor
from ...tensors.tensors import Tensors
from . import older_series

TOLERANCE_OF_FORMAT_1 = 1e-9


def upgrade(header: dict[str, Any], version: int, n_sets: int) -> None:
    """In place. `n_sets` counts the one-electron matrices."""
    options = header["options"]
    if version < 2:
        options["route"] = "sampled"
    if version < 4:
        molecule = header["origin"]["molecule"] or {}
        header["orbitals"] = molecule.pop("extras", {}).get("diagccmc_orbitals")
        if "rung" in header:
            header["rung"]["levels_solved_to"] = options["target_error"] / 100
            header.setdefault("precision", 4)
            header.setdefault("ccsd", None)
        if "correction" in header:
            total = header["correction"][0]
            header["correction"][0] = {"plain": header.get("plain", total)}
            header["correction"][0] |= {"lambda": total} if header.get("with_lambda") else {}
            header.setdefault("spin_free", False)
        if "eom" in header and (n_sets > 1 or len(set(header["n_occupied"])) > 1):
            options["root_multiplicity"] = None  # 1 stood for that
        if "spectrum" in header:
            header["spectrum"]["may_have_missed"] = True
    if "series" in header and "stated" not in header["series"]:
        older_series.upgrade(header["series"], header["rung"]["level"] + 1)


def holds_sparse_ccsd(header: dict[str, Any], job: Job) -> bool:
    return "rung" not in header and job.level <= 2 and bool(header["options"]["semistochastic"])


class SparseCcsd:
    """Format 1 holds converged CCSD or CCS as the sampler's amplitudes. Here they are dense."""

    def __init__(self, saved: Saved, job: Job, trace: Trace) -> None:
        tensors = Tensors(job.hamiltonian, Costs.of(job.hamiltonian, job.level))
        self._by_rank = [
            to_tensor(tensors, rank, Amplitudes.joined(list(pieces)))
            for rank in range(1, job.level + 1)
            for pieces in [saved_amplitudes(saved, "amplitudes", rank, tensors.lines)]
        ]
        rung = Rung(
            job.level,
            float(trace.rows["energy"][-1]),
            error=TOLERANCE_OF_FORMAT_1,
            solved_to=TOLERANCE_OF_FORMAT_1,
        )
        own = {"rung": asdict(rung), "ccsd": None, "precision": 8, "arrays": ["dense/amplitudes"]}
        self.header = (
            saved.header | own | {"correction": [{"plain": 0.0}, 0, 0], "spin_free": False}
        )
        self.is_resumed = saved.is_resumed

    def pieces(self, *names: str) -> Iterator[tuple[np.ndarray, ...]]:
        return ((each,) for each in self._by_rank)
