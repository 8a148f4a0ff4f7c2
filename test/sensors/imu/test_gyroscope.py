import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.sensors.imu import gyroscope
from steam_dicp_ros.sensors.imu.samples import ImuTrack
from support import oracles
from support.curves import SECONDS, SPANS, every_model, make_case


@every_model
def test_the_jacobian_against_finite_differences(model, monkeypatch):
    rng, knots, _, _ = make_case(model, turn=1.0)
    times, timeline = np.arange(-5, 20) * 0.01, Timeline(model, 0, round(2e9 * SECONDS), 2, SPANS)
    readings = np.sin(np.outer(times, rng.uniform(5.0, 30.0, 6)))
    track = ImuTrack(0, times, readings, pose_from_mount((0, 0, 0, 0.3, 1.0, -2.0)), 0.01)
    bias, span, size = rng.normal(0.0, 0.005, gyroscope.BIAS_SIZE), SECONDS / SPANS, 3 * knots.knot_size
    factor = gyroscope.GyroFactor(track, 1e-6, timeline, bias, slice(len(bias)))

    def errors(step):
        poses, moved = Curve(timeline, knots.plus(step)).nodes.poses, bias + step[size:]
        return gyroscope.gyro_errors(poses, factor.measured(moved), moved, span)[0].ravel()

    system = np.zeros((size + len(bias), size + len(bias) + 1))
    factor.add_to(system, Curve(timeline, knots), bias, 0.0)
    jacobian = oracles.finite_differences(errors, len(system)).reshape(2, SPANS, 3, -1)
    jacobian[..., size:] = jacobian[..., size:].mean(axis=1, keepdims=True)  # only an interval's mean teaches the bias
    jacobian, (hessian, gradient) = jacobian.reshape(-1, len(system)), oracles.symmetric(system)
    weight, scale = hessian[size, size] / (2 * SPANS), np.linalg.norm(jacobian, axis=0) + 1e-3
    np.testing.assert_allclose((hessian / weight - jacobian.T @ jacobian) / np.outer(scale, scale), 0.0, atol=2e-4)
    np.testing.assert_allclose(gradient / weight / scale, jacobian.T @ errors(np.zeros(len(system))) / scale, atol=1e-3)
