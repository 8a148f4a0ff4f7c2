"""Eigenvectors of small symmetric matrices, without a call into LAPACK."""

import math

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

_MOST_SWEEPS = 12


@kernel
def generalized_eigenvectors(matrix: Array, metric: Array) -> Array:
    """Rows u with matrix u = lambda metric u and u' metric u = 1, in no order. `metric` is positive definite.

    Gram-Schmidt makes the basis orthonormal in the metric. Jacobi's rotations then make `matrix` diagonal in it.
    """
    size = len(matrix)
    basis, reduced, gram = np.eye(size), matrix.copy(), metric.copy()
    for p in range(size):
        _combine(basis, reduced, gram, p, p, 0.0, 0.0, 0.0, 1.0 / math.sqrt(gram[p, p]))
        for q in range(p + 1, size):
            _combine(basis, reduced, gram, p, q, 1.0, 0.0, -gram[p, q], 1.0)
    for _ in range(_MOST_SWEEPS):
        turned = False
        for p in range(size):
            for q in range(p + 1, size):
                if abs(reduced[p, q]) > 1e-9 * (abs(reduced[p, p]) + abs(reduced[q, q])):
                    gap = (reduced[q, q] - reduced[p, p]) / (2.0 * reduced[p, q])
                    tangent = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(gap * gap + 1.0))
                    cosine, turned = 1.0 / math.sqrt(tangent * tangent + 1.0), True
                    _combine(basis, reduced, gram, p, q, cosine, -tangent * cosine, tangent * cosine, cosine)
        if not turned:
            break
    return basis


@kernel
def _combine(basis: Array, first: Array, second: Array, p: int, q: int, a: float, b: float, c: float, d: float) -> None:
    """Replace the basis vectors p and q by a p + b q and c p + d q, and carry both quadratic forms along."""
    for i in range(len(basis)):
        basis[p, i], basis[q, i] = a * basis[p, i] + b * basis[q, i], c * basis[p, i] + d * basis[q, i]
    for form in (first, second):
        for i in range(len(basis)):
            form[p, i], form[q, i] = a * form[p, i] + b * form[q, i], c * form[p, i] + d * form[q, i]
        for i in range(len(basis)):
            form[i, p], form[i, q] = a * form[i, p] + b * form[i, q], c * form[i, p] + d * form[i, q]
