"""Gaussian elimination of normal equations, which is also their marginalisation.

A system is the upper triangle of [H | g], for the cost x'Hx/2 + g'x. Zero blocks are skipped, so a
block-tridiagonal H costs no more than a solver written for that shape.
"""

import numpy as np

from steam_dicp_ros.core.numerics.products import add_product
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel


@kernel
def eliminate(system: Array, count: int) -> bool:
    """Eliminate the first `count` unknowns in place, leaving the marginal of the rest. False if H is not positive."""
    size = len(system)
    for k in range(count):
        if not 0.0 < system[k, k] < np.inf:
            return False
        scale = 1.0 / system[k, k]
        for i in range(k + 1, size):
            factor = system[k, i] * scale
            if factor != 0.0:
                for j in range(np.uint64(i), np.uint64(size + 1)):  # unsigned, so that it vectorises
                    system[i, j] -= factor * system[k, j]
    return True


@kernel
def back_substitute(system: Array, rest: Array) -> Array:
    """The minimiser of an eliminated system, given the values of the unknowns that were left."""
    size = len(system)
    solution = np.empty(size)
    count = size - len(rest)
    for i in range(len(rest)):
        solution[count + i] = rest[i]
    for k in range(count - 1, -1, -1):
        total = system[k, size]
        for j in range(np.uint64(k + 1), np.uint64(size)):
            total += system[k, j] * solution[j]
        solution[k] = -total / system[k, k]
    return solution


@kernel
def leading_covariance(system: Array, count: int) -> Array:
    """The top left block of H^-1, from a system that is eliminated to its end."""
    size = len(system)
    columns, covariance = np.zeros((count, size)), np.zeros((count, count))
    for c in range(count):
        columns[c, c] = 1.0
        for k in range(c, size):
            factor = columns[c, k] / system[k, k]
            for j in range(np.uint64(k + 1), np.uint64(size)):
                columns[c, j] -= factor * system[k, j]
        for other in range(c + 1):
            total = 0.0
            for k in range(size):
                total += columns[c, k] * columns[other, k] / system[k, k]
            covariance[c, other] = covariance[other, c] = total
    return covariance


@kernel
def add_marginal(system: Array, marginal: Array, offset: Array, knot_size: int) -> None:
    """Add a marginal over (first knot, biases) that was linearised `offset` away from the system's own point."""
    size, last = len(marginal), len(system)
    skip = last - size
    for i in range(size):
        row = i if i < knot_size else i + skip
        gradient = marginal[i, size]
        for j in range(size):
            gradient += (marginal[j, i] if j < i else marginal[i, j]) * offset[j]
        system[row, last] += gradient
        for j in range(i, size):
            system[row, j if j < knot_size else j + skip] += marginal[i, j]


@kernel
def add_bordered(system: Array, part: Array, count: int, places: Array) -> None:
    """Add a smaller system that shares the first `count` unknowns. Its others lie at rising `places` after them."""
    size, last = len(part), len(system)
    for i in range(size):
        row = i if i < count else count + places[i - count]
        system[row, last] += part[i, size]
        for j in range(np.uint64(i), np.uint64(count)):
            system[row, j] += part[i, j]
        for j in range(max(i, count), size):
            system[row, count + places[j - count]] += part[i, j]


@kernel
def add_lifted(system: Array, first: int, jacobian: Array, block: Array) -> None:
    """Add the normal equations [A | b] of y = jacobian x, where x starts at unknown `first`."""
    rows, columns = jacobian.shape
    last = len(system)
    weighted = np.zeros((rows, columns))
    add_product(weighted, 0, 0, block, jacobian, rows)
    add_product(system, first, first, jacobian, weighted, columns)
    for i in range(columns):
        gradient = 0.0
        for k in range(rows):
            gradient += jacobian[k, i] * block[k, rows]
        system[first + i, last] += gradient
