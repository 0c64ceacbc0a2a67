"""The state of a finite difference: named at the central geometry, and recognised at the others.

A displacement may lower the point group, or take the state past another. So its irrep and its place
say nothing there, and it is found by its overlap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import xor

import numpy as np
import psi4
from psi4 import core

from diagccmc_core.errors import ConvergenceError
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.options import Options
from diagccmc_core.results.outcome import Outcome
from diagccmc_core.results.sketch import Sketch
from diagccmc_core.team import current_team

from ..hamiltonian.orbitals import orbitals_of
from ..publishing.roots import irrep_names, irrep_of
from ..request.purpose import PURPOSE, Request
from .displaced import agree, centre_of

# A squared overlap. A state that mixes more within one displacement has no smooth energy there.
SAME_STATE = 0.75
STEEPEST_SLOPE = 2.0  # of an excitation energy, in hartree per bohr
DEGENERATE = 3e-8  # hartree: any mixture of such states has the same energy


@dataclass
class Centre:
    basis: core.BasisSet
    energy: float  # of the excitation
    sketches: tuple[Sketch, ...]  # of the roots up to the state, which is the last
    counts: dict[tuple[str, ...], int] = field(default_factory=dict)  # that were enough, by group


# By method and basis, those of the latest central geometry.
_centres: dict[tuple[str, str], Centre] = {}


def remember(name: str, reference: core.Wavefunction, outcome: Outcome, place: int) -> None:
    molecule = reference.molecule()
    for key in [key for key, x in _centres.items() if not agree(x.basis.molecule(), molecule)]:
        del _centres[key]
    energy, sketches = outcome.result.roots[place].excitation_energy, outcome.sketches[: place + 1]
    _centres[name, core.get_global_option("BASIS")] = Centre(reference.basisset(), energy, sketches)


def centre_for(request: Request) -> Centre | None:
    """None for a job that is not displaced. A plan may run in pieces, so it may be solved here."""
    if not request.method.eom or (molecule := centre_of(request)) is None:
        return None
    key = request.name, core.get_global_option("BASIS")
    if key not in _centres or not agree(_centres[key].basis.molecule(), molecule):
        purpose = {"molecule": molecule, PURPOSE: request.purpose._asdict()}
        psi4.energy(request.name, **request.keywords | purpose)
        core.clean()
        core.clean_variables()
    return _centres[key]


class Follower:
    """It asks for ever more states of one irrep, until the centre's is among them."""

    def __init__(
        self, centre: Centre, reference: core.Wavefunction, options: Options, displacement: float
    ) -> None:
        self._centre, self._reference = centre, reference
        mints, basis = core.MintsHelper(reference.basisset()), reference.basisset()
        self._overlap = mints.ao_overlap().to_array()
        self._across = mints.ao_overlap(centre.basis, basis).to_array()
        self._names = irrep_names(reference, options)
        self._highest = centre.energy + STEEPEST_SLOPE * displacement
        irreps = current_team().broadcast(list(map(self._irrep_here, centre.sketches)))
        self._irrep, self._count = irreps[-1], irreps.count(irreps[-1])
        self._group = (*self._names, self._names[self._irrep])
        self._count = centre.counts.get(self._group, self._count)

    def asking(self, wishes: Wishes) -> Wishes:
        counts = tuple(self._count * (k == self._irrep) for k in range(len(self._names)))
        return replace(wishes, roots_per_irrep=counts, irrep_names=self._names, follows=True)

    def find(self, run: Callable[[Wishes], Outcome], wishes: Wishes) -> tuple[Outcome, int]:
        """With the state's place among the roots."""
        while True:
            result = (outcome := run(self.asking(wishes))).result
            weight, place = current_team().broadcast(self._likest(outcome))
            if weight > SAME_STATE:
                self._centre.counts[self._group] = self._count
                core.print_out(f"\n    Root {place + 1} is the state followed, by {weight:.0%}.\n")
                return outcome, place
            if (
                len(result.roots) < self._count
                or result.roots[-1].excitation_energy > self._highest
            ):
                raise ConvergenceError(
                    f"the state is lost at a displaced geometry, where none has more than "
                    f"{weight:.0%} of it. It, or the reference, may be degenerate with another, "
                    "and then has no derivative. If not, try a smaller disp_size.",
                    result.steps,
                )
            self._count *= 2

    def _irrep_here(self, sketch: Sketch) -> int:
        if len(self._names) == 1:
            return 0
        spins = orbitals_of(self._reference)
        irreps = (
            np.bincount(spins[s].irreps, (column @ self._across @ spins[s].active) ** 2).argmax()
            for s, column in sketch.leading_orbitals()
        )
        return int(reduce(xor, irreps, irrep_of(self._reference)))

    def _likest(self, outcome: Outcome) -> tuple[float, int]:
        """Its place, and the state's weight in it and in those that are degenerate with it."""
        if not (roots := outcome.result.roots):
            return 0.0, 0
        state = self._centre.sketches[-1]
        overlaps = np.array([state.overlap(x, self._across) for x in outcome.sketches])
        place = int(abs(overlaps).argmax())
        energies = np.array([x.excitation_energy for x in roots])
        same = np.flatnonzero(abs(energies - energies[place]) < DEGENERATE)
        sketches = [outcome.sketches[k] for k in same]
        gram = [[a.overlap(b, self._overlap) for a in sketches] for b in sketches]
        return float(overlaps[same] @ np.linalg.pinv(gram, 1e-2) @ overlaps[same]), place
