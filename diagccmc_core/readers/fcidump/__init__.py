"""FCIDUMP files (Knowles and Handy), as Psi4, PySCF, Molpro, NWChem and HANDE write them."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from ...errors import InputError
from ...machine.memory import plain_memory_errors
from ...problem.hamiltonian import Hamiltonian
from ...problem.origin import Origin
from ..symmetry import symmetrized
from .active import active_space
from .header import Header, read_header
from .integrals import assemble
from .occupation import find_occupation, given_occupation
from .text import open_text, read_entries


@plain_memory_errors()
def read_fcidump(
    path: str | os.PathLike[str],
    *,
    frozen_core: int = 0,
    frozen_virtuals: int = 0,
    occupied: Sequence[int] | None = None,
    occupied_beta: Sequence[int] | None = None,
    core_energy: float | None = None,
) -> Hamiltonian:
    """The Hamiltonian in a file. The orbitals taken as occupied are printed to standard error.

    `occupied` overrides that choice, with spatial orbitals numbered from 1 as in the file; it
    holds for both spins unless `occupied_beta` is given. `frozen_core` and `frozen_virtuals`
    count the lowest and the highest orbitals to leave uncorrelated. `core_energy` is for a file
    with no such line; a file that has one must agree with it.
    """
    # Bytes that the locale cannot decode become escapes, which any output can hold.
    name = os.fsencode(path).decode(sys.getfilesystemencoding(), "backslashreplace")
    try:
        if core_energy is not None:
            if not (isinstance(core_energy, Real) and math.isfinite(core_energy)):
                raise InputError(f"core_energy cannot be {core_energy!r}: it must be a number.")
            core_energy = float(core_energy)
        with open_text(os.fsdecode(path)) as text:
            header = read_header(text)
            entries = read_entries(text, header.n_lines + 1)
        hamiltonian, orbital_energies = assemble(header, entries, core_energy)
        hamiltonian, state = _with_symmetry(hamiltonian, header)
        if occupied is None and occupied_beta is None:
            filled, reason = find_occupation(hamiltonian, orbital_energies, state)
        else:
            filled, reason = given_occupation(hamiltonian, occupied, occupied_beta), "as given"
        active = active_space(hamiltonian, filled, frozen_core, frozen_virtuals)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    alpha, beta = (",".join(map(str, np.flatnonzero(each) + 1)) or "none" for each in filled)
    choice = alpha if alpha == beta else f"{alpha} (alpha) and {beta} (beta)"
    print(f"{name}: occupied orbitals {choice}, {reason}.", file=sys.stderr)
    return replace(active, origin=Origin(name)).compacted()


def _with_symmetry(hamiltonian: Hamiltonian, header: Header) -> tuple[Hamiltonian, int | None]:
    """The Hamiltonian with the first reading of ORBSYM that fits, and the irrep asked for.

    Labels count from 1 or from 0, and PySCF adds multiples of 10 in linear molecules. Many
    programs write ISYM=1 whatever the state, so only another value is a request.
    """
    for first in 1, 0:
        irreps = (header.symmetry_labels - first) % 10
        if (irreps < 8).all() and (symmetric := symmetrized(hamiltonian, irreps)):
            asked = first and irreps.any() and header.state_label > 1
            return symmetric, header.state_label - 1 if asked else None
    return hamiltonian, None
