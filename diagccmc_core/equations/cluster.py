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
from ..tensors.costs import Costs
from ..tensors.sparse import to_amplitudes
from ..tensors.tensor import places_of_largest
from ..tensors.tensors import Tensors
from ..terms.contractions import Form


class DenseCluster(Sequence[Amplitudes]):
    """A vector of some ranks. Keys take several times its memory, so they are made on demand."""

    def __init__(self, hamiltonian: Hamiltonian, vector: np.ndarray, level: int) -> None:
        # A result need not keep the integrals alive.
        self._orbitals = replace(hamiltonian, two_body=Sparse.nothing(), coefficients=None)
        self._vector, self._level = vector, level

    def __len__(self) -> int:
        return self._level + 1

    def __getitem__(self, rank: Any) -> Any:
        return self._amplitudes(self._tensors(), range(len(self))[rank], False)

    def labelled(self, threads: int = 1) -> Cluster:
        tensors = self._tensors(threads)
        largest = [self._amplitudes(tensors, rank, True) for rank in range(len(self))]
        return Cluster.of_sequence(self._orbitals, self, largest, tensors.spin_flip)

    def _tensors(self, threads: int = 1) -> Tensors:
        costs = Costs.of(self._orbitals, self._level + 1)
        wide = costs.is_wide(map(Form.of_rank, range(len(self))))
        return Tensors(self._orbitals, costs, threads, wide=wide)

    def _amplitudes(self, tensors: Tensors, rank: int, only_largest: bool) -> Amplitudes:
        sizes = [int(tensors.costs.size(Form.of_rank(r))) for r in range(1, rank + 1)]
        if not rank or sum(sizes) > len(self._vector):
            return (Amplitudes.empty if rank else Amplitudes.reference)(tensors.lines.width)
        tensor = self._vector[sum(sizes[:-1]) : sum(sizes)]
        if not only_largest:
            return to_amplitudes(tensors, rank, tensor)
        # A closed shell may hold each twice.
        places = places_of_largest(tensor, 2 * LARGEST_PER_RANK + 2, tensors.threads)
        return to_amplitudes(tensors, rank, tensor, places)
