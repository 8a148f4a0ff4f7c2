"""The list of streams."""

from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream
from steam_dicp_ros.io.streams.wheels import WHEELS

STREAMS = (IMU, WHEELS, GNSS)


def stream_of(message: SensorMessage) -> Stream:
    return next(stream for stream in STREAMS if isinstance(message.sample, stream.sample_type))
