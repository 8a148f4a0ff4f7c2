import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE
from steam_dicp_ros.sensors.imu import accelerometer, gyroscope
from steam_dicp_ros.sensors.imu.factor import ImuFactor
from steam_dicp_ros.sensors.imu.samples import ImuTrack
from steam_dicp_ros.sensors.imu.states import BIAS_SIZE
from steam_dicp_ros.sensors.imu.stream_check import ImuNoise
from support import oracles
from support.curves import SECONDS, SPANS, make_case, plus

SPAN = SECONDS / SPANS


def imu_case():
    rng, knots, _, _ = make_case(turn=1.0)
    times, timeline = np.arange(-15, 30) * 0.01, Timeline(0, round(2e9 * SECONDS), 2, SPANS)
    readings = np.sin(np.outer(times, rng.uniform(5.0, 30.0, 6)))
    track = ImuTrack(0, times, readings, pose_from_mount((0.5, -1.0, 0.2, 0.3, 1.0, -2.0)), 0.01)
    bias, size = rng.normal(0.0, 0.005, BIAS_SIZE), 3 * KNOT_SIZE
    factor = ImuFactor(track, ImuNoise(1e-6, 1e-4, 0.0), 1.0, timeline, bias, slice(BIAS_SIZE))
    return factor, Curve(timeline, knots), bias, size, np.zeros((size + BIAS_SIZE, size + BIAS_SIZE + 1))


def assert_normal_equations(system, jacobian, errors):
    hessian, gradient = oracles.symmetric(system)
    scale = np.linalg.norm(jacobian, axis=0) + 1e-3
    np.testing.assert_allclose((hessian - jacobian.T @ jacobian) / np.outer(scale, scale), 0.0, atol=2e-4)
    np.testing.assert_allclose(gradient / scale, jacobian.T @ errors / scale, atol=1e-3)


def test_the_gyroscopes_jacobian_against_finite_differences():
    factor, curve, bias, size, system = imu_case()

    def errors(step):
        poses, moved = Curve(curve.timeline, plus(curve.knots, step)).nodes.poses, bias + step[size:]
        return gyroscope.gyro_errors(poses, factor.rates(moved), factor.smooth, moved, SPAN)[0].ravel()

    nodes, variance = curve.nodes, 1e8  # so large that no error is an outlier
    gyroscope.add_gyro(
        system, nodes.poses, nodes.pose_jacobians, factor.rates(bias), factor.smooth, bias, SPAN, variance * SPAN, 0.0
    )
    jacobian = oracles.finite_differences(errors, len(system)).reshape(2, SPANS, 3, -1)
    jacobian[..., size:] = jacobian[..., size:].mean(axis=1, keepdims=True)  # only an interval's mean teaches the bias
    assert_normal_equations(variance * system, jacobian.reshape(-1, len(system)), errors(np.zeros(len(system))))


def test_the_accelerometers_jacobian_against_finite_differences():
    factor, curve, bias, size, system = imu_case()
    readings = factor.forces, factor.lever_speeds, factor.turn_rates
    variance = 1e8  # so large that no error is an outlier

    def errors(step):
        nodes, moved = Curve(curve.timeline, plus(curve.knots, step)).nodes, bias + step[size:]
        corrected = accelerometer.corrected_readings(*readings, moved)
        return accelerometer.velocity_errors(*nodes[:2], *corrected, moved, SPAN).ravel()

    accelerometer.add_accelerometer(system, *curve.nodes, *readings, bias, SPAN, variance)
    assert_normal_equations(
        variance * system, oracles.finite_differences(errors, len(system)), errors(np.zeros(len(system)))
    )
