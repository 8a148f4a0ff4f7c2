import numpy as np

from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState

TWIST = np.array([10.0, 0.0, 0.0, 0.1, 0.1, 0.2])
STATE = SensorState(0, np.eye(4), TWIST, TWIST, np.zeros((12, 12)))


def test_only_the_turn_about_the_vertical_goes_on_and_it_fades():
    later = STATE.carried(STATE.guess(10**9, 0))
    np.testing.assert_allclose(later.up, [0.0, 0.0, 1.0], atol=1e-12)
    assert 0.1 < later.twist[5] < np.arctan2(later.pose[1, 0], later.pose[0, 0]) < 0.2


def test_the_covariance_grows_with_time():
    sooner, later = (np.diag(STATE.carried(STATE.guess(seconds * 10**9, 0)).covariance) for seconds in (1, 2))
    assert (sooner > 0.0).all() and (later > sooner).all()
