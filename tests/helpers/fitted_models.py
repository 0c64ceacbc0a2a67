"""Random Hamiltonians from factors, and the same from their product."""

from functools import cache

import numpy as np

from diagccmc_core import make_hamiltonian

FILLED = {"rhf": (3, 3), "uhf": (3, 2), "rohf": (3, 2)}


@cache
def arrays(reference, symmetric, n=7):
    """Its Q are mixed, so that none has an irrep. It is no Hartree-Fock."""
    rng, sets = np.random.default_rng(n), 1 + (reference == "uhf")
    irreps = np.resize([0, 1, 0, 1, 0, 2, 3], n) * symmetric
    products, of_factors = irreps[:, None] ^ irreps, np.resize([0, 0, 1, 2, 3], 11) * symmetric
    factors, cores = rng.normal(size=(sets, 11, n, n)), rng.normal(size=(sets, n, n))
    factors[1:] = factors[0] + 0.2 * factors[1:]
    factors = 0.8 / n * (factors + factors.swapaxes(2, 3)) * (products == of_factors[:, None, None])
    factors = np.einsum("PQ,sQpq->sPpq", np.linalg.qr(rng.normal(size=(11, 11)))[0], factors)
    cores = 0.01 * (cores + cores.swapaxes(1, 2)) * (products == 0)
    cores += np.diag(0.3 * np.arange(n) + 0.7 * (np.arange(n) > 2))
    holes = factors[:, :, :3]  # whose mean field is taken out
    cores -= 2 * np.einsum("sQpq,sQii->spq", factors, holes[..., :3])
    cores += np.einsum("sQip,sQiq->spq", holes, holes)
    return (cores, factors, irreps) if sets > 1 else (cores[0], factors[0], irreps)


@cache
def both(reference, symmetric, n=7):
    cores, factors, irreps = arrays(reference, symmetric, n)
    sets = factors.reshape(-1, *factors.shape[-3:])
    blocks = [np.tensordot(sets[-a], sets[-b], (0, 0)) for a, b in ((0, 0), (0, 1), (1, 1))]
    product, filled = blocks if reference == "uhf" else blocks[0], FILLED[reference]
    fitted = make_hamiltonian(cores, None, filled, irreps=irreps, factors=factors)
    return fitted, make_hamiltonian(cores, product, filled, irreps=irreps)
