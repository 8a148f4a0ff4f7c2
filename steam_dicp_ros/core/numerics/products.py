"""Sums of products over many measurements, which normal equations are made of."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel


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
def weighted_products(block: Array, rows: Array, weights: Array) -> None:
    """Fill `block` with [J'WJ | J'We] of the columns that have a weight. The first rows are J', and the last is e."""
    size, error = len(block), len(rows) - 1
    for i in range(size):
        for j in range(i, size + 1, 4):  # four sums at a time share their loads; those past the end repeat the last
            j0, j1 = j if j < size else error, j + 1 if j + 1 < size else error
            j2, j3 = j + 2 if j + 2 < size else error, j + 3 if j + 3 < size else error
            a = b = c = d = 0.0
            for n in range(len(weights)):
                share = weights[n] * rows[i, n]
                a, b = a + share * rows[j0, n], b + share * rows[j1, n]
                c, d = c + share * rows[j2, n], d + share * rows[j3, n]
            block[i, j], block[i, min(j + 1, size)] = a, b
            block[i, min(j + 2, size)], block[i, min(j + 3, size)] = c, d
        for j in range(i):
            block[i, j] = block[j, i]


@kernel
def add_product(total: Array, row: int, column: int, left: Array, right: Array, count: int) -> None:
    """Add `count` rows of left' right to `total`, from (row, column) on. Both have a multiple of six rows."""
    start = np.uint64(column)
    for k in range(0, len(right), 6):
        for i in range(count):
            a, b, c = left[k, i], left[k + 1, i], left[k + 2, i]
            d, e, f = left[k + 3, i], left[k + 4, i], left[k + 5, i]
            if abs(a) + abs(b) + abs(c) + abs(d) + abs(e) + abs(f) != 0.0:
                for j in range(np.uint64(right.shape[1])):
                    first = a * right[k, j] + b * right[k + 1, j] + c * right[k + 2, j]
                    total[row + i, start + j] += first + d * right[k + 3, j] + e * right[k + 4, j] + f * right[k + 5, j]


@kernel
def transformed_covariance(covariance: Array, matrix: Array) -> Array:
    """matrix covariance matrix', exactly symmetric."""
    result, row = np.empty((len(matrix), len(matrix))), np.empty(len(covariance))
    for i in range(len(matrix)):
        for k in range(len(row)):
            total = 0.0
            for m in range(len(row)):
                total += matrix[i, m] * covariance[k, m]
            row[k] = total
        for j in range(i + 1):
            total = 0.0
            for k in range(len(row)):
                total += row[k] * matrix[j, k]
            result[i, j] = result[j, i] = total
    return result
