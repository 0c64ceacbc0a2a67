"""The hybrid route's series, summed with the top rank stored: the oracle for its estimators."""

import numpy as np

from diagccmc_core.equations.adjoint import Adjoint
from diagccmc_core.equations.equations import Equations
from diagccmc_core.equations.roots import RootSearch
from diagccmc_core.equations.sweep import Sweep
from diagccmc_core.machine.scratch import History
from diagccmc_core.problem.method import Method
from diagccmc_core.tensors.costs import Costs
from diagccmc_core.tensors.plan import feeding_plan
from diagccmc_core.tensors.tensor import Tensor
from diagccmc_core.tensors.tensors import Tensors


class DenseSeries:
    def __init__(self, hamiltonian, rank, dtype=np.float64):
        tensors = Tensors(hamiltonian, Costs.of(hamiltonian, rank), table_entries=1 << 24)
        self.equations, self.rank = Equations(hamiltonian, tensors, dtype), rank
        self.layout = tensors.of_rank(rank)
        slabs = self.layout.slabs()
        self.gaps = np.concatenate([self.equations.denominators(rank, each) for each in slabs])

    def solve_lower_ranks(self, tolerance=1e-7):
        """The energy, the amplitudes and Λ of the level below."""
        equations, level, sweep = self.equations, self.rank - 1, Sweep(self.equations)
        root = RootSearch(
            sweep, level, np.zeros(equations.size(level), equations.dtype), tolerance, History(8)
        )
        list(root.search())
        t, left = root.amplitudes, root.amplitudes.copy()
        errors = Adjoint(sweep, equations.by_rank(t, level)).solve(left, History(8), root.energy)
        next(error for error in errors if error < tolerance)
        return root.energy, t, left

    def true_lower_ranks(self, t, tolerance=1e-7):
        """As they are once the top rank is solved with them."""
        start = np.zeros(self.equations.size(self.rank), t.dtype)
        start[: len(t)] = t
        root = RootSearch(Sweep(self.equations), self.rank, start, tolerance, History(8))
        list(root.search())
        return root.amplitudes[: len(t)]

    def residual(self, t, top):
        out = np.empty_like(self.gaps)
        amplitudes = [*self.equations.by_rank(t, self.rank - 1), Tensor(self.layout, top)]
        self.equations.residual(amplitudes, self.rank, Tensor(self.layout, out))
        return out

    def source(self, t, top):
        """What these amplitudes of the top rank add to the lower ranks' residuals."""
        equations, out = self.equations, np.empty_like(t)
        amplitudes = [*equations.by_rank(t, self.rank - 1), Tensor(self.layout, top)]
        for rank, each in enumerate(equations.by_rank(out, self.rank - 1)[1:], start=1):
            plan = feeding_plan(equations.tensors.costs, Method(self.rank), rank)
            equations.value(plan, amplitudes, out=each)
        return out

    def source_of_left(self, t, left):
        """The derivative of the uncoupled term by the amplitudes."""
        equations, out, rank = self.equations, np.zeros_like(t), self.rank
        by = dict(list(enumerate(equations.by_rank(out, rank - 1)))[1:])
        amplitudes = [
            *equations.by_rank(t, rank - 1),
            Tensor(self.layout, self.amplitudes(t, 1)[0]),
        ]
        partner = self.layout.zeros(t.dtype)
        for fed, each in enumerate(equations.by_rank(left, rank - 1)[1:], start=1):
            plan = feeding_plan(equations.tensors.costs, Method(rank), fed)
            equations.pull_back(plan, each, amplitudes, {}, by | {rank: partner})
        partner.values[:] /= -self.gaps
        amplitudes[-1] = self.layout.zeros(t.dtype)
        equations.pull_back(equations.plan(rank, rank), partner, amplitudes, {}, by)
        equations.symmetrize(out, rank - 1)
        return out

    def dot(self, a, b):
        pairs = zip(*(self.equations.by_rank(x, self.rank - 1)[1:] for x in (a, b)), strict=True)
        return sum(left.dot(right) for left, right in pairs)

    def amplitudes(self, t, count):
        """The parts of the top rank with 0, 1, ... couplings. Its equations are linear in it."""
        bare = self.residual(t, np.zeros_like(self.gaps))
        parts = [-bare / self.gaps]
        while len(parts) < count:
            parts.append(parts[-1] - (self.residual(t, parts[-1]) - bare) / self.gaps)
        return parts

    def terms(self, t, left, count):
        return [self.dot(left, self.source(t, part)) for part in self.amplitudes(t, count)]

    def lagrangian(self, t, left):
        """E + Λ·ω of the level below."""
        equations, out = self.equations, np.empty_like(t)
        amplitudes, residuals = (equations.by_rank(x, self.rank - 1) for x in (t, out))
        for rank in range(1, self.rank):
            equations.residual(amplitudes, rank, residuals[rank])
        return equations.energy(amplitudes) + self.dot(left, out)
