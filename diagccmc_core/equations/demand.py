"""The precision, memory and time of an exact solution, known before anything is made."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..derivatives.pair_density import pairs_for
from ..integrals.packed import Pairs
from ..integrals.rotation import workspace_bytes
from ..integrals.sparse import Sparse
from ..problem.fock import is_semicanonical
from ..problem.job import Job, Loan
from ..problem.sizes import n_irreps
from ..team import Team
from ..tensors.costs import Costs
from ..tensors.plan import VVVV, Node, adjoint_plan, residual_plan
from ..tensors.tensors import Tensors
from ..terms.contractions import Contraction, Form
from ..terms.vertices import VERTICES
from . import spin_free_triples
from .diis import history_bytes
from .iteration import iterations_left
from .perturbative import lowest_order_plan, tile_size

# Single precision leaves an error of about 2e-7 times the correlation energy.
SINGLE_PRECISION_FROM = 1e-7
CCSD_TOLERANCE = 1e-9  # it costs little
# A density is first order in the residual, and gains nothing from cancelling errors.
DENSITY_TOLERANCE = 0.3
# A correction errs by under a third of Λ's error. Beside an error bar, this share of the target
# is thus enough for Λ.
LAMBDA_SHARE = 0.1
# In multiply-adds a second, in single precision. Only ratios between routes matter.
SPEED = 2e10
# What is left of an iteration's work, as products share their scatters, and for a closed shell.
SHARED_SCATTERS, SPIN_ADAPTED = 0.6, 0.33
MOST_TABLE_ENTRIES = 1 << 26  # 256 MB. A table beyond that serves enough rows to be made anew
MOST_STRIP_BYTES = 1 << 29
BUFFER_GROWTH, LARGEST_PASS, LARGEST_TILE = 1.5, 1 << 24, 1 << 21  # as in the kernel
SHORTEST_DIIS = 3  # with fewer vectors, it is little better than no extrapolation


class _Integrals(NamedTuple):
    """In bytes."""

    held: float
    while_rotating: float


class Demand:
    """For the levels up to `level`. With `corrections` of these ranks, and Λ if `adjoint`."""

    def __init__(
        self,
        job: Job,
        level: int,
        corrections: tuple[int, ...] = (),
        adjoint: bool = False,
        turned: bool = False,
        drawn: int = 0,
    ) -> None:
        """If `turned`, the orbitals are made semicanonical first. A higher rank may be `drawn`."""
        self._turned, self._drawn = turned, drawn
        self.least_later: Callable[[], float] = float  # the bytes of what follows the solution
        self._job, self.level, self.corrections, self._adjoint = job, level, corrections, adjoint
        self.costs = Costs.of(job.hamiltonian, max(level + 1, job.level))
        self.tolerance = job.options.target_error / 100
        if job.options.density:
            self.tolerance *= DENSITY_TOLERANCE
        if level <= 2 and ((job.method.perturbative and not job.is_nested) or job.level <= 2):
            self.tolerance = min(self.tolerance, CCSD_TOLERANCE)
        if job.options.route == "exact" or job.level <= 2:
            self.tolerance = min(
                self.tolerance, job.wishes.tolerance / (10 if job.method.eom else 1)
            )
        # The energy itself is not known to more digits.
        self.tolerance = max(self.tolerance, 1e-13)
        rounding = SINGLE_PRECISION_FROM * max(sum(job.hamiltonian.n_occupied) / 12, 1)
        if job.options.route == "hybrid" and level > 2 and rounding < job.options.target_error / 20:
            self.tolerance = max(self.tolerance, rounding)  # beside an error bar, that is enough
        # A correction's density is divided by small differences of orbital energies.
        self._undoes = job.corrects and job.options.density
        is_single = self.tolerance >= rounding and not self._undoes
        self.dtype: type = np.float32 if is_single else np.float64
        self.size = sum(self.costs.size(Form.of_rank(rank)) for rank in range(1, level + 1))

    @property
    def lambda_tolerance(self) -> float:
        beside_noise = LAMBDA_SHARE * self._job.options.target_error * bool(self._drawn)
        return max(self.tolerance, beside_noise)

    def take_double_precision(self) -> bool:
        """If it is not in use yet, and fits the memory."""
        if self.dtype is np.float64:
            return False
        for dtype in np.float64, np.float32:
            self.use(dtype)
            if self.fits and self.least_later() <= self._room:
                break
        return self.dtype is np.float64

    def use(self, dtype: type) -> None:
        self.dtype = dtype
        for name in "diis_length", "resident", "workspace", "is_hopeless":
            vars(self).pop(name, None)

    @property
    def fits(self) -> bool:
        return self.memory(SHORTEST_DIIS) <= self._room

    @property
    def _room(self) -> float:
        return (self._job.options.memory or math.inf) - self._job.wishes.bytes_held

    @property
    def _real(self) -> int:
        return np.dtype(self.dtype).itemsize

    @cached_property
    def diis_length(self) -> int:
        """A long history helps only in hard cases, which are affordable only if they are small."""
        length = 12 if self.size < 1e5 else 7 if self.size < 1e6 else 5
        while length > SHORTEST_DIIS and self.memory(length) > self._room:
            length -= 1
        return length

    @cached_property
    def table_entries(self) -> int:
        """The room for the kernel's tables of columns."""
        largest = max(self.size, *(self.costs.size(Form.of_vertex(each)) for each in VERTICES))
        return int(
            min(24 * largest, MOST_TABLE_ENTRIES, (self._job.options.memory or math.inf) / 32)
        )

    def tensors(self, threads: int = 1, team: Team | None = None) -> Tensors:
        """In the build of the kernel that can number all their rows."""
        wide = self.costs.is_wide(self._forms)
        room = self.table_entries, wide, bool(self._vvvv_strips)
        return Tensors(self._job.hamiltonian, self.costs, threads, team, *room)

    @property
    def _vvvv_strips(self) -> float:
        """In bytes: the ladder's own copy of its integrals, which is kept only if it is small."""
        size = self.costs.size(Form.of_vertex(VVVV)) * (self.level > 1)
        n_bytes = self._real * size * (1 / 6 if self._job.hamiltonian.restricted else 2 / 3)
        room = min(MOST_STRIP_BYTES, (self._job.options.memory or math.inf) / 32)
        return n_bytes if n_bytes < room else 0.0

    def _correcting(self, rank: int) -> float:
        """In bytes."""
        job, lefts = self._job, self._n_lefts(rank)
        if spin_free_triples.applies(job.hamiltonian, rank):
            return lefts * spin_free_triples.n_bytes(job.hamiltonian, job.options.threads)
        # Λ, what the tile feeds, and what stands for Λ in each formula.
        copies = lefts + (2 if job.options.correction_variant != "original" else rank > 4)
        return self._real * (
            (1 + self._undoes)
            * min(tile_size(self.costs, rank), self.costs.size(Form.of_rank(rank)))
            + self._intermediates(lowest_order_plan(self.costs, rank)[0])
            + self.size * copies
        )

    @property
    def _differentiating(self) -> float:
        """In bytes: the derivatives by the vertices, by the integrals, and by a correction's T."""
        job, size = self._job, 0.0
        if not (job.needs_pairs or self._undoes):
            return size
        pairs = pairs_for(job.hamiltonian, job.options.pair_density, job.corrects)
        size += 8.0 * pairs.n_integrals * (1 + self._undoes) + self._real * self._vertices
        size += 24.0 * job.hamiltonian.n_orbitals**4 * job.options.pair_density
        return size + self._undoes * (self._correcting(job.level) + 2 * self._real * self.size)

    def _n_lefts(self, rank: int) -> int:
        return 1 + (self._job.needs_lambda and rank == self._job.level)

    def memory(self, diis_length: int | None = None) -> float:
        """In bytes, at the peak."""
        if not self.level:
            return self._job.hamiltonian.two_body.nbytes
        history = history_bytes(self.size, self.dtype, diis_length or self.diis_length)
        if self.is_hopeless:
            return self._least + history
        solving = self.size + max(plan.scratch(self.costs) for plan in self._plans)
        if self._adjoint:
            solving += self.size + sum(map(self._intermediates, self._adjoint_plans))
        working = max([history + self._real * solving, *map(self._correcting, self.corrections)])
        working += self._differentiating
        return max(self.resident + self.workspace + working, self._integrals.while_rotating)

    @cached_property
    def is_hopeless(self) -> bool:
        """Far beyond the memory, no plan is worth making."""
        return self._least > 10 * (self._job.options.memory or math.inf)

    @cached_property
    def resident(self) -> float:
        """Integrals, vertices, strings and amplitudes: what stays when a solution is done."""
        return self._least + self._real * self._vertices + self._vvvv_strips

    @property
    def _vertices(self) -> float:
        used = {node.vertex for node in self._nodes} | set(VERTICES if self._is_coupled else ())
        return sum(self.costs.size(Form.of_vertex(each)) for each in used if each)

    @property
    def _least(self) -> float:
        """All of that which needs no plan."""
        strings, longest = 0, max(self.level, 2, *self.corrections)
        id_bytes = 8 if self.costs.is_wide([Form.of_rank(longest)]) else 4
        for n in self.costs.n_lines:
            for length in range(longest + 1):
                merges = sum(comb(n, k) * comb(n, length - k) for k in range(length // 2 + 1))
                strings += comb(n, length) * (2 * length + 6 + 2 * id_bytes) + id_bytes * merges
        return self._integrals.held + strings + self._real * self.size

    @cached_property
    def _integrals(self) -> _Integrals:
        hamiltonian = self._job.hamiltonian
        given, shared = hamiltonian.two_body.nbytes, hamiltonian.two_body.restricted
        packed = 8.0 * Pairs(hamiltonian.irreps[: 2 - shared]).n_integrals
        held = given + packed * isinstance(hamiltonian.two_body, Sparse)
        if not self._turned or is_semicanonical(hamiltonian):
            return _Integrals(held, held)
        pairs = Pairs(hamiltonian.irreps[: 2 - hamiltonian.closed_shell])
        kept = 0 if isinstance(self._job.given, Loan) else given
        return _Integrals(
            kept + 8 * pairs.n_integrals, held + 8 * pairs.n_integrals + workspace_bytes(pairs)
        )

    @property
    def _is_coupled(self) -> bool:
        """Whether a drawn rank's series is summed, which takes every vertex."""
        return bool(self._drawn) and self._job.has_series

    @cached_property
    def _nodes(self) -> list[Node]:
        """Of every tensor that is made."""
        roots = self._plans + self._adjoint_plans
        for rank in filter(None, (*self.corrections, self._drawn)):
            plan, fed = lowest_order_plan(self.costs, rank)
            roots += [each.node for each in fed]
            roots += plan.children.values()
        return [*roots, *(node for root in roots for _, node in root.edges())]

    @property
    def _forms(self) -> list[Form]:
        forms = [node.form for node in self._nodes] + [Form.of_rank(r) for r in self.corrections]
        return forms + [Form.of_vertex(each) for each in VERTICES if self._is_coupled]

    def seconds(self) -> float:
        work = (
            self.iteration_work
            * (SPIN_ADAPTED if self._job.hamiltonian.closed_shell else SHARED_SCATTERS)
            * iterations_left(1e-2, self.tolerance)
            * (3 if self._adjoint else 1)
        )
        for rank in self.corrections:
            if spin_free_triples.applies(hamiltonian := self._job.hamiltonian, rank):
                triples = math.comb(hamiltonian.n_occupied[0] + 2, 3)
                work += (
                    self._n_lefts(rank) * triples * spin_free_triples.work_of_a_triple(hamiltonian)
                )
            else:
                plan = lowest_order_plan(self.costs, rank)[0]
                work += 2 * plan.work(self.costs)
        return work * self._real / 4 / SPEED

    @cached_property
    def iteration_work(self) -> float:
        return sum(plan.work(self.costs) for plan in self._plans)

    @cached_property
    def _plans(self) -> list[Node]:
        return [residual_plan(self.costs, self.level, rank) for rank in range(self.level + 1)]

    @cached_property
    def _adjoint_plans(self) -> list[Node]:
        ranks = range(self.level + 1) if self._adjoint else ()
        return [adjoint_plan(self.costs, self.level, rank) for rank in ranks]

    @cached_property
    def workspace(self) -> float:
        """The kernel's buffers grow to what the largest product needs, within its limits."""
        edges = [edge for plan in self._plans for edge in plan.edges()]
        if not edges:
            return 0.0
        sizes = np.array([self.costs.unfolded(node.form, each) for each, node in edges])
        # Two large products may share a pass. For Λ, the result is a left matrix as well.
        left = min(
            sizes.max() if self._adjoint else 1.6 * sizes[:, :2].min(axis=1).max(), LARGEST_PASS
        )
        if self.level > 2:  # no pass cuts the ladder's largest sector
            vvvv = self.costs.size(Form.of_vertex(VVVV)) / n_irreps(self._job.hamiltonian)
            left = max(left, vvvv * (1 / 3 if self._job.hamiltonian.closed_shell else 2 / 3))
        tiles = 2 * min(sizes.max() / 8 / n_irreps(self._job.hamiltonian), LARGEST_TILE)
        tables = 4 * min(self.table_entries, self._tables_wanted(edges) * (1 + self._adjoint / 3))
        threads = self._job.options.threads
        workshops = 2 * threads if threads > 1 else 1
        return tables + BUFFER_GROWTH * self._real * (left + workshops * tiles)

    def _tables_wanted(self, edges: list[tuple[Contraction, Node]]) -> float:
        """An entry for each way to split the particles of a column, if an element has it."""
        served: Counter[tuple[int, ...]] = Counter()
        for each, node in edges:
            kept = node.form.external.particles, node.form.after(each).internal.particles
            inner, added = each.lines.particles, each.open.particles
            splits = (*kept, inner), (inner, added, 0), (*kept, added)
            for role, size in enumerate(self.costs.unfolded(node.form, each)):
                served[(role, *splits[role])] += int(size)
        n, share = self.costs.n_lines.particles, 0.5 if self._job.hamiltonian.closed_shell else 1
        return sum(
            min(share * prod(comb(n, length) for length in lengths), size)
            for (_, *lengths), size in served.items()
        )

    def _intermediates(self, plan: Node) -> float:
        return sum(self.costs.size(node.form) for _, node in plan.edges() if node.children)
