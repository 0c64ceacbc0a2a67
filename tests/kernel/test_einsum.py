"""The kernel's products of arrays with any strides, beside NumPy's."""

import numpy as np
import pytest

from diagccmc_core.tensors.vectors import dot, largest

# Sums and results that are long, short or empty, and runs that end within a register.
SIZES = {"i": 5, "j": 1, "k": 18, "a": 37, "b": 16, "c": 330, "d": 9000, "z": 0}
RULES = [
    *("ac,cb->ab", "ca,bc->ba", "kaib,bic->kca", "iak,kb->bia", "ia,kb->ikab", "iak,ki->a"),
    *("ai,ai->", "id,ad->ia", "djk,di->ikj", "ic,cd->di", "az,zb->ab", "zi,ia->za", ",ka->ak"),
]
precisions = pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 3e-6), ("f8", 1e-14)])


def strided(labels, rng, dtype):
    """A view of a larger array, whose other elements are NaN."""
    whole = np.full([SIZES[x] + 2 for x in labels], np.nan, dtype)
    view = whole[(*[slice(1, -1)] * len(labels), ...)]
    view[...] = rng.normal(size=view.shape)
    return view


@precisions
@pytest.mark.parametrize("adds", [False, True])
def test_products_are_numpys_with_the_same_bits_on_any_threads(build, dtype, tolerance, adds):
    rng = np.random.default_rng(0)
    for rule in RULES:
        of_a, of_b, of_out = rule.replace("->", ",").split(",")
        a, b, out = (strided(x, rng, dtype) for x in (of_a, of_b, of_out))
        expected = adds * out + 0.5 * np.einsum(rule, a.astype(float), b.astype(float))
        other = out.copy()
        build.multiply(out, of_out, a, of_a, b, of_b, 0.5, adds, 1)
        build.multiply(other, of_out, a, of_a, b, of_b, 0.5, adds, 5)
        scale = max(abs(expected).max(initial=0), 10)
        np.testing.assert_allclose(out, expected, atol=scale * tolerance, rtol=0, err_msg=rule)
        np.testing.assert_array_equal(other, out)
        assert np.count_nonzero(~np.isnan(out.base)) == out.size


def test_products_by_irrep_skip_only_zeros(build):
    rng = np.random.default_rng(1)
    irreps = {x: np.sort(rng.integers(0, 4, SIZES[x], np.int8)) for x in "ikab"}
    irreps |= {"j": irreps["i"], "c": irreps["a"]}

    def symmetric(labels):
        product = np.bitwise_xor.reduce(np.broadcast_arrays(*np.ix_(*map(irreps.get, labels))))
        return rng.normal(size=product.shape) * (product == 0)

    a, b, out = symmetric("kjbc"), symmetric("kcia"), symmetric("jbia")
    expected = out + np.einsum("kjbc,kcia->jbia", a, b, optimize=True)
    build.multiply(out, "jbia", a, "kjbc", b, "kcia", 1, True, 2, irreps)
    np.testing.assert_allclose(out, expected, atol=1e-12)


@precisions
def test_permutations_are_numpys(build, dtype, tolerance):
    rng = np.random.default_rng(2)
    for source, target in ("kiab", "kiba"), ("kiab", "bika"), ("kiab", "ikab"), ("aj", "ja"):
        a, out = strided(source, rng, dtype), strided(target, rng, dtype)
        expected = out - 2 * np.einsum(f"{source}->{target}", a)
        build.permute(out, target, a, source, -2, True, 3)
        np.testing.assert_allclose(out, expected, atol=tolerance)
        assert np.count_nonzero(~np.isnan(out.base)) == out.size


def test_a_long_sum_keeps_its_digits_and_nan_is_the_largest():
    values = np.random.default_rng(3).normal(size=10**6).astype("f4")
    assert dot(values, values, 2) == pytest.approx((values.astype(float) ** 2).sum(), rel=1e-13)
    assert largest(values, 2) == abs(values).max()
    values[5000] = np.nan
    assert np.isnan(largest(values, 2))


def test_the_census_counts_a_phase_and_shares_its_work(build):
    census, a = build.census(), np.ones((600, 600), "f4")
    before, census.is_on = (census.multiply_adds, census.phases, census.work, census.forecast), True
    try:
        build.multiply(out := np.empty_like(a), "ab", a, "ac", a, "cb", 1, False, 8)
    finally:
        census.is_on = False
    assert (census.multiply_adds - before[0], census.phases - before[1]) == (600**3, 1)
    work, forecast = census.work - before[2], census.forecast - before[3]
    assert work / 8 <= forecast < work and (out == 600).all()
