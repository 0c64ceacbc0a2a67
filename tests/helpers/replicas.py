"""Copies of one molecule that do not interact: their energy is a multiple of the single one."""

import numpy as np
from scipy import sparse

from diagccmc_core import make_hamiltonian


def replicas(single, count):
    """For a closed shell. Nothing here is of size N^4."""
    m, filled = single.n_orbitals, single.n_occupied[0]
    n = m * count
    order = np.argsort(np.tile(np.arange(m) >= filled, count), kind="stable")
    places = np.argsort(order).reshape(count, m)  # [replica, orbital]
    pairs = (n * places[:, :, None] + places[:, None, :]).reshape(count, m * m)
    block = single.two_body.blocks[0].tocoo()
    indices = pairs[:, block.row].ravel(), pairs[:, block.col].ravel()
    return make_hamiltonian(
        np.kron(np.eye(count), single.one_body[0])[np.ix_(order, order)],
        sparse.csr_array((np.tile(block.data, count), indices), (n * n, n * n)),
        2 * filled * count,
        constant=count * single.constant,
        irreps=np.tile(single.irreps[0], count)[order],
    )
