"""What a run found."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .cluster import Cluster, Excitations
from .errors import InputError

LARGEST_PER_RANK = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Energies are in hartree. docs/results.md describes each field."""

    method: str
    reference_energy: float
    correlation_energy: float
    standard_error: float
    converged: bool
    steps: int
    seed: int
    steps_discarded: int
    autocorrelation_time: float
    states_by_rank: tuple[float, ...]
    attempts_per_unit_time: float
    notes: tuple[str, ...]
    trace: np.ndarray = field(repr=False)
    _cluster: Cluster = field(repr=False)

    @property
    def total_energy(self) -> float:
        return self.reference_energy + self.correlation_energy

    @property
    def n_states(self) -> float:
        """The mean number of stored amplitudes."""
        return float(sum(self.states_by_rank))

    @property
    def t1_diagnostic(self) -> float:
        return self._cluster.t1_diagnostic()

    @property
    def largest_amplitudes(self) -> list[tuple[str, float]]:
        """A few of each rank at the last step, with their orbitals."""
        ranks = range(1, len(self._cluster.amplitudes))
        return [each for rank in ranks for each in self._cluster.largest(rank, LARGEST_PER_RANK)]

    def amplitudes(self, rank: int) -> Excitations:
        """The amplitudes of one rank at the last step, as (holes, particles, values)."""
        if not isinstance(rank, int | np.integer) or rank < 1:
            raise InputError(f"rank cannot be {rank!r}: it must be 1 for singles, 2 for doubles, ...")
        return self._cluster.excitations(rank)
