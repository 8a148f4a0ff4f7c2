"""The mathematics in plain NumPy and SciPy, to hold the kernels against."""

import numpy as np
from scipy.linalg import expm, logm

from steam_dicp_ros.core.trajectory.knots import Knots


def skew(v):
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


def exp(xi):
    return expm(np.block([[skew(xi[3:]), xi[:3, None]], [np.zeros((1, 4))]]))


def log(pose):
    matrix = logm(pose).real
    return np.array([*matrix[:3, 3], matrix[2, 1], matrix[0, 2], matrix[1, 0]])


def ad(xi):
    return np.block([[skew(xi[3:]), skew(xi[:3])], [np.zeros((3, 3)), skew(xi[3:])]])


def right_jacobian(xi):
    return expm(np.block([[-ad(xi), np.eye(6)], [np.zeros((6, 12))]]))[:6, 6:]


def transition_and_covariance(seconds):
    """By Van Loan's method."""
    order, drift, noise = 2, np.eye(2, k=1), np.diag([0.0, 1.0])
    blocks = expm(np.block([[-drift, noise], [np.zeros((order, order)), drift.T]]) * seconds)
    return blocks[order:, order:].T, blocks[order:, order:].T @ blocks[:order, order:]


def interpolate(knots, seconds, time):
    """Pose and twist at `time`, for knots `seconds` apart."""
    knot = min(int(time / seconds), len(knots.poses) - 2)
    time, rates = time - knot * seconds, knots.rates.reshape(len(knots.poses), -1, 6)
    xi = log(np.linalg.inv(knots.poses[knot]) @ knots.poses[knot + 1])
    start, end = (
        np.vstack([np.zeros(6), rates[knot]]),
        np.vstack([xi, np.linalg.solve(right_jacobian(xi), rates[knot + 1].T).T]),
    )
    (phi, q), (whole_phi, whole_q) = (transition_and_covariance(span) for span in (time, seconds))
    psi = q @ transition_and_covariance(seconds - time)[0].T @ np.linalg.inv(whole_q)
    local = (phi - psi @ whole_phi) @ start + psi @ end
    return knots.poses[knot] @ exp(local[0]), right_jacobian(local[0]) @ local[1]


def finite_differences(function, size, step=1e-4):
    return np.stack([(function(step * unit) - function(-step * unit)) / (2 * step) for unit in np.eye(size)], axis=-1)


def symmetric(system):
    """H and g of an upper-triangular [H | g]."""
    upper = np.triu(system[:, :-1])
    return upper + np.triu(upper, 1).T, system[:, -1]


def random_knots(rng, count, seconds, turn=0.5, roughness=1.0):
    twist, poses, rates = np.array([25.0, 1.0, -0.5, 0.0, 0.0, turn]), [exp(rng.normal(size=6))], []
    for _ in range(count):
        wobble = roughness * rng.normal(size=6) * [0.3, 0.3, 0.3, 0.05, 0.05, 0.05]
        rates.append(wobble + twist)
        poses.append(poses[-1] @ exp((twist + 0.5 * wobble) * seconds))
    return Knots(np.array(poses[:-1]), np.array(rates))
