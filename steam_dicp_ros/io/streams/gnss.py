"""The receiver's stream."""

from typing import Any

from steam_dicp_ros.gnss import NO_FIX, GnssFix
from steam_dicp_ros.io.streams.stream import Stream, deviation_of

_EAST, _NORTH, _UP = 0, 4, 8  # their variances among the 9 entries
_UNKNOWN, _DIAGONAL_KNOWN = 0, 2  # kinds of covariance


def _from_message(message: Any, stamp_ns: int) -> GnssFix:
    variances = message.position_covariance * (message.position_covariance_type != _UNKNOWN)
    deviations = deviation_of(max(variances[_EAST], variances[_NORTH])), deviation_of(variances[_UP])
    return GnssFix(stamp_ns, message.latitude, message.longitude, message.altitude, *deviations, message.status.status)


def _from_row(stamp_ns: int, values: list[float]) -> GnssFix:
    latitude, longitude, altitude, horizontal, vertical, status = [*values, 0.0, 0.0, 0.0][:6]
    return GnssFix(
        stamp_ns, latitude, longitude, altitude, horizontal, vertical, int(status) if 0 <= status < 128 else NO_FIX
    )


def _to_fields(fix: GnssFix) -> dict[str, Any]:
    level, up = fix.horizontal_deviation, fix.vertical_deviation
    return {
        "status.status": fix.status,
        "latitude": fix.latitude,
        "longitude": fix.longitude,
        "altitude": fix.altitude,
        "position_covariance": {_EAST: level * level, _NORTH: level * level, _UP: up * up},
        "position_covariance_type": _DIAGONAL_KNOWN if level else _UNKNOWN,
    }


GNSS = Stream(
    name="gnss",
    noun="GNSS receiver",
    topic_option="gnss_topic",
    sample_type=GnssFix,
    message_types=("sensor_msgs/msg/NavSatFix",),
    columns=("time", "latitude", "longitude", "altitude", "horizontal_deviation", "vertical_deviation", "status"),
    widths=(4, 6, 7),
    from_message=_from_message,
    from_row=_from_row,
    to_fields=_to_fields,
)
