"""SE(3). Poses are 4 x 4; tangent vectors are (translation, rotation); perturbations act on the right."""

import math

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

_TERMS = 28
_ALTERNATING = np.array([(-1.0) ** n / math.factorial(n + 1) for n in range(_TERMS)])


def _reciprocal(series: Array) -> Array:
    result = np.zeros(len(series))
    result[0] = 1.0
    for n in range(1, len(series)):
        result[n] = -series[1 : n + 1] @ result[n - 1 :: -1]
    return result


# Coefficients of the right Jacobian and of its inverse as power series in ad(xi).
JACOBIAN = _ALTERNATING
JACOBIAN_INVERSE = _reciprocal(_ALTERNATING)


@kernel
def matmul(a: Array, b: Array) -> Array:
    """a @ b for small matrices, without a call into BLAS."""
    product = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            factor = a[i, k]
            if factor != 0.0:
                for j in range(b.shape[1]):
                    product[i, j] += factor * b[k, j]
    return product


@kernel
def exp(xi: Array) -> Array:
    """The pose reached by holding the body twist `xi` for one second."""
    x, y, z = xi[3], xi[4], xi[5]
    square = x * x + y * y + z * z
    if square < 1e-6:
        a, b, c = 1.0 - square / 6.0, 0.5 - square / 24.0, 1.0 / 6.0 - square / 120.0
    else:
        angle = math.sqrt(square)
        a = math.sin(angle) / angle
        b, c = 2.0 * math.sin(0.5 * angle) ** 2 / square, (1.0 - a) / square
    pose = np.zeros((4, 4))
    along = x * xi[0] + y * xi[1] + z * xi[2]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        pose[i, i] = 1.0 + b * (xi[3 + i] ** 2 - square)
        pose[i, j] = b * xi[3 + i] * xi[3 + j] - a * xi[3 + k]
        pose[j, i] = b * xi[3 + i] * xi[3 + j] + a * xi[3 + k]
        pose[i, 3] = a * xi[i] + b * (xi[3 + j] * xi[k] - xi[3 + k] * xi[j]) + c * along * xi[3 + i]
    pose[3, 3] = 1.0
    return pose


@kernel
def quaternion(pose: Array) -> Array:
    """The rotation as a unit (x, y, z, w) with w >= 0, from its largest component."""
    q = np.empty(4)
    trace = pose[0, 0] + pose[1, 1] + pose[2, 2]
    i = 0 if pose[0, 0] >= pose[1, 1] else 1
    i = i if pose[i, i] >= pose[2, 2] else 2
    if trace >= pose[i, i]:
        q[0], q[1], q[2] = pose[2, 1] - pose[1, 2], pose[0, 2] - pose[2, 0], pose[1, 0] - pose[0, 1]
        q[3] = 1.0 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        q[i], q[j], q[k] = 1.0 + 2.0 * pose[i, i] - trace, pose[i, j] + pose[j, i], pose[i, k] + pose[k, i]
        q[3] = pose[k, j] - pose[j, k]
    scale = math.copysign(1.0, q[3]) / math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    for i in range(4):
        q[i] *= scale
    return q


@kernel
def log(pose: Array) -> Array:
    """The inverse of `exp`."""
    q = quaternion(pose)
    sine = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
    angle = 2.0 * math.atan2(sine, q[3])
    if angle < 1e-3:
        scale, c = 2.0 + angle * angle / 12.0, 1.0 / 12.0
    else:
        scale, c = angle / sine, (1.0 - 0.5 * angle * q[3] / sine) / (angle * angle)
    xi = np.empty(6)
    for i in range(3):
        xi[3 + i] = scale * q[i]
    along = xi[3] * pose[0, 3] + xi[4] * pose[1, 3] + xi[5] * pose[2, 3]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        cross = xi[3 + j] * pose[k, 3] - xi[3 + k] * pose[j, 3]
        xi[i] = pose[i, 3] - 0.5 * cross + c * (along * xi[3 + i] - angle * angle * pose[i, 3])
    return xi


@kernel
def inverse(pose: Array) -> Array:
    result = np.zeros((4, 4))
    for i in range(3):
        for j in range(3):
            result[i, j] = pose[j, i]
            result[i, 3] -= pose[j, i] * pose[j, 3]
    result[3, 3] = 1.0
    return result


@kernel
def between(first: Array, second: Array) -> Array:
    """log(first^-1 second): the step in the body frame of `first` that leads to `second`."""
    return log(matmul(inverse(first), second))


@kernel
def retract(pose: Array, xi: Array) -> Array:
    """pose exp(xi), pulled back onto SE(3) so that rounding cannot build up over hours."""
    moved = matmul(pose, exp(xi))
    result = moved.copy()
    for i in range(3):
        for j in range(3):
            excess = moved[0, i] * moved[0, j] + moved[1, i] * moved[1, j] + moved[2, i] * moved[2, j] - (i == j)
            for row in range(3):
                result[row, j] -= 0.5 * moved[row, i] * excess
    return result


@kernel
def adjoint(pose: Array) -> Array:
    """Ad(T_a_b), which takes a twist from frame b to frame a."""
    result = np.zeros((6, 6))
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for column in range(3):
            result[i, column] = result[3 + i, 3 + column] = pose[i, column]
            result[i, 3 + column] = pose[j, 3] * pose[k, column] - pose[k, 3] * pose[j, column]
    return result


@kernel
def ad(xi: Array) -> Array:
    """The matrix of the Lie bracket [xi, .]."""
    result = np.zeros((6, 6))
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        result[k, j] = result[3 + k, 3 + j] = xi[3 + i]
        result[j, k] = result[3 + j, 3 + k] = -xi[3 + i]
        result[k, 3 + j], result[j, 3 + k] = xi[i], -xi[i]
    return result


@kernel
def ad_series(coefficients: Array, xi: Array, vector: Array) -> Array:
    """For M = sum c_n ad(xi)^n, the 6 x 13 block [M | d(M vector)/d xi | M vector], by Horner's rule."""
    angle = math.sqrt(xi[3] ** 2 + xi[4] ** 2 + xi[5] ** 2)
    terms, size = 3, 1.0
    while terms < len(coefficients) and size > 1e-11:
        size *= max(angle / terms, angle / 6.0)
        terms += 1
    block, older = np.zeros((6, 13)), np.zeros((6, 13))
    for n in range(terms - 1, -1, -1):
        block, older = older, block
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            vj, vk, wj, wk = xi[j], xi[k], xi[3 + j], xi[3 + k]
            for c in range(13):
                block[i, c] = wj * older[k, c] - wk * older[j, c] + vj * older[3 + k, c] - vk * older[3 + j, c]
                block[3 + i, c] = wj * older[3 + k, c] - wk * older[3 + j, c]
        for i in range(3):  # d(ad(xi) u)/d xi = -ad(u)
            j, k = (i + 1) % 3, (i + 2) % 3
            for row, column, value in ((0, 6, older[3 + i, 12]), (3, 9, older[3 + i, 12]), (0, 9, older[i, 12])):
                block[row + k, column + j] -= value
                block[row + j, column + k] += value
        for i in range(6):
            block[i, i] += coefficients[n]
            block[i, 12] += coefficients[n] * vector[i]
    return block
