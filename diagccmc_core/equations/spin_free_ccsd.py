"""CCSD and its Λ for a singlet, as large products over spatial orbitals.

The integrals are transformed by T1 on the way: Koch, Christiansen, Kobayashi, Jørgensen and
Helgaker, Chem. Phys. Lett. 228, 233 (1994). Only the vvvv vertex on τ is left to the general code.
"""

from __future__ import annotations

import numpy as np

from ..orbitals.mp2 import Components
from ..problem.hamiltonian import Hamiltonian
from ..problem.sizes import allowed_share
from ..tensors.costs import MOVE
from ..tensors.plan import Tau
from ..tensors.spatial import Arrays, Spatial
from ..tensors.tensor import ByRank, Tensor
from ..tensors.vectors import dot
from ..terms import einsums
from ..terms.contractions import NO_LINES, Contraction
from ..terms.einsums import Sizes, backwards, needed_for, parse
from .evaluator import Evaluator

# Its arrays also hold the zeros of the point group, so the general sums win where those are many.
LEAST_ALLOWED_SHARE = 0.2
FEWEST_SINGLES = 100  # with fewer, Python's own time outweighs the products
_TAU = Tau(Contraction(1, NO_LINES), 0.5)

# f is the Fock matrix, and F that of the transformed integrals. G also has the doubles' share.
EQUATIONS = parse("""
    u[ijab] = 2 t2[ijab] - t2[ijba]
    L[kcld] = 2 ovov[kcld] - ovov[kdlc]
    Fov[kc] = fov[kc] + L[kcld] t1[ld]
    Goo[kj] = foo[kj] + 2 ooov[kjlc] t1[lc] - ooov[ljkc] t1[lc] + Fov[kc] t1[jc]
        + ovov[kcld] u[jlcd]
    dressed[kilc] = ooov[kilc] + t1[id] ovov[kdlc]  # (ki|lc)
    tau[ijab] = t2[ijab] + t1[ia] t1[jb]
    energy[] = 2 fov[ia] t1[ia] + L[iajb] tau[ijab]
    y[kicd] = u[kicd] + 2 t1[kc] t1[id] - t1[ic] t1[kd]

    # All that (kc|bd) meets
    on_y[ia] = y[kicd] ovvv[kcda]
    on_c[kcia] = t1[id] ovvv[kdca]
    on_d[kcia] = t1[id] ovvv[kcda]
    on_tau[ijkb] = tau[ijcd] ovvv[kcdb]

    singles[ia] = fov[ia] + t1[ic] fvv[ca] - Goo[ki] t1[ka] + on_y[ia] + u[kica] Fov[kc]
        - dressed[kilc] u[klac] + 2 ovov[iakc] t1[kc] - oovv[kiac] t1[kc]

    Gvv[bc] = fvv[bc] + 2 on_c[kckb] ones[k] - on_d[kckb] ones[k] - t1[kb] Fov[kc]
        - u[klbd] ovov[kcld]
    three_holes[ijkb] = dressed[kijb] + oovv[kidb] t1[jd] + on_tau[ijkb]
    four_holes[ijkl] = oooo[kilj] + ooov[kild] t1[jd] + t1[ic] ooov[ljkc] + ovov[kcld] tau[ijcd]
    # The rings: (ki|ac), and (ai|kc) less half of that
    on_t1[kcil] = dressed[likc] - 1/2 dressed[kilc]
    direct[kcia] = ovov[kcia] + on_d[kcia] - 1/2 oovv[kica] - 1/2 on_c[kcia] - on_t1[kcil] t1[la]
        + 1/4 L[kcld] u[lida]
    crossed[kcld] = ovov[kdlc]
    exchange[kcia] = oovv[kica] + on_c[kcia] - dressed[kilc] t1[la] - 1/2 crossed[kcld] t2[ilda]
    ring[jbia] = t2[kjbc] exchange[kcia]
    # The other half of the residual is this one with (ia) and (jb) exchanged.
    half[jbia] = 1/2 ovov[jbia] + on_d[jbia] - 1/2 ring[jbia] - ring[jaib] + u[jkbc] direct[kcia]
        + t2[jibc] Gvv[ac] - Goo[kj] t2[kiba] - three_holes[ijkb] t1[ka]
    doubles[ijab] = half[iajb] + half[jbia] + four_holes[ijkl] tau[klab]
""")
RESIDUALS = {1: needed_for(EQUATIONS, ["singles"]), 2: needed_for(EQUATIONS, ["doubles"])}
# τ in the order of (ia|jb), and with its particles exchanged.
PAIRS = parse("direct[iajb] = t2[ijab] + t1[ia] t1[jb]  exchange[iajb] = direct[ibja]")
FOCK = "foo", "fov", "fvv"
BY_AMPLITUDES, BY_FOCK = (
    backwards(EQUATIONS, ["energy", "singles", "doubles"], x) for x in (["t1", "t2"], FOCK)
)
SINGLES_BY_DOUBLES = backwards(EQUATIONS, ["singles"], ["t2"])
# What the derivatives read of the way forwards.
KEPT = einsums.read_by(BY_AMPLITUDES + BY_FOCK) & {each.out.name for each in EQUATIONS}
# A singlet s meets another, or a change of the amplitudes, as 2 s[ia] and as 2 s[ijab] - s[ijba].
METRIC = parse("by_singles[ia] = 2 s1[ia]  by_doubles[ijab] = 2 s2[ijab] - s2[ijba]")
INVERSE_METRIC = parse("""
    s1[ia] = 1/2 by_t1[ia]
    s2[ijab] = 1/3 by_t2[ijab] + 1/3 by_t2[jiba] + 1/6 by_t2[ijba] + 1/6 by_t2[jiab]
""")


def applies(hamiltonian: Hamiltonian) -> bool:
    is_large = _sizes(hamiltonian).count("ia") >= FEWEST_SINGLES
    return (
        hamiltonian.closed_shell and is_large and allowed_share(hamiltonian) > LEAST_ALLOWED_SHARE
    )


def elements(hamiltonian: Hamiltonian, adjoint: bool) -> float:
    """The most that are held at a time, besides the integrals."""
    sizes = _sizes(hamiltonian)
    if not adjoint:
        return einsums.peak(RESIDUALS[2], ["doubles"], sizes) + sizes.count("ijab")
    kept = {x.out.name: sizes.count(x.out.labels) for x in EQUATIONS if x.out.name in KEPT}
    return (
        sum(kept.values()) + einsums.peak(BY_AMPLITUDES, ["by_t2"], sizes) + 2 * sizes.count("ijab")
    )


def work(hamiltonian: Hamiltonian) -> float:
    """Of an iteration, in multiply-adds. The vvvv vertex and the factors keep their symmetry."""
    o, v = sizes = _sizes(hamiltonian)
    n_factors, share = max(hamiltonian.two_body.n_factors or (0,)), allowed_share(hamiltonian)
    ladder = v**4 / 4 * share * (o * o * share + MOVE + n_factors / 2)
    return einsums.work(RESIDUALS[1] + RESIDUALS[2], sizes, MOVE / 2, share) + ladder


def residual(evaluator: Evaluator, spatial: Spatial, t: ByRank, out: Tensor) -> None:
    """Of the rank of `out`."""
    evaluator.watch()
    evaluator.tensors.assign(out, None)
    rank = out.form.external.holes
    if rank == 2 and (tau := evaluator.tau(_TAU, t)):
        evaluator.interaction.add_vvvv(tau, out, independent=True)
        del tau
        evaluator.finish([out])
    name = RESIDUALS[rank][-1].out.name
    spatial.add(
        out, spatial.run(RESIDUALS[rank], _given(spatial, t), [name], evaluator.watch)[name]
    )


def components(evaluator: Evaluator, spatial: Spatial, t: ByRank) -> Components:
    """The energy by spin, summed in double precision."""
    given, ovov = _given(spatial, t), spatial.block("ovov", t[0].dtype)
    singles = 2 * dot(spatial.fock("ov", np.dtype(float)), given["t1"])
    pairs = spatial.run(PAIRS, given, ["direct", "exchange"]).values()
    direct, exchange = (dot(each, ovov, evaluator.tensors.threads) for each in pairs)
    return Components(singles, direct - exchange, direct)


def add_derivatives(spatial: Spatial, by: Arrays, outs: ByRank) -> None:
    """From `by_t1` or `by_t2` or both, to these tensors of the same ranks."""
    names = [f"s{each.form.external.holes}" for each in outs]
    found = spatial.run(needed_for(INVERSE_METRIC, names), by, names)
    for name, out in zip(names, outs, strict=True):
        spatial.add(out, found[name])


class Lagrangian:
    """E + Λ·ω at fixed amplitudes. Every member of a team gets the whole of each derivative."""

    def __init__(self, evaluator: Evaluator, spatial: Spatial, t: ByRank) -> None:
        self._evaluator, self._spatial, self._t = evaluator, spatial, t
        self._kept = _given(spatial, t)
        self._kept |= spatial.run(
            needed_for(EQUATIONS, KEPT), dict(self._kept), KEPT, evaluator.watch
        )

    def by_amplitudes(self, multipliers: ByRank, outs: ByRank) -> None:
        """Both are by rank from 0. `outs` must be 0."""
        evaluator = self._evaluator
        evaluator.pull_back_tau(_TAU, multipliers[2], self._t, {1: outs[1], 2: outs[2]})
        evaluator.finish(outs[1:])
        add_derivatives(
            self._spatial, self._run(BY_AMPLITUDES, multipliers[1:], "t1", "t2"), outs[1:]
        )

    def add_by_doubles(self, singles: Tensor, out: Tensor) -> None:
        """That of these multipliers of the singles alone."""
        add_derivatives(self._spatial, self._run(SINGLES_BY_DOUBLES, [singles], "t2"), [out])

    def density(self, multipliers: ByRank) -> np.ndarray:
        """Of one spin, without the reference's."""
        oo, ov, vv = self._run(BY_FOCK, multipliers[1:], *FOCK).values()
        both, places = (
            np.block([[oo, ov], [0 * ov.T, vv]]).astype(float),
            np.argsort(self._spatial.order),
        )
        return np.asarray(both + both.T)[np.ix_(places, places)] / 4

    def _run(self, steps: einsums.Einsums, multipliers: ByRank, *variables: str) -> Arrays:
        spatial = self._spatial
        given = {f"s{x.form.external.holes}": spatial.array(x) for x in multipliers}
        given |= self._kept | {"by_energy": np.ones((), multipliers[0].dtype)}
        steps = needed_for(METRIC, einsums.read_by(steps)) + steps
        return spatial.run(steps, given, [f"by_{x}" for x in variables], self._evaluator.watch)


def _given(spatial: Spatial, t: ByRank) -> Arrays:
    dtype = t[0].dtype
    given = {name: spatial.fock(name[1:], dtype) for name in FOCK}
    ones = np.ones(spatial.sizes.holes, dtype)
    return given | {"t1": spatial.array(t[1]), "t2": spatial.array(t[2]), "ones": ones}


def _sizes(hamiltonian: Hamiltonian) -> Sizes:
    return Sizes(hamiltonian.n_occupied[0], hamiltonian.n_orbitals - hamiltonian.n_occupied[0])
