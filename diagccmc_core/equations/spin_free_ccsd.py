"""The CCSD residuals of a singlet over spatial orbitals. They equal the general ones.

They are plain products of T1-transformed integrals (Koch, Christiansen, Kobayashi, Jørgensen and
Helgaker, Chem. Phys. Lett. 228, 233 (1994)), which a tilde marks. Each is a sum over a hole k, and
reads only the integrals of one k at a time. So no vertex is held, with three particles or four.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from ..integrals.pairs import in_parts
from ..problem.hamiltonian import Hamiltonian
from ..problem.sizes import allowed_share
from ..tensors.plan import Tau
from ..tensors.spatial import add_spatial, to_spatial
from ..tensors.tensor import ByRank, Tensor
from ..terms.contractions import NO_LINES, Contraction
from .evaluator import WORK_BETWEEN_WATCHES, Evaluator

# It ignores the point group, so it serves only where the general sums gain little from that.
LEAST_ALLOWED_SHARE = 0.4
FEWEST_SINGLES = 250  # with fewer, Python's own time outweighs the products
SLICE_ELEMENTS = 1 << 22  # of (kc|bd)
_TAU = Tau(Contraction(1, NO_LINES), 0.5)

Share = TypeVar("Share")
einsum = partial(np.einsum, optimize=True)


def applies(hamiltonian: Hamiltonian) -> bool:
    o = hamiltonian.n_occupied[0]
    is_large = o * (hamiltonian.n_orbitals - o) >= FEWEST_SINGLES
    return (
        hamiltonian.closed_shell and is_large and allowed_share(hamiltonian) > LEAST_ALLOWED_SHARE
    )


def n_bytes(hamiltonian: Hamiltonian, threads: int, real: int) -> float:
    """Six arrays of the doubles' size, and what each thread holds of one hole."""
    o, v = hamiltonian.n_occupied[0], hamiltonian.n_orbitals - hamiltonian.n_occupied[0]
    slices = 8 * min(SLICE_ELEMENTS, v**3) * (3 if hamiltonian.is_fitted else 2)
    return real * 6 * (o * v) ** 2 + min(threads, o) * (slices + real * 9 * o * v * v)


def work(hamiltonian: Hamiltonian) -> float:
    """In multiply-adds, without the vvvv vertex."""
    o, v = hamiltonian.n_occupied[0], hamiltonian.n_orbitals - hamiltonian.n_occupied[0]
    return 5.0 * (o * v) ** 3 + 2 * o * v**3 * sum(hamiltonian.two_body.n_factors or (32,))


def residual(evaluator: Evaluator, t: ByRank, out: Tensor) -> None:
    """Of the rank of `out`."""
    evaluator.watch()
    evaluator.tensors.assign(out, None)
    if out.form.external.holes == 2 and (tau := evaluator.tau(_TAU, t)):
        evaluator.interaction.add_vvvv(tau, out, independent=True)
        del tau
    sums = _Sums(evaluator, t)
    share = sums.doubles() if out.form.external.holes == 2 else sums.singles()
    add_spatial(out, share, np.arange(share.shape[-1]))
    evaluator.finish([out])


class _Sums:
    """Each member of a team gives the share of its own holes k."""

    def __init__(self, evaluator: Evaluator, t: ByRank) -> None:
        hamiltonian, team = evaluator.hamiltonian, evaluator.tensors.team
        self._evaluator, self._dtype = evaluator, t[0].dtype
        self._o = o = hamiltonian.n_occupied[0]
        self._v, self._fock = hamiltonian.n_orbitals - o, hamiltonian.fock[0].astype(self._dtype)
        self._own = range(o * team.index // team.size, o * (team.index + 1) // team.size)
        pairs = evaluator.interaction.integrals.pairs.numbers(0)
        self._oo, self._ov, self._vv = pairs[:o, :o], pairs[:o, o:], pairs[o:, o:]
        self._t1, self._t2 = (to_spatial(x, o, np.arange(self._v)) for x in t[1:3])

    def singles(self) -> np.ndarray:
        """As [i, a]."""
        t1, o, fock = self._t1, self._o, self._fock
        total = sum(self._each(self._singles_of, self._own), np.zeros_like(t1))
        if self._evaluator.tensors.team.leads:
            total += fock[:o, o:] + t1 @ fock[o:, o:]
        return total

    def doubles(self) -> np.ndarray:
        """As [i, j, a, b], without the vvvv vertex on τ."""
        o, v, own, t1 = self._o, self._v, self._own, self._t1
        # As [k, c, i, a]: t[k, i, a, c], and u[k, i, c, a] = 2 t[k, i, c, a] - t[k, i, a, c].
        self._crossed = self._t2.transpose(0, 3, 1, 2).copy()
        self._u, self._tau = np.empty_like(self._crossed), self._t2
        for k in range(o):
            self._u[k] = 2 * self._t2[k].swapaxes(0, 1) - self._crossed[k]
            self._tau[k] += t1[k, :, None] * t1[:, None, :]
        del self._t2
        # Half of the residual, as [j, b, i, a]. Its transpose is the other half.
        self._half = np.zeros_like(self._u)
        self._exchange, self._direct = np.empty((2, len(own), v, o * v), self._dtype)
        self._oooo = np.empty((len(own), o, o, o), self._dtype)
        self._ooov = np.empty((len(own), o, o, v), self._dtype)
        self._oo_fock = np.empty((len(own), o), self._dtype)
        bare = self._fock[o:, o:] * self._evaluator.tensors.team.leads
        self._vv_fock = sum(self._each(self._intermediates_of, own), bare)
        for _ in self._each(self._add_row, range(o)):
            pass
        del self._crossed, self._u, self._tau, self._exchange, self._direct
        return np.asarray(self._half + self._half.transpose(2, 3, 0, 1)).swapaxes(1, 2)

    def _singles_of(self, k: int) -> np.ndarray:
        t1, t2 = self._t1, self._t2[k]
        u = 2 * t2 - t2.swapaxes(1, 2)  # [i, c, d]
        ovov, oovv, ooov = self._integrals_of(k)
        dressed = ooov + np.tensordot(t1, ovov, 1)  # (ki|lc)~
        ov_fock, oo_fock = self._fock_rows(k, ovov, ooov, self._take(self._ov[k], self._oo))
        total = einsum("ica,c->ia", u, ov_fock) - einsum("ilc,lac->ia", dressed, u)
        total += 2 * np.tensordot(t1[k], ovov, 1) - oovv @ t1[k] - np.outer(oo_fock, t1[k])
        # What (kc|ad) meets, and with it (kc|ld) t[l, a].
        total -= einsum("icd,cld->il", u, ovov) @ t1
        u += 2 * t1[k, :, None] * t1[:, None, :] - t1[:, :, None] * t1[k]
        for some, ovvv in self._slices(k):
            total += u[:, some].reshape(self._o, -1) @ ovvv.reshape(-1, self._v)
        return np.asarray(total)

    def _intermediates_of(self, k: int) -> np.ndarray:
        """Returns its share of the dressed Fock matrix [b, c]."""
        o, v, t1, place = self._o, self._v, self._t1, k - self._own.start
        ovov, oovv, ooov = self._integrals_of(k)
        ovoo, tau = self._take(self._ov[k], self._oo), self._tau.reshape(o * o, v * v)
        # (kc|bd) with t[i, c] as [i, b, d], with t[i, d] as [c, b, i], and with τ as [ij, b].
        on_c, on_d = np.zeros((o, v, v), self._dtype), np.empty((v, v, o), self._dtype)
        on_tau = np.zeros((o * o, v), self._dtype)
        for some, ovvv in self._slices(k):
            on_c += np.tensordot(t1[:, some], ovvv, 1)
            on_d[some] = np.tensordot(ovvv, t1.T, 1)
            on_tau += tau[:, some.start * v : some.stop * v] @ ovvv.reshape(-1, v)
        on_ovov = np.tensordot(t1, ovov, 1)  # [i, l, d]
        # (ki|ac)~ and (ai|kc)~, both as [c, i, a].
        exchange = (oovv + on_c).transpose(2, 0, 1) - einsum("ilc,la->cia", ooov + on_ovov, t1)
        direct = ovov + on_d.swapaxes(1, 2) - (ovoo + ovov @ t1.T).swapaxes(1, 2) @ t1
        swapped, u = ovov.transpose(2, 1, 0).reshape(v, o * v), self._u.reshape(o * v, o * v)
        crossed, flat = self._crossed.reshape(u.shape), ovov.reshape(v, o * v)
        self._exchange[place] = exchange.reshape(v, -1) - swapped @ crossed / 2
        self._direct[place] = (direct - exchange / 2).reshape(v, -1) + (2 * flat - swapped) @ u / 4
        self._oooo[place] = (
            self._take(self._oo[k], self._oo).swapaxes(0, 1)
            + (ooov @ t1.T).swapaxes(0, 1)
            + np.tensordot(t1, ovoo, 1).swapaxes(0, 1)
            + (ovov.swapaxes(0, 1).reshape(o, v * v) @ tau.T).reshape(o, o, o)
        )
        self._ooov[place] = ooov + on_ovov + (oovv @ t1.T).swapaxes(1, 2) + on_tau.reshape(o, o, v)
        self._half[k] += ovov / 2 + on_d.swapaxes(1, 2)
        ov_fock, oo_fock = self._fock_rows(k, ovov, ooov, ovoo)
        self._oo_fock[place] = oo_fock + self._u.reshape(o, -1) @ ovov.ravel()
        vv_fock = 2 * on_c[k] - on_d[:, :, k].T - np.outer(t1[k], ov_fock)
        return np.asarray(vv_fock - self._u[k].reshape(v, o * v) @ flat.T)

    def _add_row(self, j: int) -> None:
        o, v, own, half = self._o, self._v, slice(self._own.start, self._own.stop), self._half[j]
        crossed, u = self._crossed[j], self._u[j]
        ring = crossed[:, own].reshape(v, -1) @ self._exchange.reshape(-1, o * v)
        ring = ring.reshape(v, o, v)
        half -= ring / 2 + ring.transpose(2, 1, 0)
        half += (u[:, own].reshape(v, -1) @ self._direct.reshape(-1, o * v)).reshape(v, o, v)
        t2 = (u + crossed) / 2  # t[j, i, b, a]
        half += np.tensordot(self._vv_fock, t2, 1) - self._oo_fock.T @ t2[:, own]
        half -= np.tensordot(self._ooov[:, :, j], self._t1[own], (0, 0)).swapaxes(0, 1)
        ladder = self._oooo[..., j].reshape(-1, o).T @ self._tau[own].reshape(-1, v * v)
        half += ladder.reshape(o, v, v).transpose(2, 0, 1) / 2

    def _fock_rows(
        self, k: int, ovov: np.ndarray, ooov: np.ndarray, ovoo: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """F~[k, c] and F~[k, j]."""
        t1, fock = self._t1, self._fock[k]
        ov = fock[self._o :] + 2 * np.tensordot(ovov, t1, 2) - np.tensordot(t1.T, ovov, 2)
        oo = fock[: self._o] + 2 * np.tensordot(ooov, t1, 2) - np.tensordot(t1.T, ovoo, 2)
        return ov, oo + t1 @ ov

    def _integrals_of(self, k: int) -> tuple[np.ndarray, ...]:
        """(kc|ld), (ki|ac) and (ki|lc), each with its axes in that order."""
        blocks = (self._ov, self._ov), (self._oo, self._vv), (self._oo, self._ov)
        return tuple(self._take(bras[k], kets) for bras, kets in blocks)

    def _slices(self, k: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Some c, and their (kc|bd)."""
        for some in in_parts(np.arange(self._v), self._v**2, SLICE_ELEMENTS):
            yield slice(some[0], some[-1] + 1), self._take(self._ov[k, some], self._vv)

    def _take(self, bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
        integrals = self._evaluator.interaction.integrals
        return integrals.take(bras, kets).astype(self._dtype, copy=False)

    def _each(self, task: Callable[[int], Share], holes: Sequence[int]) -> Iterator[Share]:
        """In their order, on all threads. Every member of a team watches equally often."""
        tensors = self._evaluator.tensors
        watches = work(self._evaluator.hamiltonian) / WORK_BETWEEN_WATCHES / tensors.team.size
        most = math.ceil(self._o / tensors.team.size / tensors.threads)
        with ThreadPoolExecutor(tensors.threads) as pool:
            for some in np.array_split(holes, min(math.ceil(watches / tensors.threads), most)):
                yield from (pool.map if tensors.threads > 1 else map)(task, some.tolist())
                self._evaluator.watch()
