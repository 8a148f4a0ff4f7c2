"""Everything that the node publishes about its estimates. Clouds and the path are built only for a subscriber."""

import time
from collections import deque
from collections.abc import Sequence

from geometry_msgs.msg import PoseStamped, TwistWithCovarianceStamped
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.messages import cloud_message, fill_odometry, header, pose_message, with_points
from steam_dicp_ros.ros.node.frames import Frames
from steam_dicp_ros.ros.settled_topics import SettledPublisher
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.tracking.output.stretch import Stretch

_PATH_PERIOD = 0.5  # s; serialising a long path holds the GIL for milliseconds


class _Throttle:
    """Lets the newest state out at most once a period, also after the last scan and to a late subscriber."""

    def __init__(self, publisher: Publisher, period: float) -> None:
        self.publisher, self.changed = publisher, False
        self._period, self._next, self._subscribers = period, 0.0, 0

    def due(self) -> bool:
        subscribers, now = self.publisher.get_subscription_count(), time.monotonic()
        self.changed |= subscribers > self._subscribers
        self._subscribers = subscribers
        if not (subscribers and self.changed and now >= self._next):
            return False
        self.changed, self._next = False, now + self._period
        return True


class Publishers:
    def __init__(self, node: Node, config: Config, frames: Frames) -> None:
        self._frames, self._odom_frame = frames, config.odom_frame
        self._odometry = node.create_publisher(OdometryMessage, "~/odometry", 100)
        self._twist = node.create_publisher(TwistWithCovarianceStamped, "~/twist", 100)
        self._keypoints = node.create_publisher(PointCloud2, "~/keypoints", 2)
        self._moving = node.create_publisher(PointCloud2, "~/moving_points", 2)
        self._undistorted = node.create_publisher(PointCloud2, "~/undistorted_points", 2)
        self._predicted = node.create_publisher(OdometryMessage, "~/predicted_odometry", 100)
        self._settled = SettledPublisher(node)
        self._map = _Throttle(node.create_publisher(PointCloud2, "~/local_map", 1), config.map_publish_period)
        self._path = _Throttle(node.create_publisher(Path, "~/path", 1), _PATH_PERIOD)
        self._poses: deque[PoseStamped] = deque(maxlen=config.path_length)
        self._stamp_ns = 0
        self._message, self._prediction = OdometryMessage(), OdometryMessage()  # one for each thread that publishes

    def clear(self) -> None:
        self._poses.clear()

    def announce_restart(self, ended: Odometry | None) -> None:
        """The scans that are still in its window will not settle any further."""
        self._settled.announce_restart()
        if ended is not None:
            self._publish_stretches(ended.window(), ended.config)

    def publish_state(self, estimate: Estimate, config: Config) -> None:
        message = fill_odometry(self._message, estimate, config.odom_frame, config.base_frame)
        self._odometry.publish(message)
        if not config.predict_tf:
            self._frames.broadcast(estimate, config)
        self._twist.publish(
            TwistWithCovarianceStamped(header=header(estimate.stamp_ns, config.base_frame), twist=message.twist)
        )
        if estimate.health.restarted:
            self.clear()
        self._poses.append(pose_message(estimate.stamp_ns, config.odom_frame, estimate.pose))
        self._stamp_ns, self._map.changed, self._path.changed = estimate.stamp_ns, True, True

    def publish_prediction(self, estimate: Estimate, config: Config) -> None:
        if self._predicted.get_subscription_count():
            self._predicted.publish(fill_odometry(self._prediction, estimate, config.odom_frame, config.base_frame))
        if config.predict_tf:
            self._frames.broadcast(estimate, config)

    @property
    def wants_whole_scans(self) -> bool:
        return self._undistorted.get_subscription_count() + self._moving.get_subscription_count() > 0

    def publish_points(
        self, odometry: Odometry, frame: Frame, source: Cloud, whole: tuple[Scan, Array | None] | None
    ) -> None:
        """`whole` is the frame's scan before it was thinned, and the points of the `source` that are in it."""
        if self._keypoints.get_subscription_count():
            self._keypoints.publish(self._in_odom_frame(odometry.keypoints()))
        if whole is None:
            return
        scan, kept = whole
        if self._undistorted.get_subscription_count():
            points = odometry.undistorted_points(scan) / odometry.lidar_config().point_scale
            self._undistorted.publish(with_points(source, frame.time.header_end_ns, points, kept))
        if self._moving.get_subscription_count():
            moving = odometry.moving_mask(scan)
            more = {} if scan.doppler is None else {"velocity": scan.doppler[moving]}
            records = point_records(scan.points[moving], **more)
            self._moving.publish(cloud_message(Cloud.from_records(frame.scan.stamp_ns, source.frame_id, records)))

    def publish_settled(self, odometry: Odometry) -> None:
        self._publish_stretches(odometry.settled(), odometry.config)

    def publish_throttled(self, odometry: Odometry) -> None:
        if self._poses and self._map.due():
            self._map.publisher.publish(self._in_odom_frame(odometry.local_map()))
        if self._poses and self._path.due():
            self._path.publisher.publish(Path(header=header(self._stamp_ns, self._odom_frame), poses=list(self._poses)))

    def _publish_stretches(self, stretches: Sequence[Stretch], config: Config) -> None:
        for stretch in stretches if self._settled.is_wanted else ():
            self._settled.publish(stretch.scan(), config.odom_frame, config.base_frame)

    def _in_odom_frame(self, points: Array) -> PointCloud2:
        return cloud_message(Cloud.from_records(self._stamp_ns, self._odom_frame, point_records(points)))
