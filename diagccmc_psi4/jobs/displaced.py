"""The SCF of a finite difference. At every displacement it must be the central geometry's state.

Psi4 starts each from its usual guess. With orbitals that are nearly degenerate, some then end on
another state, and the difference would divide the gap between the two by the displacement.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psi4
from psi4 import core
from psi4.driver.procrouting import proc
from scipy.linalg import expm

from diagccmc_core.errors import ConvergenceError
from diagccmc_core.team import current_team

from ..request.purpose import Purpose, Request
from .reference import reference_wavefunction

# Of the occupied orbitals, in radians per bohr. A difference errs by about the square of the angle,
# which at this rate is 1% for the default displacement.
FASTEST_TURN = 20.0
_WIDEST_TURN = math.pi / 4  # beyond it, an orbital is more of another than of itself
_SAME_PLACE = 1e-7  # bohr
# The options by which the stages of one composite may have different SCFs.
_OF_STATE = "BASIS", "REFERENCE", "DOCC", "SOCC", "RELATIVISTIC"


class _State(NamedTuple):
    molecule: core.Molecule
    basis: core.BasisSet
    occupied: tuple[np.ndarray, np.ndarray]  # alpha and beta, over the basis functions


_central: dict[str, _State] = {}  # of the latest central geometry
_outer: ContextVar[_State | None] = ContextVar("outer", default=None)


def reference_for(request: Request) -> core.Wavefunction:
    """A displaced SCF that ends on another state is run again from the central one's orbitals."""
    central = _outer.get() or _central_state(request)
    reference = reference_wavefunction(request.name, request.keywords)
    if central is None:
        if request.purpose.centre:
            _remember(request, reference)
        return reference
    if _continues(central, reference, request.purpose):
        return reference
    core.print_out("\n  This is not the central geometry's state. Starting from its orbitals.\n")
    with _guessing(*_guess(central, reference)), suppress(psi4.SCFConvergenceError):
        reference = reference_wavefunction(request.name, request.keywords)
    if _continues(central, reference, request.purpose, may_rotate=request.purpose.order == 1):
        return reference
    raise ConvergenceError(
        "at a displaced geometry the SCF leaves the central geometry's state, even from its "
        "orbitals. That state may be degenerate or unstable, and then has no derivative. "
        "Try another SCF state, or keep the molecule's symmetry.",
        0,
    )


@contextmanager
def keeping_the_state(request: Request, reference: core.Wavefunction) -> Iterator[None]:
    """For the differences that a gradient falls back on, which may be within a Hessian's."""
    is_given = request.keywords.get("ref_wfn") is not None  # and so may have another basis
    token = _outer.set(None if is_given else _state_of(reference))
    try:
        yield
    finally:
        _outer.reset(token)


def centre_of(request: Request) -> core.Molecule | None:
    """The molecule of which this job's is a displacement. None for the centre itself."""
    if request.purpose.centre is None:
        return None
    centre = core.Molecule.from_schema(request.purpose.centre)
    own = request.keywords.get("molecule") or core.get_active_molecule()
    return centre if _SAME_PLACE < _distance(centre, own) < math.inf else None


def agree(one: core.Molecule, other: core.Molecule) -> bool:
    return _distance(one, other) <= _SAME_PLACE


def _distance(one: core.Molecule, other: core.Molecule) -> float:
    ours, theirs = ([x.Z(k) for k in range(x.natom())] for x in (one, other))
    if ours != theirs:
        return math.inf
    return float(np.linalg.norm(one.geometry().np - other.geometry().np))


def _key(request: Request) -> str:
    return str([request.name, *(core.get_option("SCF", name) for name in _OF_STATE)])


def _remember(request: Request, reference: core.Wavefunction) -> None:
    state = _state_of(reference)
    for key in [key for key, x in _central.items() if not agree(x.molecule, state.molecule)]:
        del _central[key]
    _central[_key(request)] = state


def _state_of(reference: core.Wavefunction) -> _State:
    return _State(reference.molecule().clone(), reference.basisset(), _occupied(reference))


def _central_state(request: Request) -> _State | None:
    """A plan may run in pieces, so it may have to be solved here."""
    if (centre := centre_of(request)) is None:
        return None
    known = _central.get(_key(request))
    if known is None or not agree(known.molecule, centre):
        keywords = request.keywords | {"molecule": centre}
        _remember(request, reference_wavefunction(request.name, keywords))
        core.clean()
    return _central[_key(request)]


def _occupied(reference: core.Wavefunction) -> tuple[np.ndarray, np.ndarray]:
    """A spin with no electrons has no columns."""
    alpha, beta = (
        np.array(subset("AO", "OCC")) if count else np.zeros((reference.nso(), 0))
        for subset, count in (
            (reference.Ca_subset, reference.nalpha()),
            (reference.Cb_subset, reference.nbeta()),
        )
    )
    return alpha, beta


def _carried(central: _State, overlap: np.ndarray) -> list[np.ndarray]:
    """The central orbitals, moved with their atoms and made orthonormal again."""
    return [_orthonormal(columns, overlap)[0] for columns in central.occupied]


def _orthonormal(columns: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The natural orbitals of columns·columnsᵀ that are over half filled, and their occupations."""
    occupations, vectors = np.linalg.eigh(columns.T @ overlap @ columns)
    kept = np.flatnonzero(occupations > 0.5)[::-1]
    return columns @ vectors[:, kept] / occupations[kept] ** 0.5, occupations[kept]


def _overlap(basis: core.BasisSet) -> np.ndarray:
    return np.array(core.MintsHelper(basis).ao_overlap())


def _continues(
    central: _State, reference: core.Wavefunction, purpose: Purpose, may_rotate: bool = False
) -> bool:
    distance = max(_distance(central.molecule, reference.molecule()), purpose.displacement)
    angle, overlap = min(FASTEST_TURN * distance, _WIDEST_TURN), _overlap(reference.basisset())
    old, new = _carried(central, overlap), [overlap @ x for x in _occupied(reference)]
    tried = _about_the_axis(central.basis, old, angle / 4) if may_rotate else [old]
    cosines = (min(map(_least_cosine, each, new)) for each in tried)
    return current_team().broadcast(any(x > math.cos(angle) for x in cosines))


def _least_cosine(columns: np.ndarray, duals: np.ndarray) -> float:
    """Of the principal angles between two spaces."""
    across = columns.T @ duals
    squares = np.linalg.eigvalsh(across @ across.T) * (columns.shape == duals.shape)
    return float(abs(squares).min(initial=1) ** 0.5)


def _about_the_axis(
    basis: core.BasisSet, orbitals: list[np.ndarray], step: float
) -> Iterator[list[np.ndarray]]:
    """The orbitals and, in a linear molecule, their rotations about its axis.

    A bend aligns a Π state with its plane. That is second order in the energy, so a gradient holds.
    """
    yield orbitals
    places = np.array(basis.molecule().geometry())
    _, extents, (axis, *_) = np.linalg.svd(places - places[0])
    if extents[1] > _SAME_PLACE:
        return
    mints = core.MintsHelper(basis)
    weights = np.r_[axis, np.cross(axis, places[0])]  # Psi4's L is about the origin
    integrals = [np.array(x) for x in (*mints.ao_angular_momentum(), *mints.ao_nabla())]
    rotation = expm(step * np.linalg.solve(_overlap(basis), np.tensordot(weights, integrals, 1)))
    for _ in range(math.ceil(2 * math.pi / step)):
        yield (orbitals := [rotation @ x for x in orbitals])


def _guess(central: _State, reference: core.Wavefunction) -> list[core.Matrix]:
    """Alpha and beta, by the irreps of the displaced molecule."""
    overlap = _overlap(reference.basisset())
    alpha, beta = _carried(central, overlap)
    blocks: list[tuple[np.ndarray, ...]] = []
    for to_basis in reference.aotoso().nph:
        to_irrep = to_basis.reshape(len(overlap), -1).T
        metric = to_irrep @ overlap @ to_irrep.T
        if reference.same_a_b_orbs():  # the doubly occupied ones must come first
            both, occupations = _orthonormal(to_irrep @ np.c_[alpha, beta], metric)
            blocks.append((both, both[:, occupations > 1.5]))
        else:
            blocks.append(tuple(_orthonormal(to_irrep @ x, metric)[0] for x in (alpha, beta)))
    return [core.Matrix.from_array(list(spin)) for spin in zip(*blocks, strict=True)]


@contextmanager
def _guessing(alpha: core.Matrix, beta: core.Matrix) -> Iterator[None]:
    """Psi4's SCF takes orbitals only from a file, which must be of the same point group."""
    make = proc.scf_wavefunction_factory

    def with_guess(*arguments: Any, **keywords: Any) -> core.Wavefunction:
        scf = make(*arguments, **keywords)
        scf.guess_Ca(alpha)
        scf.guess_Cb(beta)
        if isinstance(scf, core.ROHF):
            scf.initialize = partial(_initialize_with_virtuals, scf)
        return scf

    before = psi4.driver.p4util.OptionsState(["SCF", "GUESS"], ["SCF", "BASIS_GUESS"])
    core.set_local_option("SCF", "GUESS", "CORE")  # the orbitals override it
    core.set_local_option("SCF", "BASIS_GUESS", "FALSE")
    proc.scf_wavefunction_factory = with_guess
    try:
        yield
    finally:
        proc.scf_wavefunction_factory = make
        before.restore()


def _initialize_with_virtuals(scf: core.ROHF) -> None:
    """Psi4 leaves them zero, so that they lie below any open shell whose energy is positive."""
    del scf.initialize
    scf.initialize()
    # The guess's natural orbitals are the eigenvectors of -SDS, with the fullest first.
    blocks = (x.nph for x in (scf.Fa(), scf.S(), scf.Da(), scf.Db()))
    for fock, overlap, alpha, beta in zip(*blocks, strict=True):
        fock[:] = -overlap @ (alpha + beta) @ overlap
    scf.form_initial_C()
