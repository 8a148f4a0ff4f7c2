"""What is known of one sensor's place and clock, against the reference frame."""

from typing import NamedTuple

from steam_dicp_ros.core.runtime.arrays import Array


class MountEstimate(NamedTuple):
    """Its seven values are a shift and a turn in the reference frame's axes, and a time."""

    given: Array  # T_reference_sensor
    pose: Array  # the same, as estimated
    time_offset: float  # s, to be added to its stamps
    covariance: Array
    prior_deviations: Array
    times_moved: int  # how often it stopped fitting a mount that had been confirmed
    is_placed_by_arrival: bool = False  # then the user has been told of its clock
