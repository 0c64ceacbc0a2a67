"""The route that sums every diagram: one iteration, or one tile of a correction, a step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...diagrams.amplitudes import Amplitudes
from ...equations import spin_free_triples
from ...equations.demand import CCSD_TOLERANCE, SHORTEST_DIIS, Demand
from ...equations.iteration import iterations_left
from ...equations.ladder import Ladder, Rung
from ...equations.perturbative import corrections_by_tile, n_tiles
from ...problem.job import Job
from ...problem.methods import method_name
from ...problem.semicanonical import turned, turns_to_semicanonical
from ...statistics.trace import Trace
from ...tensors.sparse import to_tensor
from ...tensors.tensors import Tensors
from ..protocol import Column, Conclusion, Need, Status, Watch
from ..saved import Part, Saved, saved_amplitudes, saved_array
from ..saved_ladder import part_of, restore_ladder
from .densities import Densities

_CONVERGED = (
    "Every diagram was evaluated exactly: the equations converged, and nothing was sampled."
)


class ExactRoute:
    """Every member of a team holds all the amplitudes, and does its share of each contraction."""

    columns: Sequence[Column] = (
        Column("Level", 6, "d"),
        Column("Energy", 15, ".10f"),
        Column("Error left", 11, ".1e"),
    )

    def __init__(self, job: Job) -> None:
        self.job, self.trace = job, Trace.empty(job.level)
        adjoint = job.options.density or job.needs_lambda
        self._demand = Demand(
            job, job.level - job.corrects, job.corrections, adjoint, job.perturbative
        )
        self._ladder = Ladder(job, self._demand)
        # The rows of the top rank that the correction has summed, in tiles.
        self._correction, self._tiles_done, self._tiles_left = 0.0, 0, int(job.corrects)
        self._plain = 0.0  # that sum without Λ
        self._spin_free = False  # whose tiles those are
        self._densities = Densities(job)
        self._error = math.nan

    def memory(self) -> Need:
        return Need(self._demand.memory(), self._demand.memory(SHORTEST_DIIS))

    def seconds(self) -> float:
        return math.inf if self._demand.is_hopeless else self._demand.seconds()

    def describe(self) -> list[tuple[str, str]]:
        precision = "single" if self._demand.dtype is np.float32 else "double"
        return [
            ("Diagrams", f"all summed exactly, in {precision} precision"),
            ("Stop at", f"an error of {self._demand.tolerance:g} left in the energy"),
        ]

    def prepare(self, watch: Watch) -> None:
        job = self.job
        if job.perturbative and (turns := turns_to_semicanonical(job.hamiltonian, job.team)):
            self.job = job.in_other_orbitals(turned(job.hamiltonian, turns))
            self._densities.turns = turns
        self._ladder.prepare(self.job, watch)
        self._steps = self._work()

    def step(self, watch: Watch) -> None:
        next(self._steps, None)
        self.trace.append(self._ladder.measurement(self._energy, self.job.level))

    def release(self) -> None:
        self._steps = iter(())

    def status(self) -> Status:
        left = self._ladder.steps_left() + self._tiles_left
        if self._densities.are_due:
            is_begun = self._ladder.multipliers is not None and not math.isnan(self._error)
            error = self._error if is_begun else 1
            left += iterations_left(error, self._demand.tolerance)
        rung = self._ladder.rung
        row = rung.level + bool(self._tiles_done), self._energy, self._error
        return Status(left, self._energy, 0.0, row=row, notes=tuple(rung.notes))

    def save(self) -> Part | None:
        turns = self._densities.turns
        return part_of(
            self._ladder,
            ("density", "semistochastic"),
            {
                "correction": [self._correction, self._tiles_done, self._tiles_left],
                "plain": self._plain,
                "spin_free": self._spin_free,
                "knows_orbitals": turns is not None,
            },
            {"density": self._densities.one_body, "turns": np.array(turns) if turns else None},
        )

    def restore(self, saved: Saved) -> None:
        if "rung" not in saved.header:
            return self._restore_first_format(saved)
        restore_ladder(self._ladder, saved)
        if "turns" in saved.header["arrays"]:
            self._densities.turns = list(saved_array(saved, "turns"))
        elif self.job.perturbative and not saved.header.get("knows_orbitals"):
            self._densities.turns = None
        # A tighter target changes the amplitudes, and with them all that follows.
        if self._ladder.is_solved:
            self._correction, self._tiles_done, self._tiles_left = saved.header["correction"]
            self._plain = saved.header.get("plain", self._correction)
            self._spin_free = saved.header.get("spin_free", False)
            if "density" in saved.header["arrays"]:
                self._densities.one_body = saved_array(saved, "density")

    def conclude(self) -> Conclusion:
        job, rung, converged = self.job, self._ladder.rung, not self.status().steps_left
        has_energy = self._ladder.is_solved and not self._tiles_left
        note = _CONVERGED if job.level else "There is nothing to correlate."
        if not converged:
            lacks = "there is no density" if has_energy else "this energy has no error bar"
            note = f"Not converged: max_time ran out at level {rung.level}, so {lacks}."
        levels = self._ladder.levels_below(has_energy)
        if job.needs_lambda and has_energy:
            levels[method_name(job.level, perturbative=True)] = rung.energy + self._plain
        return Conclusion(
            correlation_energy=self._energy,
            standard_error=0.0 if has_energy else math.nan,
            converged=converged,
            steps_discarded=max(len(self.trace) - 1, 0),
            states_by_rank=self._ladder.sizes(job.level),
            notes=(*rung.notes, note),
            cluster=self._ladder.cluster(),
            levels=levels,
            ccsd=self._ladder.ccsd,
            density=self._densities.one_body if job.options.density else None,
            pair_density=self._densities.pairs,
            pair_part=self._densities.pair_part,
            vectors=self._ladder.vectors() if job.wishes.gradient else None,
        )

    @property
    def _energy(self) -> float:
        return self._ladder.rung.energy + self._correction

    def _work(self) -> Iterator[None]:
        """Each step but the last ends in a yield."""
        ladder = self._ladder
        if not ladder.is_solved:
            for _ in ladder.climb():
                self._error = ladder.latest_error
                yield
            self._error = ladder.latest_error
            yield
        if self.job.corrects and self._densities.are_due:
            yield from self._correct_with_derivatives()
        elif self._tiles_left:
            yield from self._correct()
        if self._densities.are_due:
            yield from self._find_density()

    def _correct(self) -> Iterator[None]:
        equations, self._error = self._ladder.equations, math.nan
        count, variant = n_tiles(equations, self.job.level), self.job.options.correction_variant
        if self._spin_free != spin_free_triples.applies(equations.hamiltonian, self.job.level):
            self._correction = self._plain = 0.0
            self._tiles_done, self._spin_free = 0, not self._spin_free
        t, left = self._ladder.by_rank(), self._ladder.left() if self.job.needs_lambda else None
        for shares in corrections_by_tile(equations, t, variant, self._tiles_done, left):
            self._plain += float(shares[0])
            self._correction += float(shares[-1])
            self._tiles_done += 1
            self._tiles_left = count - self._tiles_done
            yield
        self._tiles_left = 0

    def _correct_with_derivatives(self) -> Iterator[None]:
        """No checkpoint holds those, so they take every tile. A finished energy stands."""
        derivatives, self._error = self._densities.of_correction(self.job, self._ladder), math.nan
        is_due, total = bool(self._tiles_left), 0.0
        for done, share in enumerate(derivatives.by_tile(), start=1):
            total += share
            if is_due:
                self._correction = self._plain = total
                self._tiles_done, self._tiles_left = done, derivatives.n_tiles - done
                self._spin_free = derivatives.is_spin_free
            yield
        self._tiles_left = 0

    def _find_density(self) -> Iterator[None]:
        for _ in self._densities.find(self.job, self._ladder, self._energy):
            self._error = self._ladder.latest_error
            yield
        self._error = self._ladder.latest_error

    def _restore_first_format(self, saved: Saved) -> None:
        """It holds only converged CCSD or CCS, as sparse amplitudes."""
        job, tensors = self.job, Tensors(self.job.hamiltonian, self._demand.costs)
        by_rank = [
            to_tensor(tensors, rank, Amplitudes.joined(list(pieces)))
            for rank in range(1, job.level + 1)
            for pieces in [saved_amplitudes(saved, "amplitudes", rank, tensors.lines)]
        ]
        self._ladder.amplitudes = np.concatenate(by_rank)
        energy = float(self.trace.rows["energy"][-1])
        self._ladder.rung = Rung(job.level, energy, CCSD_TOLERANCE, CCSD_TOLERANCE)
