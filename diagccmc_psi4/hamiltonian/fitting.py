"""Density fitting: the factors B[Q, p, q] of the active orbitals, with an irrep for each Q."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import psi4
from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.integrals.fitted import Fitted
from diagccmc_core.integrals.pairs import Pairs, in_parts
from diagccmc_core.integrals.repulsion import bytes_of

from .orbitals import Orbitals

# In doubles. Psi4 keeps what does not fit in its scratch folder.
LEAST_ROOM, SLAB_ELEMENTS = 1 << 24, 1 << 22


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
    def __init__(self, basis: core.BasisSet, auxiliary: core.BasisSet, is_symmetric: bool) -> None:
        self._basis, self._auxiliary = basis, auxiliary
        self.name = auxiliary.blend().lower()
        # By irrep, its Q as columns over the auxiliary functions.
        self._columns = [np.eye(auxiliary.nbf())]
        if is_symmetric:
            mints = core.MintsHelper(auxiliary)  # the petite list needs it alive
            blocks = mints.petite_list().aotoso().nph
            self._columns = [np.array(x).reshape(auxiliary.nbf(), -1) for x in blocks]
        counts = [each.shape[1] for each in self._columns]
        self.n_factors = (*counts, *[0] * (8 - len(counts)))

    def peak_bytes(self, pairs: Pairs) -> float:
        slab = max(SLAB_ELEMENTS, self._auxiliary.nbf() * self._basis.nbf())
        return bytes_of(pairs, self.n_factors) + 8.0 * (self._room + 3 * slab)

    def factors(self, spins: Sequence[Orbitals], pairs: Pairs, watch: Callable[[], None]) -> Fitted:
        found, n = Fitted(pairs, self.n_factors), len(spins[0].irreps)
        if not n:
            return found
        helper = core.DFHelper(self._basis, self._auxiliary)
        helper.set_memory(self._room)
        helper.set_nthreads(core.get_num_threads())
        helper.set_schwarz_cutoff(0.0)
        helper.set_method("DIRECT")
        if hasattr(helper, "set_subalgo"):  # it would otherwise insist on memory alone
            helper.set_subalgo("AUTO")
        helper.initialize()
        for spin, orbitals in enumerate(spins):
            helper.add_space(f"p{spin}", core.Matrix.from_array(orbitals.active.copy()))
            helper.add_transformation(f"B{spin}", f"p{spin}", f"p{spin}", "pqQ")
        watch()
        helper.transform()
        by_irrep, firsts, width = found.by_irrep, pairs.firsts, self._auxiliary.nbf()
        for spin in range(len(spins)):
            for some in in_parts(np.arange(n), n * width, SLAB_ELEMENTS):
                watch()
                first, end = int(some[0]), int(some[-1]) + 1
                slab = helper.get_tensor(f"B{spin}", [first, end], [0, end], [0, width])
                numbers = pairs.numbers(spin)[first:end, :end].ravel()
                rows = np.array(slab).reshape(len(numbers), width)
                for irrep, columns in enumerate(self._columns):
                    own = pairs.irreps[numbers] == irrep
                    values = rows[own] @ columns if len(self._columns) > 1 else rows
                    by_irrep[irrep][numbers[own] - firsts[irrep]] = values
        helper.clear_all()
        return found

    @property
    def _room(self) -> int:
        """Psi4 needs the metric, and the integrals of a shell of Q or of an orbital."""
        n, width = self._basis.nbf(), self._auxiliary.nbf()
        return int(max(LEAST_ROOM, 3 * width**2 + 60 * n * n + 4 * n * width))
