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
from .division import Division
from .share import divided, n_windows, window_of
from .singlets import recipe
from .tensor import NEUTRAL, Charge, Layout, Strip, Tensor, division_of

HOLES, PARTICLES = range(2)


class Summand(NamedTuple):
    contraction: Contraction
    tensors: tuple[Tensor, ...]  # result, operand and amplitudes
    factor: float = 1.0
    is_square: bool = False  # it is T V T: see Node.is_square

    def with_factor(self, old: Tensor, new: Tensor) -> Summand:
        """If it has the old tensor twice, only the last."""
        place = max(k for k, each in enumerate(self.tensors) if each is old)
        return self._replace(tensors=(*self.tensors[:place], new, *self.tensors[place + 1 :]))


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
        divided_rank: int = 0,
    ) -> None:
        """Each member of the team has only a share of T, Λ and R at `divided_rank`."""
        self._divided_rank = divided_rank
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
            whole = Layout(form, *sides, self.kernel, self.spin_flip, charge)
            is_divided = not any(form.internal) and 0 < self._divided_rank == max(form.external)
            self._layouts[key] = divided(whole, self.team) if is_divided else whole
        return self._layouts[key]

    def of_rank(self, rank: int) -> Layout:
        return self.layout(Form.of_rank(rank))

    def division(self, level: int) -> Division:
        """Of a vector that holds the ranks from 1 on."""
        return division_of([self.of_rank(rank) for rank in range(1, level + 1)])

    def contract(
        self,
        contraction: Contraction,
        tensors: tuple[Tensor, Tensor, Tensor],
        factor: float = 1.0,
        into: int = RESULT,
        alone: bool = False,
    ) -> None:
        """Add to one of (result, operand, amplitudes) the product of the other two.

        Each may hold only some of its rows. Unless `alone`, each member of a team adds only
        its own part, for `add_up` to sum.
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
        out = summands[0].tensors[into]
        if independent:
            self._singlets_of(out.layout)
        if out.layout.table:  # each member makes its own rows, from everyone's
            self._add_with_shares(summands, into, independent)
            return
        plain = [x for x in summands if not _shares(x, into)]
        self._add(plain, into, independent, Team() if alone else self.team)
        if of_shares := [x for x in summands if _shares(x, into)]:
            if alone and not self.team.leads:  # all have the same so far, which must count once
                self.assign(out, None)
            self._add_with_shares(of_shares, into, independent)
            if alone:
                self.team.add_up(out.values)

    def add_up(self, tensor: Tensor) -> None:
        """The members' parts of its products. A share has had all of them."""
        if not tensor.layout.table:
            self.team.add_up(tensor.values)

    def assign(
        self, out: Tensor, source: Tensor | None, factor: float = 1.0, adds: bool = False
    ) -> None:
        """On all threads. Without a source, `out` becomes 0."""
        self.kernel.assign(out.values, source and source.values, factor, adds, self.threads)

    def complete(self, tensor: Tensor) -> None:
        """Makes the derived rows of a spin-free tensor from the independent ones."""
        self._singlets_of(tensor.layout).complete(*_held(tensor), self.threads)

    def release_workspace(self) -> None:
        self._workspaces: dict[np.dtype, Any] = {}
        self._tables = self.kernel.TableStore(self._table_entries)

    def _add_with_shares(self, summands: Sequence[Summand], into: int, independent: bool) -> None:
        """A product is linear in the rows that it reads, so it is a sum over windows of them."""
        read = [self._read_by_windows(each, into) for each in summands]
        for number in range(n_windows(self.team.size) if any(read) else 1):
            windows = {x: window_of(x, number) for x in dict.fromkeys(read) if x}
            due = [
                each.with_factor(tensor, windows[tensor]) if tensor else each
                for each, tensor in zip(summands, read, strict=True)
                if tensor or not number
            ]
            self._add(due, into, independent, Team())
            del windows, due  # before the next arrive

    def _read_by_windows(self, summand: Summand, into: int) -> Tensor | None:
        """A factor, if two shares meet and the operand has holes by which their rows differ."""
        form, shares = summand.tensors[OPERAND].form, _shares(summand, into)
        if sum(bool(x.layout.table) for x in summand.tensors) < 2 or not any(x.holes for x in form):
            return None
        right = self.costs.roles(form, summand.contraction, into).right
        return summand.tensors[right if right in shares else shares[0]]

    def _add(self, summands: Sequence[Summand], into: int, independent: bool, team: Team) -> None:
        """The team shares the kernel's tasks."""
        if not summands:
            return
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
        self._products[key].add(
            self._workspace(out.dtype, team), *_held(out), not independent, factors
        )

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
        if dtype not in self._workspaces:
            is_single = dtype == np.float32
            kind = self.kernel.SingleWorkspace if is_single else self.kernel.DoubleWorkspace
            self._workspaces[dtype] = kind(self.threads, self._tables)
        space = self._workspaces[dtype]
        space.member, space.members = team.index, team.size
        return space


def _shares(summand: Summand, into: int) -> list[int]:
    """Those of its two factors of which a member has only a share."""
    return [k for k, each in enumerate(summand.tensors) if each.layout.table and k != into]


def _held(tensor: Tensor) -> tuple[np.ndarray, Any]:
    return tensor.values, tensor.table or (tensor.rows or tensor.layout).table
