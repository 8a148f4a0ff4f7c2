import numpy as np
import pytest

from steam_dicp_ros import Config, WheelSample
from steam_dicp_ros.core.numerics.se3 import between, exp, retract
from steam_dicp_ros.sensors.wheels.check import WheelCheck
from steam_dicp_ros.sensors.wheels.factor import add_wheels
from steam_dicp_ros.sensors.wheels.model import ERROR_TIME, WheelModel
from steam_dicp_ros.sensors.wheels.samples import Readings, WheelBuffer

TIMES = np.arange(0.0, 16.0, 0.1)
SPEEDS = np.interp(TIMES, [0, 3, 5, 6, 8, 11, 13], [5, 5, 0, 0, -2, -2, 4])


def states_for(readings):
    check = WheelCheck()
    changes = np.diff(readings, prepend=np.inf)
    return [check.compare(*one, 0.1) or check.state.value for one in zip(readings, SPEEDS, changes == 0, strict=True)]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("change", "state"),
    [
        (lambda read: 1.04 * read, "verified"),
        (np.abs, "unsigned"),
        (lambda read: 2.237 * read, "misscaled"),
        (lambda read: np.where(TIMES > 2.5, read[25], read), "stuck"),
        (lambda read: read[::-1] + 7.0 * np.sin(3 * TIMES), "inconsistent"),
    ],
)
def test_each_fault_gets_its_name(change, state, seed):
    states = states_for(change(SPEEDS + np.random.default_rng(seed).normal(0, 0.03, len(TIMES))))
    assert states[125] == state and set(states) <= {"unverified", "verified", state}


def test_a_verdict_is_taken_back():
    states = states_for(np.where(TIMES < 4.0, 2.0, 1.0) * SPEEDS + 0.01 * np.sin(50 * TIMES))
    assert "misscaled" in states and states[-1] == "verified"


@pytest.mark.parametrize("seed", range(5))
def test_the_factors_gradient_is_that_of_its_errors(seed):
    rng = np.random.default_rng(seed)
    poses, matrix = np.array([np.eye(4), exp(rng.normal(0, 0.05, 6))]), rng.normal(size=(4, 6))
    values, system = matrix @ between(*poses) / ERROR_TIME + rng.normal(0, 1e-3, 4), np.zeros((24, 25))
    add_wheels(system, poses, ERROR_TIME, matrix, values[None], np.ones(4), 0.0)

    def cost(step):
        errors = matrix @ between(retract(poses[0], step[:6]), retract(poses[1], step[12:18])) / ERROR_TIME - values
        return 0.5 * errors @ errors

    gradient = [(cost(1e-6 * step) - cost(-1e-6 * step)) / 2e-6 for step in np.eye(24)]
    np.testing.assert_allclose(system[:, -1], gradient, atol=3e-3 * np.abs(gradient).max())


def test_a_base_that_does_slip_sideways_is_not_held_to_its_heading():
    rng, noises = np.random.default_rng(0), []
    readings = Readings(np.array([2.0]), *np.zeros((3, 1)), (0.0, 0.0), False)
    for slip in (0.0, 0.5):
        model = WheelModel(np.eye(4), True)
        for _ in range(100):
            model.learn(readings, np.array([2.0, rng.normal(0, slip), 0, 0, 0, 0]), 0.1, np.ones(4, bool))
        noises.append(model.expected(readings).noise[1] ** 0.5)
    assert noises[0] < 0.03 and noises[1] > 0.3


def test_a_dropout_leaves_a_scan_without_readings_but_not_a_blackout():
    buffer = WheelBuffer(Config(use_wheels=True))
    for count in (*range(100), *range(130, 200)):
        buffer.add(WheelSample(count * 20_000_000, 1.0))
    assert buffer.read(22 * 10**8, 23 * 10**8, 1) is None and buffer.read(10**9, 35 * 10**8, 5) is not None


def test_the_buffer_stays_small_and_begins_again_with_a_looped_bag():
    buffer = WheelBuffer(Config(use_wheels=True))
    for count in range(1, 20_000):
        buffer.add(WheelSample(count * 20_000_000, 1.0))
        if count % 500 == 0:
            assert buffer.read((count - 5) * 20_000_000, count * 20_000_000, 1).speeds == pytest.approx(1.0)
    assert len(buffer._rows) <= 4096
    buffer.add(WheelSample(0, 2.0))
    assert buffer.read(0, 10**8, 1).speeds == pytest.approx(2.0) and buffer.read(0, 10**9, 1) is None
