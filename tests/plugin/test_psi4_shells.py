"""The kernel's integrals over atomic orbitals, against Psi4's and against quadrature."""

from itertools import product

import numpy as np
import psi4
import pytest

from diagccmc_psi4.hamiltonian.shells import Shells
from diagccmc_psi4.hamiltonian.skeleton import Skeleton
from diagccmc_psi4.hamiltonian.symmetry import no_symmetry
from psi4_session import clean_psi4

SLANTED = "Cu 0 0 0\nH 0.3 0.7 1.2\nsymmetry c1"
OWN = """assign own
[own]
{kind}
****
Cu 0
S 1 1.0
 {0} 1.0
{letter} 2 1.0
 {1} 0.5
 {2} 0.6
****
H 0
G 1 1.0
 {3} 1.0
F 1 1.0
 {4} 1.0
****
"""


@pytest.fixture(autouse=True)
def _clean():
    with clean_psi4():
        yield


def basis_of(molecule, name=None):
    name = name or psi4.core.get_global_option("BASIS")
    return psi4.core.BasisSet.build(psi4.geometry(molecule), "BASIS", name, quiet=True)


def in_psi4_order(skeleton):
    order = np.argsort(skeleton.shells.functions)
    return skeleton.rows[np.ix_(order, order)]


def assert_agrees(basis):
    skeleton = Skeleton(basis, no_symmetry(basis))
    rows, ours = in_psi4_order(skeleton), skeleton.compiled.with_all(skeleton.compiled, 2)
    theirs = psi4.core.MintsHelper(basis).ao_eri().to_array()
    # Over g functions, integrals of Psi4's that should be equal differ by 3e-12.
    assert abs(ours[rows][:, :, rows] - theirs).max() < 1e-11


@pytest.mark.parametrize(
    ("molecule", "name"),
    [
        pytest.param(SLANTED, "def2-tzvp", id="a metal"),
        pytest.param(SLANTED, "6-31g*", id="Cartesian"),
        pytest.param("O 0 0 0\nF 0.9 0.1 0.8\nsymmetry c1", "cc-pvdz", id="shared primitives"),
        pytest.param("Li 0 0 0\nH 3 4 5\nBe 0 0 900\nsymmetry c1", "6-31++g", id="far apart"),
    ],
)
def test_bases_of_the_library(molecule, name):
    assert_agrees(basis_of(molecule, name))


@pytest.mark.parametrize(("kind", "letter"), [("spherical", "H"), ("cartesian", "G")])
def test_high_angular_momenta(kind, letter):
    psi4.basis_helper(OWN.format(9.0, 3.1, 1.2, 1.1, 0.9, kind=kind, letter=letter))
    assert_agrees(basis_of(SLANTED))


def primitives(basis, function):
    """Of a Cartesian function: the coefficient, exponent, centre and powers of each."""
    shell = basis.shell(basis.function_to_shell(int(function)))
    powers = [x for x in product(range(shell.am, -1, -1), repeat=3) if sum(x) == shell.am]
    place = basis.molecule().geometry().np[shell.ncenter], powers[function - shell.function_index]
    return [(shell.coef(k), shell.exp(k), *place) for k in range(shell.nprimitive)]


def by_quadrature(four):
    """1/r = 2/√π ∫ exp(-u² r²) du. For each u and axis, Gauss-Hermite over both electrons."""
    factors, exponents, centres, powers = map(np.array, zip(*four, strict=True))
    own, pulls = exponents.reshape(2, 2).sum(1), (exponents * centres.T).T.reshape(2, 2, 3).sum(1)
    nodes, weights = np.polynomial.hermite.hermgauss(12)
    grid, weights = np.array(list(product(nodes, nodes))), np.outer(weights, weights).ravel()
    total, reduced = 0, own.prod() / own.sum()
    for t, weight in zip(*np.polynomial.legendre.leggauss(80), strict=True):
        squared = reduced * t**2 / (1 - t**2)
        form = np.diag(own) + squared * np.array([[1, -1], [-1, 1]])
        peak, root = np.linalg.solve(form, pulls), np.linalg.cholesky(form)
        points = (grid @ np.linalg.inv(root))[:, :, None] + peak
        along = weights @ ((points[:, [0, 0, 1, 1]] - centres) ** powers).prod(axis=1)
        apart = ((peak[[0, 0, 1, 1]] - centres) ** 2).sum(axis=1)
        decay = np.exp(-exponents @ apart - squared * ((peak[0] - peak[1]) ** 2).sum())
        total += weight * along.prod() * decay / (np.linalg.det(form) * (1 - t**2)) ** 1.5
    return factors.prod() * total * (reduced / np.pi) ** 0.5


def test_extreme_exponents_against_quadrature():
    """Psi4's recurrences lose digits here, so the integrals that differ most are among those."""
    psi4.basis_helper(OWN.format(1e6, 30.1, 0.4, 9.0, 0.03, kind="cartesian", letter="G"))
    basis = basis_of(SLANTED)
    skeleton = Skeleton(basis, no_symmetry(basis))
    rows = in_psi4_order(skeleton)
    ours = skeleton.compiled.with_all(skeleton.compiled, 1)[rows][:, :, rows]
    gaps = abs(ours - psi4.core.MintsHelper(basis).ao_eri().to_array()).ravel()
    large = np.random.default_rng(1).choice(np.flatnonzero(abs(ours) > 1e-4), 20)
    for place in [*np.argsort(-gaps)[:40:8], *large]:
        functions = np.unravel_index(place, ours.shape)
        expected = sum(map(by_quadrature, product(*(primitives(basis, x) for x in functions))))
        assert ours[functions] == pytest.approx(expected, abs=1e-12)


def test_two_and_three_centres():
    molecule = "O 0 0 0\nF 0.9 0.1 0.8\nsymmetry c1"
    basis, auxiliary = basis_of(molecule, "cc-pvdz"), basis_of(molecule, "cc-pvqz-ri")
    skeleton, shells = (
        Skeleton(basis, no_symmetry(basis)),
        Shells(auxiliary, no_symmetry(auxiliary), 24),
    )
    alone, order = shells.alone(), np.argsort(shells.functions)
    mints, one = psi4.core.MintsHelper(basis), psi4.core.BasisSet.zero_ao_basis_set()
    for ours, kets in (
        (alone.with_all(alone, 1)[order][:, order], (auxiliary, one)),
        (alone.with_all(skeleton.compiled, 1)[order][:, in_psi4_order(skeleton)], (basis, basis)),
    ):
        theirs = mints.ao_eri(auxiliary, one, *kets).to_array().reshape(ours.shape)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)
