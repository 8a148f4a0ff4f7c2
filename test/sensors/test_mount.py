"""The state that every mount and clock shares, on made-up estimates."""

import numpy as np
import pytest

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.sensors.mount import TIME, TURN, Mount, per_state, to_sensor_axes, turn_covariance

DEVIATIONS, LASTING = per_state(0.1, 0.05, 0.02), per_state(0.01, 0.001, 0.001)
STATES = np.array([0.1, -0.2, 0.05, 0.0, 0.0, 0.04, 0.015])


@pytest.fixture
def mount():
    mount = Mount(DEVIATIONS, LASTING)
    mount.given, mount.given_offset = pose_from_mount((1.0, 2.0, 3.0, np.pi, 0.3, 2.0)), 0.5
    mount.follow(STATES, np.diag((0.1 * DEVIATIONS) ** 2))
    return mount


def test_the_states_are_in_the_reference_frames_axes_however_the_sensor_is_turned(mount):
    estimate = mount.estimate(mount.correction)
    np.testing.assert_allclose(estimate.pose, pose_from_mount((1.1, 1.8, 3.05, np.pi, 0.3, 2.04)), atol=1e-12)
    assert estimate.time_offset == pytest.approx(0.515)
    np.testing.assert_allclose(estimate.covariance.diagonal(), (0.1 * DEVIATIONS) ** 2 + LASTING**2)


def test_a_small_correction_is_the_step_that_the_jacobians_assume(mount):
    correction = 1e-6 * np.random.default_rng(0).normal(size=7)
    step = between(mount.given, mount.pose(correction))
    np.testing.assert_allclose(step, to_sensor_axes(mount.given) @ correction[:6], atol=1e-10)


def test_relinearizing_keeps_the_estimate_and_later_steps_add_to_it(mount):
    before = mount.estimate(mount.correction)
    mount.relinearize_turn()
    assert not mount.correction[TURN].any() and mount.correction[TIME] == STATES[TIME]
    np.testing.assert_allclose(mount.pose(mount.correction), before.pose, atol=1e-12)
    mount.follow(STATES + 0.01 * np.eye(7)[5], mount.covariance)
    np.testing.assert_allclose(mount.pose(mount.correction), pose_from_mount((1.1, 1.8, 3.05, np.pi, 0.3, 2.05)))


def test_an_estimate_can_be_taken_back_without_touching_the_windows_numbers(mount):
    mount.restart_at(np.zeros(7))
    mount.follow(STATES, mount.covariance)
    np.testing.assert_allclose(mount.pose(mount.correction), mount.given, atol=1e-12)


def test_widening_shows_at_once_and_reaches_the_window_once(mount):
    known, extra = mount.covariance, turn_covariance(0.01 * np.eye(3))
    mount.widen(extra)
    mount.follow(STATES, known)  # the window has not had it yet
    np.testing.assert_allclose(mount.covariance, known + extra)
    np.testing.assert_allclose(mount.take_widening(), extra)
    mount.follow(STATES, known + extra)
    np.testing.assert_allclose(mount.covariance, known + extra)
    assert not mount.take_widening().any()


def test_only_a_confirmed_mount_counts_as_moved(mount):
    mount.reopen(np.eye(7))
    mount.is_confirmed = True
    mount.reopen(np.eye(7))
    mount.reopen(np.eye(7))
    assert mount.times_moved == 1 and not mount.is_confirmed


def test_a_sensor_that_fits_nowhere_is_reported_as_it_was_given(mount):
    mount.relinearize_turn()
    estimate = mount.estimate(None)
    assert estimate.pose is mount.given and estimate.time_offset == 0.5
    np.testing.assert_allclose(estimate.covariance.diagonal(), DEVIATIONS**2)
