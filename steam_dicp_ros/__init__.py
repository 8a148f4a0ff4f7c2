"""Continuous-time lidar odometry with Doppler velocity."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steam_dicp_ros.calibration import Calibration, PointingCalibration, SensorCalibration
    from steam_dicp_ros.config import Config
    from steam_dicp_ros.errors import ConfigError, InputError, ScanError, SteamDicpError
    from steam_dicp_ros.estimate import DopplerState, Estimate, Health, ImuState, LidarHealth, LidarState, TrackingState
    from steam_dicp_ros.imu import ImuSample
    from steam_dicp_ros.maps.localization.localizer import LocalizationState, Localizer, MapPose
    from steam_dicp_ros.maps.mapper import ClosedMap, Mapper
    from steam_dicp_ros.odometry import Odometry
    from steam_dicp_ros.scan import Scan
    from steam_dicp_ros.settled_scan import SettledScan

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "ClosedMap",
    "Config",
    "ConfigError",
    "DopplerState",
    "Estimate",
    "Health",
    "ImuSample",
    "ImuState",
    "InputError",
    "LidarHealth",
    "LidarState",
    "LocalizationState",
    "Localizer",
    "MapPose",
    "Mapper",
    "Odometry",
    "PointingCalibration",
    "Scan",
    "ScanError",
    "SensorCalibration",
    "SettledScan",
    "SteamDicpError",
    "TrackingState",
]
_HOMES: tuple[str, ...] = ("errors", "config", "scan", "imu", "estimate", "calibration", "settled_scan", "odometry")
_HOMES += ("maps.localization.localizer", "maps.mapper")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without Numba."""
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
