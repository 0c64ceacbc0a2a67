"""The tensors of one problem: their layouts, and their one contraction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import kernel
from ..diagrams.lines import Lines
from ..problem.hamiltonian import Hamiltonian
from ..team import Team
from ..terms.contractions import Contraction, Form
from ..terms.vertices import Shape
from .costs import AMPLITUDES, OPERAND, RESULT, Costs
from .singlets import recipe
from .tensor import NEUTRAL, Charge, Layout, Strip, Tensor

HOLES, PARTICLES = range(2)


class Summand(NamedTuple):
    contraction: Contraction
    tensors: tuple[Tensor, Tensor, Tensor]  # result, operand and amplitudes
    factor: float = 1.0
    is_square: bool = False  # it is T V T: see Node.is_square


class _Step(NamedTuple):
    """All that the kernel's plan for a summand depends on."""

    contraction: Contraction
    layouts: tuple[Layout, ...]
    strip: Strip | None  # of the operand
    is_square: bool


class Tensors:
    """It owns the kernel's objects, which borrow from each other."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        costs: Costs,
        threads: int = 1,
        team: Team | None = None,
        table_entries: int = 0,
        wide: bool = False,
        keeps_vvvv: bool = False,
        keeps_ovvv: bool = False,
    ) -> None:
        self._table_entries, self.keeps_vvvv, self.keeps_ovvv = (
            table_entries,
            keeps_vvvv,
            keeps_ovvv,
        )
        self.lines = lines = Lines(hamiltonian)
        self.costs, self.threads, self.team = costs, threads, team or Team()
        self.spin_flip, self.kernel = hamiltonian.closed_shell, kernel.dense(wide)
        charges = 8 * (1 - 2 * lines.spins) + lines.symmetries // 2
        self.strings = [
            self.kernel.StringTables(each.tolist(), self.spin_flip, threads)
            for each in np.split(charges, [lines.n_holes])
        ]
        self._sides: dict[tuple[int, int, int], Any] = {}
        self._layouts: dict[tuple[Form, Charge], Layout] = {}
        self._products: dict[tuple[tuple[_Step, ...], int], Any] = {}
        self._singlets: dict[Layout, Any] = {}
        self.release_workspace()

    def layout(self, form: Form, charge: Charge = NEUTRAL) -> Layout:
        if (key := (form, charge)) not in self._layouts:
            sides = self._sides_of(form)
            self._layouts[key] = Layout(form, *sides, self.kernel, self.spin_flip, charge)
        return self._layouts[key]

    def of_rank(self, rank: int) -> Layout:
        return self.layout(Form.of_rank(rank))

    def contract(
        self,
        contraction: Contraction,
        tensors: tuple[Tensor, Tensor, Tensor],
        factor: float = 1.0,
        into: int = RESULT,
        alone: bool = False,
    ) -> None:
        """Add to one of (result, operand, amplitudes) the product of the other two.

        Each may hold only some of its rows. Each member of a team adds only its own share,
        unless `alone`.
        """
        self.contract_all([Summand(contraction, tensors, factor)], into, alone)

    def contract_all(
        self,
        summands: Sequence[Summand],
        into: int = RESULT,
        alone: bool = False,
        independent: bool = False,
    ) -> None:
        """Into one tensor, and with one `split`. If `independent`, it is left to `complete`."""
        steps = tuple(
            _Step(x, (a.layout, b.layout, c.layout), b.strip, is_square)
            for x, (a, b, c), _, is_square in summands
        )
        if (key := (steps, into)) not in self._products:
            blockings = [self._blocking(step, into) for step in steps]
            self._products[key] = self.kernel.Products(blockings)
        factors, out = [], summands[0].tensors[into]
        for contraction, tensors, factor, _ in summands:
            form = tensors[OPERAND].form
            left, right, *_ = self.costs.roles(form, contraction, into)
            sign = float(form.sign(contraction))
            given = (_held(tensors[each]) for each in (left, right))
            factors.append((*given, sign * factor))
        if independent:
            self._singlets_of(out.layout)
        space = self._workspace(out.dtype, Team() if alone else self.team)
        self._products[key].add(space, *_held(out), not independent, factors)

    def assign(
        self, out: Tensor, source: Tensor | None, factor: float = 1.0, adds: bool = False
    ) -> None:
        """On all threads. Without a source, `out` becomes 0."""
        self.kernel.assign(out.values, source and source.values, factor, adds, self.threads)

    def complete(self, tensor: Tensor) -> None:
        """Makes the derived rows of a spin-free tensor from the independent ones."""
        self._singlets_of(tensor.layout).complete(tensor.values, self.threads)

    def release_workspace(self) -> None:
        self._workspaces: dict[tuple[np.dtype, int], Any] = {}
        self._tables = self.kernel.TableStore(self._table_entries)

    def _side(self, kind: int, external: int, internal: int = 0) -> Any:
        if (key := (kind, external, internal)) not in self._sides:
            self._sides[key] = self.kernel.Side(self.strings[kind], external, internal)
        return self._sides[key]

    def _sides_of(self, form: Form) -> tuple[Any, Any]:
        holes, particles = zip(*form, strict=True)
        return self._side(HOLES, *holes), self._side(PARTICLES, *particles)

    def _unfoldings(self, step: _Step) -> tuple[Any, Any, Any]:
        """The result as [M, N], the operand as [M, K] and the amplitudes as [K, N]."""
        contraction, (result, operand, amplitudes), *_ = step
        m = self.kernel.Index(*self._sides_of(Form(operand.form.external, result.form.internal)), 1)
        k, n = self._index(contraction.lines, 1), self._index(contraction.open, -1)
        return (
            self.kernel.Unfolding(result.compiled, m, n, False),
            self.kernel.Unfolding(operand.compiled, m, k, True),
            self.kernel.Unfolding(amplitudes.compiled, k, n, False),
        )

    def _index(self, shape: Shape, direction: int) -> Any:
        sides = self._side(HOLES, shape.holes), self._side(PARTICLES, shape.particles)
        return self.kernel.Index(*sides, direction)

    def _blocking(self, step: _Step, into: int) -> Any:
        contraction, (_, operand, _), strip, is_square = step
        mn, mk, kn = self._unfoldings(step)
        mk = mk.in_strip(strip.compiled(self.kernel)) if strip else mk
        out, left, right = {
            RESULT: (mn, mk, kn),
            OPERAND: (mk, mn, kn.transposed()),
            AMPLITUDES: (kn, mk.transposed(), mn),
        }[into]
        if self.costs.roles(operand.form, contraction, into).is_transposed:
            out, left, right = out.transposed(), right.transposed(), left.transposed()
        return self.kernel.Blocking(out, left, right, is_square)

    def _singlets_of(self, layout: Layout) -> Any:
        if layout not in self._singlets:
            self._singlets[layout] = self.kernel.Singlets(layout.compiled, recipe)
        return self._singlets[layout]

    def _workspace(self, dtype: np.dtype, team: Team) -> Any:
        if (key := (dtype, team.size)) not in self._workspaces:
            is_single = dtype == np.float32
            kind = self.kernel.SingleWorkspace if is_single else self.kernel.DoubleWorkspace
            self._workspaces[key] = kind(self.threads, team.index, team.size, self._tables)
        return self._workspaces[key]


def _held(tensor: Tensor) -> tuple[np.ndarray, Any]:
    return tensor.values, tensor.rows and tensor.rows.table
