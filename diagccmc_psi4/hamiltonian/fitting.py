"""Density fitting: the factors B[Q, p, q] of the active orbitals, with an irrep for each Q."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import psi4
from psi4 import core

from diagccmc_core import kernel
from diagccmc_core.errors import InputError
from diagccmc_core.integrals.fitted import Fitted
from diagccmc_core.integrals.pairs import Pairs
from diagccmc_core.integrals.repulsion import bytes_of

from .halves import Halves
from .orbitals import Orbitals
from .shells import Shells
from .skeleton import Skeleton
from .symmetry import no_symmetry, symmetry_blocks

_LARGEST_SHELL = 24
# As in Psi4's DFHelper, eigenvalues of the metric below this share of the largest are left out.
_CONDITION = 1e-12
_METRIC_COPIES = 6  # while it is diagonalised


def auxiliary_basis(molecule: core.Molecule, orbital_basis: str) -> core.BasisSet:
    """`df_basis_cc`, or Psi4's default for the orbital basis."""
    name = core.get_option("DFOCC", "DF_BASIS_CC")
    try:
        return core.BasisSet.build(
            molecule, "DF_BASIS_CC", name, "RIFIT", orbital_basis, quiet=True
        )
    except psi4.driver.qcdb.BasisSetNotFound:
        which = f"named {name.lower()}" if name else f"for {orbital_basis.lower()}"
        raise InputError(
            f"cc_type df needs an auxiliary basis, and Psi4 has none {which} for every atom. "
            "Set df_basis_cc to one that it has, or cc_type to conv."
        ) from None


class Fitting:
    """`blocks` has each irrep's symmetry orbitals, as columns over the atomic ones."""

    def __init__(
        self,
        basis: core.BasisSet,
        auxiliary: core.BasisSet,
        blocks: Sequence[np.ndarray],
        spins: Sequence[Orbitals],
        pairs: Pairs,
    ) -> None:
        self.name, self._pairs = auxiliary.blend().lower(), pairs
        shells = Shells(auxiliary, no_symmetry(auxiliary), _LARGEST_SHELL)
        # By irrep, its Q as columns over the auxiliary functions.
        columns = [np.eye(auxiliary.nbf())]
        if len(blocks) > 1:
            mints = core.MintsHelper(auxiliary)  # the petite list needs it alive
            columns = symmetry_blocks(mints.petite_list().aotoso(), auxiliary.nbf())
        self._columns = [each[shells.functions] for each in columns]
        counts = [each.shape[1] for each in columns]
        self.n_factors = (*counts, *[0] * (8 - len(counts)))
        skeleton, self._alone = Skeleton(basis, no_symmetry(basis)), shells.alone()
        self._bras = skeleton.with_all_kets(len(shells.sizes))
        blocks = [each[skeleton.shells.functions] for each in blocks]
        wanted = np.array([each.any(axis=1) for each in self._columns])
        self._halves = Halves(skeleton, blocks, spins, pairs, self._alone, wanted, False)

    @property
    def peak_bytes(self) -> float:
        metric = 8.0 * _METRIC_COPIES * sum(self.n_factors) ** 2
        made = bytes_of(self._pairs, self.n_factors)
        return made + metric + self._halves.peak_bytes(len(self._bras), False)

    def factors(self, watch: Callable[[], None]) -> Fitted:
        found, pairs, halves = Fitted(self._pairs, self.n_factors), self._pairs, self._halves
        weights, threads = self._inverse_roots(), core.get_num_threads()
        halves.fill(self._bras, watch)
        for irrep, out in enumerate(found.by_irrep[: len(weights)]):
            for spin, each in enumerate(halves.values):
                own, half = pairs.of_irrep(irrep, spin) - pairs.firsts[irrep], each.pop(0)
                if len(own) and out.size:
                    watch()
                    left, right = half[:, : len(own)], weights[irrep][halves.targets[irrep] >= 0]
                    arrays = out[own[0] : own[-1] + 1], "pq", left, "rp", right, "rq"
                    kernel.dense().multiply(*arrays, 1, False, threads)
        return found

    def _inverse_roots(self) -> list[np.ndarray]:
        """By irrep, (P|Q)^(-1/2) as [auxiliary function, Q]."""
        times = partial(kernel.einsum, threads=core.get_num_threads())
        metric = self._alone.with_all(self._alone, core.get_num_threads())
        spectra = [
            np.linalg.eigh(times("rp,rq->pq", x, times("rs,sq->rq", metric, x)))
            for x in self._columns
        ]
        least = _CONDITION * max(values.max(initial=0) for values, _ in spectra)
        roots = []
        for columns, (values, vectors) in zip(self._columns, spectra, strict=True):
            scaled = vectors[:, values > least] / values[values > least] ** 0.25
            roots.append(times("rp,pq->rq", columns, times("pk,qk->pq", scaled, scaled)))
        return roots
