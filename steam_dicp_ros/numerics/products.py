"""Sums of products over many measurements, which normal equations are made of."""

import numpy as np

from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel


@kernel
def gram(rows: Array) -> Array:
    """rows rows', without waking a BLAS thread pool."""
    product = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(i + 1):
            total = 0.0
            for n in range(rows.shape[1]):
                total += rows[i, n] * rows[j, n]
            product[i, j] = product[j, i] = total
    return product


@kernel
def weighted_products(block: Array, rows: Array, weights: Array, start: int, stop: int) -> None:
    """Fill `block` with [J'WJ | J'We] of columns `start` to `stop`, whose rows are those of J', then e."""
    size = len(block)
    for i in range(size):
        for j in range(i, size + 1):
            total = 0.0
            for n in range(start, stop):
                total += weights[n] * rows[i, n] * rows[j, n]
            block[i, j] = total
            if j < size:
                block[j, i] = total
