"""The compiled loops under the certificate, at sizes that are no multiple of their width."""

import numpy as np
import pytest

from dolfinx_grr.validity.products import contract, extremes

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("q", [1, 3, 4, 9])
@pytest.mark.parametrize("p", [1, 4, 7])
def test_matrices_are_applied_along_each_axis(p, q):
    rng = np.random.default_rng(0)
    values, own, common = rng.normal(size=(6, p, 5, 3)), rng.normal(size=(6, p, q)), rng.normal(size=(5, q + 1))
    expected = np.einsum("nabr,nai,bj->nrij", values, own, common)
    np.testing.assert_allclose(contract(values, [own, common]), expected, atol=1e-13)


@pytest.mark.parametrize("size", [1, 4, 11])
def test_extremes_do_not_hide_a_nan(size):
    values = np.random.default_rng(0).normal(size=(2 * size, size))
    values[range(size), range(size)] = np.nan
    np.testing.assert_array_equal(extremes(values), [values.min(axis=1), values.max(axis=1)])
