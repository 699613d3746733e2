"""Maps with a positive Jacobian that do, and do not, come back onto themselves."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_grr.geometry.box import Box
from dolfinx_grr.spaces.polynomial import PolynomialSpace
from dolfinx_grr.spaces.spline import SplineSpace
from dolfinx_grr.validity.bounds import jacobian_bound
from dolfinx_grr.validity.injective import boundary_embeds
from dolfinx_grr.validity.region import BoxRegion

pytestmark = pytest.mark.serial

SQUARE, CUBE = Box((0, 0), (1, 1)), Box((0, 0, 0), (1, 1, 1))
GRADED = SplineSpace(SQUARE, knots=[np.linspace(0, 1, 30) ** 2, [0, 0.001, 0.01, 1]])


def wound(basis, turns, rise):
    """The box bent into a ring, or in 3D into a helix of height 1 that gains `rise` from end to end."""
    x = np.stack(np.meshgrid(*[np.linspace(a.breaks[:-1], a.breaks[1:], 5).ravel() for a in basis.axes]), -1)
    x = x.reshape(-1, basis.dim)[:: 1 if basis.is_sparse else 7]
    radius, angle = 2 - x[:, 1], 2 * np.pi * turns * x[:, 0]
    y = np.c_[radius * np.cos(angle), radius * np.sin(angle), x[:, -1] + rise * x[:, 0]][:, : basis.dim]
    table = basis.tabulate(x)
    return np.linalg.lstsq(table.toarray() if basis.is_sparse else table, y - x)[0].reshape(*basis.shape, -1)


@pytest.mark.parametrize(
    ("space", "turns", "rise", "embeds"),
    [
        (SplineSpace(SQUARE, (24, 1)), 0.1, 0, True),
        (SplineSpace(SQUARE, (24, 1)), 0.99, 0, True),
        (SplineSpace(SQUARE, (24, 1)), 1.0001, 0, False),
        (GRADED, 0.95, 0, True),
        (GRADED, 1.5, 0, False),
        (PolynomialSpace(SQUARE, 12), 0.95, 0, True),
        (SplineSpace(CUBE, (24, 1, 1)), 1.25, 2, True),
        (SplineSpace(CUBE, (24, 1, 1)), 1.25, 1.2, False),
    ],
)
def test_a_wound_box(space, turns, rise, embeds):
    basis, coefficients = space.basis, wound(space.basis, turns, rise)
    assert jacobian_bound(basis, coefficients, MPI.COMM_SELF).lower > 0
    assert boundary_embeds(basis, coefficients, BoxRegion(basis.box)) == embeds


def test_a_map_that_is_not_finite():
    assert not boundary_embeds(GRADED.basis, GRADED.expand(np.full(GRADED.size, np.nan)), BoxRegion(SQUARE))
