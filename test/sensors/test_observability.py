import numpy as np
import pytest

from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, axis_names
from steam_dicp_ros.sensors.geometry.degeneracy import Constraints
from steam_dicp_ros.sensors.observability import ALL_AXES, Observability, Observed

BARE_GROUND = Constraints(0, ALL_MOTIONS.where([0, 1, 5]), ALL_MOTIONS.where([5]))
DOPPLER, GYROSCOPE, SPEED = Observed(ALL_AXES), Observed(turn_axes=ALL_AXES), Observed(ALL_AXES[:1])
BEHIND, ABOVE = (Observed(ALL_AXES, place=np.array(place)) for place in ([-3.0, 0.0, 0.0], [0.1, 0.0, 2.0]))


@pytest.mark.parametrize(
    ("sensors", "left"),
    [
        ([], "x, y, yaw"),
        ([DOPPLER], "yaw"),
        ([GYROSCOPE], "x, y"),
        ([DOPPLER, GYROSCOPE], ""),
        ([DOPPLER, BEHIND], ""),
        ([DOPPLER, ABOVE], "yaw"),
        ([SPEED], "y, yaw"),
        ([SPEED, GYROSCOPE], "y"),
        ([Observed(ALL_AXES[2:])], "x, y, yaw"),
        ([DOPPLER, Observed(turn_axes=ALL_AXES[2:])], ""),
    ],
)
def test_what_is_left_unobserved_on_bare_ground(sensors, left):
    unobserved = Observability(sensors).unobserved(BARE_GROUND)
    assert axis_names(unobserved.twists) == left
    np.testing.assert_allclose(unobserved.duals @ unobserved.twists.T, np.eye(unobserved.size), atol=1e-12)
