"""The terms of the series that were not drawn, from those that were.

The terms are the moments a[k] = ∫ μᵏ dρ of the couplings' spectrum, and add up to ∫ dρ / (1 - μ).
So this is Bayesian quadrature: ρ is a bell plus white noise, of any centre, width and roughness.
docs/internals/hybrid.md derives it, and names the molecules on which the constants were shaped.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm, softmax

from ...statistics.tally import Tally

# The likeliest bell. The denominators' scatter adds a share of the centre to its width, and the low
# ones skew it. It is bent so that |μ| stays below the edge.
WIDTH, SHARE_OF_CENTRE, SKEW, ROUGHNESS, EDGE = 0.085, 1.1, 0.6, 0.11, 0.92
RARITY = 4  # a bell that is x times wider, narrower or rougher is rarer by x to this power
# The grid. A bell has more points than a series has terms.
_CENTRES, _POINTS = np.linspace(-0.8, 0.8, 25), 8
_WIDER, _ROUGHER = 2 ** (np.arange(-2, 3) / 2), 2.0 ** np.arange(7)


class Tail(NamedTuple):
    estimate: float = 0.0
    uncertainty: float = 0.0  # without the noise that the slopes pass on
    slopes: tuple[float, ...] = ()  # of the estimate, by each term


@lru_cache(maxsize=4)
def tail_of(rank: int, *terms: Tally) -> Tail:
    means, variances = np.array([(each.mean, each.variance) for each in terms]).T
    if not 0 < (size := np.sqrt(means @ means + variances.sum())) < np.inf:
        return Tail()
    a, noise, (covariances, log_priors) = (
        means / size,
        variances / size**2,
        _prior(rank, len(terms)),
    )
    # Given the bell, the terms and the tail are jointly normal.
    seen, shared = covariances[:, :-1, :-1] + np.diag(noise + 1e-15), covariances[:, :-1, -1]
    inverses = np.linalg.inv(seen)
    weights, pulls = np.einsum("gkl,gl->gk", inverses, shared), inverses @ a
    chances = softmax(log_priors - (pulls @ a + np.linalg.slogdet(seen)[1]) / 2)
    estimate = chances @ weights @ a
    scatter = weights @ a - estimate
    variance = chances @ (covariances[:, -1, -1] - (weights * shared).sum(axis=1) + scatter**2)
    slopes = chances @ (weights - scatter[:, None] * pulls)
    # The bells' shape is a guess. It matters more as the terms fall more slowly.
    ratio = a[:-1] @ a[1:] / (a[:-1] @ a[:-1] + noise.sum())
    uncertainty = np.sqrt(max(variance - slopes**2 @ noise, 0) + (ratio * estimate) ** 2)
    return Tail(float(size * estimate), float(size * uncertainty), tuple(slopes.tolist()))


@cache
def _prior(rank: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each bell: the covariances of so many terms and their tail, and its log of chance."""
    centres, wider, rougher = map(np.ravel, np.meshgrid(_CENTRES, _WIDER, _ROUGHER))
    z, shares = roots_hermitenorm(_POINTS)
    shares /= shares.sum()
    log_priors = -RARITY * (abs(np.log(wider)) + np.log(rougher))
    rougher *= rank - 2  # above the triples, L and ω grow apart
    # A rough spectrum has both signs, so its centre is no mean of -W / D.
    widths = wider * np.hypot(WIDTH, SHARE_OF_CENTRE * centres / rougher)
    mu = centres[:, None] + widths[:, None] * (z + SKEW * (z * z - 1) / 6)
    mu = EDGE * np.tanh(mu / EDGE)
    integrands = mu[..., None] ** np.arange(count + 1)
    integrands[..., -1] /= 1 - mu
    smooth, rough = shares @ integrands, ROUGHNESS * rougher[:, None, None] * integrands
    covariances = smooth[:, :, None] * smooth[:, None]
    covariances += np.einsum("n,gnk,gnl->gkl", shares, rough, rough)
    return covariances, log_priors
