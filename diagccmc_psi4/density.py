"""The one-particle density, from the orbitals of a run to the matrices of a wavefunction.

A run need not be in this process's orbitals: it may resume a checkpoint from an earlier SCF, whose
signs and degenerate orbitals differ. So the orbitals travel with the Hamiltonian, as the `extras`
of its molecule, and come back with the result.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.results.result import Result
from diagccmc_core.team import current_team

from .orbitals import Orbitals, orbitals_of

_KEY = "diagccmc_orbitals"
# Two SCFs of one state mix occupied and virtual orbitals by less than this.
_SAME_STATE = 2e-5


def orbital_extras(spins: list[Orbitals]) -> dict[str, Any]:
    return {"extras": {_KEY: [each.active.tolist() for each in spins]}}


def without_orbitals(result: Result) -> Result:
    fields = {key: x for key, x in (result._origin.molecule or {}).items() if key != "extras"}
    origin = replace(result._origin, molecule=fields or None)
    return replace(result, _origin=origin, _pair_part=None, _vectors=None)


def correlated_density(result: Result, reference: core.Wavefunction) -> list[np.ndarray] | None:
    """By spin, over the atomic orbitals, with the frozen core. Every rank gets the leader's."""
    if result.density is None:
        return None
    return current_team().on_leader(lambda: _in_atomic_orbitals(result, reference))


def scf_density(wavefunction: core.Wavefunction) -> list[np.ndarray]:
    occupied = wavefunction.Ca_subset("AO", "OCC").np, wavefunction.Cb_subset("AO", "OCC").np
    return [columns @ columns.T for columns in occupied]


def copy_with_density(source: core.Wavefunction, density: list[np.ndarray]) -> core.Wavefunction:
    # A shallow copy would share its matrices with the source, and Psi4 cannot replace them.
    copy = core.Wavefunction.build(source.molecule(), source.basisset())
    copy.deep_copy(source)
    for matrix, values in zip((copy.Da(), copy.Db()), density, strict=True):
        for block, to_so in zip(matrix.nph, source.aotoso().nph, strict=True):
            if block.size:
                block[:] = to_so.T @ values @ to_so
    return copy


def _in_atomic_orbitals(result: Result, reference: core.Wavefunction) -> list[np.ndarray]:
    assert result.density
    pairs = zip(orbitals_of_run(result, reference), result.density, strict=True)
    return [frozen @ frozen.T + active @ density @ active.T for (frozen, active), density in pairs]


def orbitals_of_run(
    result: Result, reference: core.Wavefunction
) -> list[tuple[np.ndarray, np.ndarray]]:
    """By spin, the frozen core and the active ones."""
    kept = (result._origin.molecule or {}).get("extras", {}).get(_KEY)
    if kept is None:
        raise InputError(
            "the checkpoint does not record its orbitals, so it cannot give a density. "
            "Use another folder."
        )
    overlap = core.MintsHelper(reference.basisset()).ao_overlap().to_array()
    counts, found = (reference.nalpha(), reference.nbeta()), []
    for spin, orbitals in enumerate(orbitals_of(reference)):
        frozen, active = orbitals.frozen_core, orbitals.active
        rotation = _rotation(np.array(kept[-spin]), active, overlap, counts[spin] - frozen.shape[1])
        found.append((frozen, active @ rotation))
    return found


def _rotation(old: np.ndarray, new: np.ndarray, overlap: np.ndarray, n_occupied: int) -> np.ndarray:
    """The old orbitals in terms of the new. Mirror images share a checkpoint, but no density."""
    if old.shape == new.shape:
        rotation: np.ndarray = new.T @ overlap @ old
        mixing = rotation[:n_occupied, n_occupied:]
        lost = rotation.T @ rotation - np.eye(len(rotation))
        if max(np.abs(each).max(initial=0) for each in (mixing, lost)) < _SAME_STATE:
            return rotation
    raise InputError(
        "the checkpoint is of a state with this energy but other orbitals, such as the other "
        "component of a degenerate state, so its density is not this job's. Use another folder."
    )
