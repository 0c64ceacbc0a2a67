"""Dense amplitudes as a result holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..diagrams.amplitudes import Amplitudes
from ..integrals.sparse import Sparse
from ..problem.hamiltonian import Hamiltonian
from ..results.cluster import LARGEST_PER_RANK, Cluster
from ..team import Team
from ..tensors.costs import Costs
from ..tensors.division import Division
from ..tensors.sparse import to_amplitudes
from ..tensors.tensors import Tensors
from ..terms.contractions import Form


class DenseCluster(Sequence[Amplitudes]):
    """A vector of some ranks. Keys take several times its memory, so they are made on demand."""

    _division = Division()  # also of one that an earlier release pickled

    def __init__(
        self, hamiltonian: Hamiltonian, vector: np.ndarray, level: int, division: Division
    ) -> None:
        # A result need not keep the integrals alive, and must pickle.
        self._orbitals = replace(hamiltonian, two_body=Sparse.nothing(), coefficients=None)
        self._vector, self._level, self._division = vector, level, replace(division, team=Team())

    @classmethod
    def labelled(
        cls,
        hamiltonian: Hamiltonian,
        vector: np.ndarray,
        level: int,
        division: Division = Division(),  # noqa: B008
        threads: int = 1,
    ) -> Cluster:
        """Collective, if it is divided."""
        self = cls(hamiltonian, vector, level, division)
        tensors = self._tensors(threads)
        largest = [self._amplitudes(tensors, rank, division.team) for rank in range(len(self))]
        return Cluster.of_sequence(self._orbitals, self, largest, tensors.spin_flip)

    def __len__(self) -> int:
        return self._level + 1

    def __getitem__(self, rank: Any) -> Any:
        return self._amplitudes(self._tensors(), range(len(self))[rank])

    def _tensors(self, threads: int = 1) -> Tensors:
        costs = Costs.of(self._orbitals, self._level + 1)
        wide = costs.is_wide(map(Form.of_rank, range(len(self))))
        return Tensors(self._orbitals, costs, threads, wide=wide)

    def _amplitudes(self, tensors: Tensors, rank: int, team: Team | None = None) -> Amplitudes:
        """This member's, or only the largest of a whole team's."""
        sizes = [int(tensors.costs.size(Form.of_rank(r))) for r in range(1, rank + 1)]
        if not rank or sum(sizes) > self._division.whole_length(self._vector):
            return (Amplitudes.empty if rank else Amplitudes.reference)(tensors.lines.width)
        values, places = self._vector[sum(sizes[:-1]) : sum(sizes)], None
        is_share = rank == self._level and self._division.whole_size
        division = replace(self._division, team=team or Team(), start=0) if is_share else Division()
        if team:  # a closed shell may hold each twice
            places, values = division.leading(values, 2 * LARGEST_PER_RANK + 2, tensors.threads)
        elif is_share:
            places = division.places(np.arange(len(values)))
        return to_amplitudes(tensors, rank, values, places)
