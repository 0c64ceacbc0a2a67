"""The densities with the derivative integrals, by Psi4's own `Deriv`.

Python reaches neither single quartets of those nor a writer for the file of the pair density. So
that file's records are made here, and saved as the bytes of a matrix.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import psi4
from psi4 import core
from psi4.driver import psifiles

from diagccmc_core.integrals.packed import Packed
from diagccmc_core.integrals.pairs import Pairs

from ..publishing.density import copy_with_density

_PER_RECORD = 2980
_RECORD = np.dtype(
    [
        *(("is_last", "i4"), ("count", "i4")),
        *(("labels", "i2", (_PER_RECORD, 4)), ("values", "f8", _PER_RECORD)),
    ]
)
# Psi4 appends a suffix to the name of a matrix, and the NUL cuts that off.
_ENTRY = "IWL Buffers\0"
_LEAST_ROOM = 3e7  # bytes, for the back-transformation
_SCRATCH = "MO_TPDM", "TPDM_PRESORT", "TPDM_HALFTRANS", "AO_TPDM"


def symmetry_orbitals(wavefunction: core.Wavefunction) -> tuple[np.ndarray, np.ndarray]:
    """As columns over the atomic orbitals, and their irreps."""
    blocks = wavefunction.aotoso().nph
    columns = np.hstack([block for block in blocks if block.size])
    return columns, np.repeat(np.arange(len(blocks)), wavefunction.nsopi().to_tuple())


def spin_summed(
    wavefunction: core.Wavefunction, part: Packed, orbitals: Sequence[np.ndarray]
) -> Packed:
    """A part of the pair density over the symmetry orbitals, from these of each spin."""
    columns, irreps = symmetry_orbitals(wavefunction)
    by_spin = part.rotated([each.T @ columns for each in orbitals[: len(part.pairs.sets)]], irreps)
    if by_spin.restricted:
        return by_spin
    total = Packed(pairs := Pairs([irreps]))
    numbers = np.array([by_spin.pairs.numbers(spin)[pairs.first, pairs.second] for spin in (0, 1)])
    for bra, kets, row in total.rows():
        row[:] = by_spin.take(numbers[:, bra], numbers[:, kets]).sum(axis=(0, 1))
    return total


def write_pair_density(
    wavefunction: core.Wavefunction, part: Packed, scf: np.ndarray, relaxed: np.ndarray
) -> None:
    """Adds the products of the one-particle densities, which are by spin over atomic orbitals."""
    columns, pairs = symmetry_orbitals(wavefunction)[0], part.pairs
    left, right = (columns.T @ each @ columns for each in (scf, 2 * relaxed - scf))
    coulomb = [each.sum(axis=0)[pairs.first, pairs.second] for each in (left, right)]
    labels, n_records = _labels(wavefunction), len(part.values) // _PER_RECORD + 1
    matrix = core.Matrix(_ENTRY, 1, n_records * _RECORD.itemsize // 8)
    records, orders, written = matrix.np.view(_RECORD)[0], pairs.orders, 0
    for bra, kets, row in part.rows():
        p, q, r, s = pairs.first[bra], pairs.second[bra], pairs.first[kets], pairs.second[kets]
        exchange = left[:, p].T @ right[:, q] + right[:, p].T @ left[:, q]
        products = coulomb[0][bra] * coulomb[1][kets] + coulomb[1][bra] * coulomb[0][kets]
        values = row + products / 2 - (exchange + exchange.T)[r, s] / 4
        places = np.divmod(np.arange(written, written := written + len(row)), _PER_RECORD)
        records["values"][places] = values * orders[bra] * orders[kets] / 2
        records["labels"][places] = labels[np.column_stack(np.broadcast_arrays(p, q, r, s))]
    records["count"], records["count"][-1] = _PER_RECORD, written % _PER_RECORD
    records["is_last"][-1] = 1
    _delete_scratch()
    files = core.IO.shared_object()
    files.open(psifiles.PSIF_MO_TPDM, 0)
    matrix.save(files, psifiles.PSIF_MO_TPDM, core.SaveType.SubBlocks)
    files.close(psifiles.PSIF_MO_TPDM, 1)


def _labels(wavefunction: core.Wavefunction) -> np.ndarray:
    """Psi4 counts the doubly occupied orbitals of all irreps, then the open ones, then the rest."""
    counts = wavefunction.nsopi(), wavefunction.doccpi(), wavefunction.soccpi()
    kinds = [
        (k >= closed) + (k >= closed + open_)
        for size, closed, open_ in zip(*(each.to_tuple() for each in counts), strict=True)
        for k in range(size)
    ]
    return np.argsort(np.argsort(kinds, kind="stable"))


def contracted(
    reference: core.Wavefunction, density: np.ndarray, energy_weighted: np.ndarray, room: float
) -> np.ndarray:
    """The gradient, once the pair density is written. It has the nuclei's term, and any field's."""
    copy = copy_with_density(reference, list(density))
    copy.Ca().identity()
    copy.set_lagrangian(copy_with_density(reference, [energy_weighted] * 2).Da())
    kind = core.IntegralTransform
    settings = kind.TransformationType.Restricted, kind.OutputType.DPDOnly
    order = kind.MOOrdering.QTOrder, getattr(kind.FrozenOrbitals, "None")
    try:
        with _memory(_whole_buckets(reference, max(room, _LEAST_ROOM))):
            transform = kind(copy, [core.MOSpace.all()], *settings, *order)
            transform.set_print(0)
            transform.backtransform_tpdm_restricted()
        derivatives = core.Deriv(copy)
        derivatives.set_deriv_density_backtransformed(True)
        with _field_of(reference):
            return np.array(derivatives.compute(core.DerivCalcType.Correlated))
    finally:
        _delete_scratch()


def _whole_buckets(wavefunction: core.Wavefunction, room: float) -> int:
    """In bytes, about that much. Psi4 drops its last bucket of rows if that is exactly full."""
    irreps = symmetry_orbitals(wavefunction)[1]
    products = irreps[:, None] ^ irreps
    columns, rows = (
        np.bincount(products.ravel()),
        np.bincount(products[np.tril_indices(len(irreps))]),
    )
    rows, columns = rows[rows > 0], columns[rows > 0]
    doubles = max(int(room) // 8, 8 * int(columns.max()))
    while True:
        # Those of its two transformations, and of the sort between them.
        heights = np.array(
            [(doubles - 2 * columns) // (2 * columns), (doubles - rows) // (2 * rows)]
        )
        if ((heights >= rows) | (rows % heights > 0)).all():
            return 8 * doubles
        doubles += int(columns.min())


@contextmanager
def _memory(n_bytes: int) -> Iterator[None]:
    """`IntegralTransform` takes all that Psi4 has, as it is made."""
    allowed = core.get_memory()
    core.set_memory_bytes(n_bytes, quiet=True)
    try:
        yield
    finally:
        core.set_memory_bytes(allowed, quiet=True)


@contextmanager
def _field_of(reference: core.Wavefunction) -> Iterator[None]:
    """`Deriv` takes the electrons' share of a field from the options, and not from the SCF."""
    field = list(reference.get_dipole_field_strength())
    settings = {"PERTURB_H": any(field), "PERTURB_WITH": "DIPOLE", "PERTURB_DIPOLE": field}
    before = psi4.driver.p4util.OptionsState(*(["SCF", key] for key in settings))
    try:
        for key, value in settings.items():
            core.set_global_option(key, value)
            core.set_local_option("SCF", key, value)
        yield
    finally:
        before.restore()


def _delete_scratch() -> None:
    files = core.IO.shared_object()
    for unit in (getattr(psifiles, f"PSIF_{name}") for name in _SCRATCH):
        if not files.open_check(unit):
            files.open(unit, 0)
        files.close(unit, 0)
