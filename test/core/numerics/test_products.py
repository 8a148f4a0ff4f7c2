import numpy as np
import pytest

from steam_dicp_ros.core.numerics.products import add_product, transformed_covariance, weighted_products


@pytest.mark.parametrize("size", range(1, 13))
def test_weighted_products_use_the_first_rows_and_the_last(size):
    rng, block = np.random.default_rng(size), np.empty((size, size + 1))
    rows, weights = rng.normal(size=(13, 80)), rng.random(80)
    weighted_products(block, rows, weights[:77])
    np.testing.assert_allclose(block, (rows[:size, :77] * weights[:77]) @ rows[[*range(size), -1], :77].T, atol=1e-12)


def test_a_product_is_added_where_it_is_told():
    rng, total = np.random.default_rng(0), np.ones((9, 30))
    left, right, expected = rng.normal(size=(12, 7)), rng.normal(size=(12, 25)), np.ones((9, 30))
    left[:6, 1] = 0.0
    add_product(total, 2, 3, left, right, 5)
    expected[2:7, 3:28] += left[:, :5].T @ right
    np.testing.assert_allclose(total, expected, atol=1e-12)


def test_a_transformed_covariance_is_exactly_symmetric():
    root, matrix = np.random.default_rng(0).normal(size=(2, 5, 5))
    result = transformed_covariance(root @ root.T, matrix[:3])
    np.testing.assert_allclose(result, matrix[:3] @ root @ root.T @ matrix[:3].T, atol=1e-12)
    assert (result == result.T).all()
