"""CC(n-1)(n) by brute force, with matrices over all determinants and nested commutators.

It knows no diagram, and rotates no orbital: it inverts the Fock operator within each rank.
"""

from functools import cache

import numpy as np
from scipy import linalg, optimize, sparse

from diagccmc_core import make_hamiltonian
from oracle import Oracle


class PerturbativeOracle(Oracle):
    """Vectors of amplitudes are indexed like `keys`, and are those of `Oracle.residual`."""

    def __init__(self, hamiltonian):
        super().__init__(hamiltonian)
        identity = np.eye(len(self.keys))
        fock = self._fock_operator()
        self.two_body = self.matrix - fock
        self.two_body -= self.two_body[0, 0] * identity
        self.zeroth_order = (fock - fock[0, 0] * identity) * (self.ranks == self.ranks[:, None])
        self.fock_coupling = fock * (self.ranks != self.ranks[:, None])
        elements = [
            (np.full(each.nnz, k), np.flatnonzero(np.diff(each.indptr)), each.indices, each.data)
            for k, each in enumerate(self.excitors)
        ]
        self._elements = [np.concatenate(column) for column in zip(*elements, strict=True)]

    def cluster(self, t):
        """The matrix of T, made quickly enough to iterate with."""
        owners, rows, columns, signs = self._elements
        return sparse.csr_array((t[owners] * signs, (rows, columns)), (len(t),) * 2)

    def residual(self, t):
        cluster, reference = self.cluster(t), 1.0 * (self.ranks == 0)
        state = self._exponential(-cluster, self.matrix @ self._exponential(cluster, reference))
        return self.phases * (state - self.matrix[0, 0] * reference)

    def solve(self, level):
        """The amplitudes of CC(level)."""
        free = (self.ranks > 0) & (self.ranks <= level)

        def spread(values):
            t = np.zeros(len(free))
            t[free] = values
            return t

        def step(values):
            state = self.phases * self.residual(spread(values))
            return (self.phases * sum(self._resolvent(state, r) for r in range(1, level + 1)))[free]

        start = np.zeros(free.sum())
        settings = {"alpha": 1, "M": 8, "f_tol": 1e-12, "maxiter": 300, "line_search": None}
        return spread(optimize.anderson(step, start, **settings))

    def energies(self, rank, variant):
        """The correlation energy of CC(rank - 1), and the correction of this rank to it."""
        t = self.solve(rank - 1)
        return self.residual(t)[0], self.contributions(t, rank, variant).sum()

    def contributions(self, t, rank, variant):
        """What each excitor of this rank adds to the energy, if the orbitals are semicanonical."""
        left = self._lambda(t, rank) if variant == "lambda" else self._left(t, rank, variant)
        partner = (self.two_body + self.fock_coupling) @ (left[rank - 2] + left[rank - 1])
        return partner * self._resolvent(self._right(t, rank), rank)

    def _right(self, t, rank):
        """The part of exp(-T) V exp(T)|0> of order rank - 1, where T_k has the order k - 1."""
        clusters = {k - 1: self.cluster(t * (self.ranks == k)) for k in range(2, rank)}
        nested, state = {1: self.two_body}, np.zeros(len(t))
        for depth in range(1, 5):
            inner, nested = nested, {}
            for order, matrix in inner.items():
                for more, cluster in clusters.items():
                    if order + more < rank:
                        commutator = (matrix @ cluster - cluster @ matrix) / depth
                        nested[order + more] = nested.get(order + more, 0) + commutator
            if rank - 1 in nested:
                state += nested[rank - 1][:, 0]
        return state

    def _left(self, t, rank, variant):
        """The states that stand for Λ, by rank."""
        left = {k: self.phases * t * (self.ranks == k) for k in (1, 2, 3)}
        if variant == "a":
            left[3] += self.cluster(t * (self.ranks == 1)) @ left[2]
        if variant == "b":
            left[3] += self._resolvent(self.two_body @ left[1] + self.fock_coupling @ left[2], 3)
        for k in range(4, rank):
            lower = left[k - 2] + left[k - 1] if k % 2 else left[k - 2]
            left[k] = self._resolvent((self.two_body + self.fock_coupling) @ lower, k)
        return left

    def _lambda(self, t, rank):
        """By rank, the state that solves <0|(1 + Λ) [exp(-T) H exp(T), τ]|0> = 0 for every τ."""
        cluster, free = self.cluster(t).toarray(), np.flatnonzero(self.ranks < rank)[1:]
        transformed = linalg.expm(-cluster) @ self.matrix @ linalg.expm(cluster)
        excitors = (self.excitors[k] for k in free)
        rows = [transformed @ (x @ (self.ranks == 0)) - x @ transformed[:, 0] for x in excitors]
        state, rows = np.zeros(len(t)), np.array(rows)
        state[free] = np.linalg.solve(rows[:, free], -rows[:, 0])
        return {k: state * (self.ranks == k) for k in range(1, rank)}

    def _resolvent(self, state, rank):
        chosen, solved = self.ranks == rank, np.zeros(len(state))
        solved[chosen] = -np.linalg.solve(self.zeroth_order[np.ix_(chosen, chosen)], state[chosen])
        return solved

    def _fock_operator(self):
        h, at = self.hamiltonian, self.spin_orbitals.index
        aa, ab, bb = (block.toarray().reshape((h.n_orbitals,) * 4) for block in h.two_body.blocks)
        total = 0
        for spin, (same, other) in enumerate([(aa, ab), (bb, ab.transpose(2, 3, 0, 1))]):
            fock = h.one_body[spin] + _field(
                same, other, h.n_occupied[spin], h.n_occupied[1 - spin]
            )
            for (p, q), value in np.ndenumerate(fock):
                total += value * self.operator([(True, at((p, spin))), (False, at((q, spin)))])
        return total.toarray()


def _field(same, other, n_same, n_other):
    direct = np.einsum("pqii->pq", same[:, :, :n_same, :n_same])
    direct += np.einsum("pqii->pq", other[:, :, :n_other, :n_other])
    return direct - np.einsum("piiq->pq", same[:, :n_same, :n_same])


@cache
def oracle_of(n, n_occupied, reference):
    return PerturbativeOracle(model(n, n_occupied, reference))


@cache
def model(n, n_occupied, reference):
    """An uneven chain with long-range repulsion, in the orbitals of 'rhf', 'uhf' or 'rohf'."""
    sites = np.arange(n)
    repulsion = 1.5 / (1 + 2 * abs(sites - sites[:, None]))
    core = np.diag(0.3 * np.sin(sites**2)) - np.eye(n, k=1) - np.eye(n, k=-1)
    core -= np.diag(repulsion.sum(axis=1)) * sum(n_occupied) / n
    a = b = np.linalg.eigh(core)[1]
    for _ in range(300):
        alpha, beta = (c[:, :k] @ c[:, :k].T for c, k in zip((a, b), n_occupied, strict=True))
        direct = core + np.diag(repulsion @ np.diag(alpha + beta))
        focks = [direct - repulsion * alpha, direct - repulsion * beta]
        if reference == "rohf":  # Roothaan's one matrix for both spins
            half = (np.eye(n) - alpha - beta) @ (focks[0] - focks[1]) @ (alpha - beta) / 2
            focks = [sum(focks) / 2 + half + half.T] * 2
        a, b = (np.linalg.eigh(each)[1] for each in focks)

    def block(left, right):
        return np.einsum("kp,kq,kl,lr,ls->pqrs", left, left, repulsion, right, right, optimize=True)

    if reference == "uhf":
        blocks = block(a, a), block(a, b), block(b, b)
        return make_hamiltonian([a.T @ core @ a, b.T @ core @ b], blocks, n_occupied)
    return make_hamiltonian(a.T @ core @ a, block(a, a), n_occupied)
