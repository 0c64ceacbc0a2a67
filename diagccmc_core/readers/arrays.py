"""A Hamiltonian from a user's own arrays."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..integrals.pairs import NEGLIGIBLE
from ..integrals.sparse import Sparse
from ..machine.memory import plain_memory_errors
from ..problem.hamiltonian import Hamiltonian, check_size
from .symmetry import symmetrized, with_factors

# Integrals that should be equal may differ by this much.
TOLERANCE = 1e-7


@plain_memory_errors()
def make_hamiltonian(
    one_body: Any,
    two_body: Any,
    n_electrons: int | tuple[int, int],
    constant: float = 0.0,
    irreps: Sequence[int] | None = None,
    *,
    factors: Any = None,
) -> Hamiltonian:
    """A Hamiltonian over n real, orthonormal orbitals, of which the first ones are occupied.

    `one_body` is h[p, q]. `two_body` is (pq|rs) in chemists' order: an (n, n, n, n) array, or
    an (n², n²) matrix that may be sparse. For unrestricted orbitals give (alpha, beta) and
    (alpha-alpha, alpha-beta, beta-beta). `n_electrons` is a total, or (alpha, beta). `irreps`
    are numbered from 0 to 7, such that a product is an XOR; they only make the run quicker.

    With `two_body` None, (pq|rs) = Σ factors[Q, p, q] factors[Q, r, s], as after density fitting.
    For unrestricted orbitals those are (alpha, beta) too.
    """
    cores = _real("one_body", one_body)
    if cores.ndim < 2 or cores.shape[:-2] not in ((), (2,)) or cores.shape[-1] != cores.shape[-2]:
        raise InputError(f"one_body has shape {cores.shape}: it must be (n, n), or two of those.")
    n = cores.shape[-1]
    check_size(n)
    if abs(cores - cores.swapaxes(-1, -2)).max(initial=0) > TOLERANCE:
        raise InputError("one_body is not symmetric.")
    cores = (cores + cores.swapaxes(-1, -2)) / 2
    if (two_body is None) == (factors is None):
        raise InputError("give either two_body or factors, and None for the other.")
    if factors is not None:
        blocks = Sparse.nothing().blocks
    elif cores.ndim == 2:
        blocks = (_block(two_body, n, True),) * 3
    elif isinstance(two_body, list | tuple | np.ndarray) and len(two_body) == 3:
        blocks = tuple(_block(each, n, k != 1) for k, each in enumerate(two_body))
    else:
        raise InputError("with two one_body matrices, two_body must be three blocks: aa, ab, bb.")
    if _real("constant", constant).ndim:
        raise InputError("constant must be one number.")
    labels = tuple(str(p) for p in range(n))
    hamiltonian = Hamiltonian(
        constant=float(constant),
        one_body=(cores, cores) if cores.ndim == 2 else (cores[0], cores[1]),
        two_body=Sparse((blocks[0], blocks[1], blocks[2])),
        n_occupied=_by_spin(n_electrons, n),
        irreps=(np.zeros(n, dtype=int),) * 2,
        labels=(labels, labels),
    )
    if irreps is None and factors is None:
        return hamiltonian.compacted()
    given = np.zeros(n) if irreps is None else np.asarray(irreps)
    if given.shape not in ((n,), (2, n)) or not np.isin(given, range(8)).all():
        raise InputError(f"irreps must be {n} numbers from 0 to 7, or two lists of those.")
    by_spin = np.broadcast_to(given.astype(int), (2, n))
    if factors is None:
        symmetric = (found := symmetrized(hamiltonian, by_spin)) and found.compacted()
    else:
        symmetric = with_factors(hamiltonian, _factors(factors, cores.shape), by_spin)
    if symmetric is None:
        raise InputError("the integrals do not have the symmetry that irreps claims.")
    return symmetric


def _factors(given: Any, of_one_body: tuple[int, ...]) -> np.ndarray:
    """As [set, Q, p, q]."""
    factors, (*spins, n, _) = _real("factors", given), of_one_body
    if factors.shape[:-3] != tuple(spins) or factors.ndim < 3 or factors.shape[-2:] != (n, n):
        sets = "2, " * len(spins)
        raise InputError(f"factors has shape {factors.shape}: it must be ({sets}Q, {n}, {n}).")
    if any(abs(x - x.T).max(initial=0) > TOLERANCE for x in factors.reshape(-1, n, n)):
        raise InputError("factors lacks the symmetry B[Q, p, q] = B[Q, q, p] of real orbitals.")
    return factors if spins else factors[None]


def _real(name: str, given: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise InputError(f"{name} is complex: only real orbitals are supported.")
        array = np.asarray(given, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array


def _block(given: Any, n: int, same_spin: bool) -> sparse.csr_array:
    integrals = given if sparse.issparse(given) else _real("two_body", given)
    if integrals.shape not in ((n,) * 4, (n * n,) * 2):
        raise InputError(
            f"two_body has shape {integrals.shape}: it must be {(n,) * 4} or {(n * n,) * 2}, "
            "with every permutation stored."
        )
    block = sparse.csr_array(integrals.reshape(n * n, n * n), copy=True)
    block.data = _real("two_body", block.data)
    swap = np.arange(n * n).reshape(n, n).T.ravel()
    permutations = [lambda g: g[swap], lambda g: g[:, swap], lambda g: g.T]
    for permuted in permutations[: 2 + same_spin]:
        image = permuted(block)
        if abs((block - image).data).max(initial=0) > TOLERANCE:
            raise InputError(
                "two_body lacks the symmetry (pq|rs) = (qp|rs) = (rs|pq) of real orbitals. "
                "If it is in physicists' order <pq|rs>, pass two_body.transpose(0, 2, 1, 3)."
            )
        block = ((block + image) / 2).tocsr()
    block.data[abs(block.data) < NEGLIGIBLE] = 0
    block.eliminate_zeros()
    return block


def _by_spin(n_electrons: Any, n: int) -> tuple[int, int]:
    counts = n_electrons
    if isinstance(n_electrons, Integral):
        counts = ((int(n_electrons) + 1) // 2, int(n_electrons) // 2)
    whole = np.shape(counts) == (2,) and all(isinstance(k, Integral) for k in counts)
    if not (whole and 0 <= min(counts) <= max(counts) <= n):
        raise InputError(
            f"n_electrons cannot be {n_electrons!r}: it must be a whole number or (alpha, beta), "
            f"with at most {n} of each spin."
        )
    return int(counts[0]), int(counts[1])
