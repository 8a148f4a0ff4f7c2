"""The odometry's messages as estimates."""

import numpy as np
from nav_msgs.msg import Odometry

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import DopplerState, Estimate, Health, TrackingState
from steam_dicp_ros.ros.messages import pose_matrix, stamp_of

_LEAST_JUMP = 1.0, 0.3  # m and rad: beyond these, the odometry may have lost its track


def estimate_of(message: Odometry, previous: Odometry | None) -> Estimate:
    state = TrackingState.RECOVERING if previous and _has_jumped(previous, message) else TrackingState.TRACKING
    of_pose, of_twist = (np.reshape(one.covariance, (6, 6)) for one in (message.pose, message.twist))
    health = Health(state, DopplerState.UNVERIFIED)
    return Estimate(stamp_of(message), _pose_of(message), _twist_of(message), of_pose, of_twist, health)


def _pose_of(message: Odometry) -> Array:
    return pose_matrix(message.pose.pose.position, message.pose.pose.orientation)


def _twist_of(message: Odometry) -> Array:
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    return np.array([linear.x, linear.y, linear.z, angular.x, angular.y, angular.z])


def _has_jumped(previous: Odometry, message: Odometry) -> bool:
    """The message has no health, and the settled scans would tell only half a second later."""
    seconds = (stamp_of(message) - stamp_of(previous)) * 1e-9
    surprise = between(_pose_of(previous), _pose_of(message)) - seconds * _twist_of(previous)
    return bool((np.linalg.norm(surprise.reshape(2, 3), axis=1) > _LEAST_JUMP).any())
