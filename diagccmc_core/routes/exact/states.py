"""The exact route with excited, ionised or attached states: those of each level follow its T."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from ...equations.equations import Equations
from ...equations.iteration import iterations_left
from ...equations.ladder import Ladder
from ...errors import InputError
from ...machine.ledger import Ledger
from ...machine.scratch import History
from ...problem.job import Job
from ...problem.method import Method
from ...results.root import EV_PER_HARTREE, Root
from ...results.sketch import Sketch
from ...states.forecast import Forecast
from ...states.jacobian import Jacobian
from ...states.kind import Kind
from ...states.sketching import sketch_of
from ...states.space import Space
from ...states.spectrum import Spectrum
from ...states.transitions import left_vectors, transition_densities
from ...tensors.division import Division
from ...tensors.tensor import division_of
from ..protocol import Column, Conclusion, Status
from ..saved import Part, Saved, saved_array
from .route import ExactRoute
from .saved_spectrum import restore_spectrum, spectrum_part

STATES = "states"  # a stage


class StatesRoute(ExactRoute):
    columns: Sequence[Column] = (*ExactRoute.columns, Column("States", 7, "d"))

    def _begin(self, job: Job) -> None:
        super()._begin(job)
        self._kind = Kind(job)
        self._forecast, self._spectrum = Forecast(self._kind, self._demand), Spectrum(self._kind)
        self._spectrum.is_complete, self._has_loose_states = True, False
        self._transitions: dict[int, np.ndarray] = {}  # by irrep, for each of its states

    def ledger(self, is_lean: bool = False) -> Ledger:
        return self._forecast.ledger(is_lean)

    def schedule(self) -> dict[str, float]:
        found = super().schedule()
        return found | {STATES: 0.0 if self._demand.is_hopeless else self._forecast.seconds()}

    def describe(self) -> list[tuple[str, str]]:
        kind = self._kind
        counts = (f"{kind.count(x)} {kind.name(x)}" for x in kind.irreps)
        which = ", ".join(counts) if kind.per_irrep else f"the lowest {kind.count(0)}"
        spin = f" of multiplicity {kind.multiplicity}" if kind.multiplicity else ""
        return [*super().describe(), ("States", f"{which}{spin}, each to {kind.tolerance:g}")]

    def status(self) -> Status:
        found, spectrum, kind = super().status(), self._spectrum, self._kind
        levels = kind.level - max(spectrum.level, 1) + (not spectrum.is_complete)
        searches = max(levels, not self._has_states) + len(self._lacking_transitions())
        left = (
            searches
            * iterations_left(1, kind.tolerance)
            * min(kind.count(0) or 1, len(kind.irreps))
        )
        level, energy, error = found.row
        if spectrum.attempt:
            level, error = spectrum.level, spectrum.attempt.error
        row = level, energy, error, len(spectrum.lowest())
        if not found.steps_left:
            found = found._replace(stage=STATES, share_done=0.0)
        return found._replace(steps_left=found.steps_left + max(left, searches), row=row)

    def save(self) -> Part | None:
        if (part := super().save()) is None:
            return None
        header, pieces = spectrum_part(self._spectrum, self._divisions)
        header["tolerance"] = 1.0 if self._has_loose_states else self._kind.tolerance
        densities = ((f"transitions/{irrep}", x) for irrep, x in self._transitions.items())
        return Part(
            (*part.options, "roots", "root_multiplicity"),
            part.header | {"spectrum": header, "transitions": list(self._transitions)},
            chain(part.pieces, pieces, densities),
        )

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        header, spectrum = saved.header["spectrum"], self._spectrum
        restore_spectrum(spectrum, saved, self._ladder.precision.dtype, self._divisions)
        self._has_loose_states = header["tolerance"] > self._kind.tolerance
        self._has_loose_states |= saved.is_resumed and header.get("may_have_missed", False)
        if self._has_loose_states:
            spectrum.is_complete = False
        elif self._ladder.is_solved:
            names = {irrep: f"transitions/{irrep}" for irrep in saved.header["transitions"]}
            self._transitions = {irrep: saved_array(saved, name) for irrep, name in names.items()}

    def conclude(self) -> Conclusion:
        found = super().conclude()
        if not (self._has_states and self._ladder.is_solved):
            unfinished = "Not converged: max_time ran out before the states were found."
            return found._replace(notes=(*self._ladder.rung.notes, unfinished + self._so_far()))
        roots = tuple(self._roots())
        notes = [*self._ladder.rung.notes, *self._notes_on(roots)]
        if not found.converged:
            notes.append("Not converged: max_time ran out before the densities were found.")
        return found._replace(roots=roots, notes=tuple(notes), sketches=tuple(self._sketches()))

    @property
    def _has_states(self) -> bool:
        return self._spectrum.level == self._kind.level and self._spectrum.is_complete

    def _lacking_transitions(self) -> list[int]:
        irreps = dict.fromkeys(irrep for irrep, _ in self._spectrum.lowest())
        return [x for x in irreps if self._kind.has_transitions and x not in self._transitions]

    def _work(self) -> Iterator[None]:
        ladder = self._ladder
        if ladder.has_loose_levels or self._has_loose_states:
            self._tighten_levels()
            yield
        ladder.adapt_if_singlet()
        yield from self._states_of_lower_level()
        for _ in ladder.climb():
            self._error = ladder.latest_error
            yield
            yield from self._states_of_lower_level()
        self._error = ladder.latest_error
        if not self._has_spin(ladder):
            raise InputError(
                f"the {Method(ladder.top).name} ground state is a root that is no singlet, so its "
                "states have no pure spin. Set solution first, or use a UHF reference."
            )
        # Ionised and attached states may have one rank more than any T.
        for level in range(min(self._kind.level, max(ladder.top, 2)), self._kind.level + 1):
            yield from self._search(level, ladder.top)
        if self._densities.are_due:
            yield from self._find_density()
            yield
        if self._lacking_transitions():
            yield from self._find_transitions()

    def _states_of_lower_level(self) -> Iterator[None]:
        """If its amplitudes have just been solved, and are yet to grow."""
        ladder, level = self._ladder, self._ladder.rung.level - 1
        is_solved = Method(level).name in ladder.rung.levels if level > 1 else False
        is_solved &= len(ladder.amplitudes) == ladder.equations.size(level)
        if is_solved and self._has_spin(ladder):
            yield from self._search(min(level, self._kind.level), level)

    def _has_spin(self, ladder: Ladder) -> bool:
        """Whether the amplitudes are a singlet, where the states are taken to have a spin."""
        return self._kind.multiplicity is None or ladder.equations.spin_adapted

    def _tighten_levels(self) -> None:
        """The states of the lower levels are found again too. Those of the last stay as starts."""
        below, spectrum = Spectrum(self._kind), self._spectrum

        def search(ladder: Ladder) -> None:
            if (level := ladder.rung.level - 1) < self._kind.level and self._has_spin(ladder):
                below.begin(level)
                deque(below.search(self._jacobian(ladder, level, level), self._history), 0)

        self._ladder.tighten_levels(search)
        if spectrum.level == below.level + 1:
            spectrum.reopen(below)
        else:
            self._spectrum, below.is_complete = below, True
        self._has_loose_states = False

    def _search(self, level: int, level_of_t: int) -> Iterator[None]:
        spectrum = self._spectrum
        if level == self._kind.level and level_of_t < self._ladder.top:
            return
        if level > spectrum.level:
            spectrum.begin(level)
        if level == spectrum.level and not spectrum.is_complete:
            yield from spectrum.search(
                self._jacobian(self._ladder, level, level_of_t), self._history
            )
            yield

    def _history(self, space: Space) -> History:
        team = space.division.team
        room, folder = self._forecast.history(float(team.maximum(space.size)))
        return History(min(room, int(team.sum(space.size)) + 2), folder)

    @cached_property
    def _divisions(self) -> dict[int, Division]:
        """Of the vectors of each irrep."""
        kind, demand = self._kind, self._forecast.demand
        if not demand.divided_rank:
            return dict.fromkeys(kind.irreps, Division())
        tensors = demand.tensors(team=self.job.team)
        return {x: division_of(kind.layouts(tensors, x, kind.level)) for x in kind.irreps}

    def _jacobian(self, ladder: Ladder, level: int, level_of_t: int) -> Jacobian:
        equations, demand = ladder.equations, self._forecast.demand
        t = equations.by_rank(ladder.amplitudes, level_of_t)
        equations.release_scratch()
        if demand is not self._demand:
            equations.tensors.release_workspace()
            tensors = demand.tensors(self.job.options.threads, self.job.team)
            equations = Equations(
                self._kind.hamiltonian, tensors, ladder.precision.dtype, self._watch
            )
            t = [tensors.layout(x.form).zeros(x.dtype).fill(x.blocks()) for x in t]
        return Jacobian(equations, t, level, self._kind.lacks)

    def _find_transitions(self) -> Iterator[None]:
        """An irrep is one step, as no checkpoint holds left vectors."""
        kind, ladder = self._kind, self._ladder
        jacobian = self._jacobian(ladder, kind.level, ladder.top)
        for irrep in self._lacking_transitions():
            space, states = (
                Space(ladder.equations, kind, irrep, kind.level),
                self._spectrum.found[irrep],
            )
            left = left_vectors(jacobian, space, states, self._history(space), kind.tolerance)
            found = [
                transition_densities(jacobian, space, ladder.left(), state.vector, vector)
                for state, vector in zip(states, left, strict=True)
            ]
            turns = self.job.hamiltonian.rotation
            self._transitions[irrep] = turns @ np.array(found) @ turns.swapaxes(1, 2)
            yield

    def _roots(self) -> Iterator[Root]:
        kind, ground = self._kind, self.job.hamiltonian.reference_energy + self._energy
        for irrep, state in self._spectrum.lowest():
            place = [x is state for x in self._spectrum.found[irrep]].index(True)
            is_known = (
                kind.has_transitions and irrep in self._transitions and not state.imaginary_part
            )
            yield Root(
                excitation_energy=state.energy,
                total_energy=ground + state.energy,
                irrep=kind.name(irrep),
                multiplicity=kind.multiplicity,
                singles_share=state.shares[0],
                leading_excitations=tuple((label, value) for label, value in state.leading),
                levels=dict(state.levels),
                imaginary_part=state.imaginary_part,
                transition_densities=self._transitions[irrep][place] if is_known else None,
            )

    def _sketches(self) -> Iterator[Sketch]:
        if self.job.wishes.follows:
            tensors = self._forecast.demand.tensors(team=self.job.team)
            for irrep, state in self._spectrum.lowest():
                yield sketch_of(state.vector, self._kind, irrep, tensors)

    def _notes_on(self, roots: tuple[Root, ...]) -> Iterator[str]:
        kind = self._kind
        if len(roots) < (wanted := sum(kind.per_irrep) if kind.per_irrep else kind.count(0)):
            yield f"Only {len(roots)} of the {wanted} states exist in these orbitals at this level."
        if partners := [kind.name(irrep) for irrep, _ in self._spectrum.left_out()]:
            yield (
                f"The roots end within a degenerate set. Ask for {len(partners)} more to have it "
                f"whole, in irrep {' and '.join(dict.fromkeys(partners))}."
            )
        if self._spectrum.was_crowded:
            yield "Not every candidate fitted the memory, so a state may be missing. Allow more."
        for number, root in enumerate(roots, start=1):
            if root.imaginary_part:
                yield (
                    f"Root {number} is one of a complex pair, with an imaginary part of "
                    f"{root.imaginary_part:+.2e} hartree. Its real part is given. Two states are "
                    "too close for this level to tell apart."
                )
        if not kind.is_odd and roots and roots[0].excitation_energy < -10 * kind.tolerance:
            yield "Root 1 lies below the reference's state, which is thus not the ground state."

    def _so_far(self) -> str:
        spectrum = self._spectrum
        level = spectrum.level - (not spectrum.is_complete)
        states = spectrum.found if spectrum.is_complete else spectrum.below
        energies = sorted(EV_PER_HARTREE * x.energy for own in states.values() for x in own)
        if not energies:
            return ""
        listed = ", ".join(f"{x:.3f}" for x in energies[: self._kind.count(0) or None])
        return f" At {Method(level).name} the lowest lie at {listed} eV."
