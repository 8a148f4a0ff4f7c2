"""Continuous-time lidar odometry with Doppler velocity."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steam_dicp_ros.calibration import Calibration, PointingCalibration, SensorCalibration, WheelCalibration
    from steam_dicp_ros.config import Config
    from steam_dicp_ros.errors import ConfigError, InputError, ScanError, SteamDicpError
    from steam_dicp_ros.estimate import (
        DopplerState,
        Estimate,
        Health,
        ImuState,
        LidarHealth,
        LidarState,
        TrackingState,
        WheelState,
    )
    from steam_dicp_ros.gnss import GnssFix, GnssState
    from steam_dicp_ros.imu import ImuSample
    from steam_dicp_ros.maps.earth.geodesy import GeodeticPose
    from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
    from steam_dicp_ros.maps.extension.extender import Extender
    from steam_dicp_ros.maps.localization.belief import MapPose
    from steam_dicp_ros.maps.localization.localizer import LocalizationState, Localizer
    from steam_dicp_ros.maps.mapper import ClosedMap, Mapper
    from steam_dicp_ros.odometry import Odometry
    from steam_dicp_ros.scan import Scan
    from steam_dicp_ros.settled_scan import SettledScan
    from steam_dicp_ros.wheels import WheelSample

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "ClosedMap",
    "Config",
    "ConfigError",
    "DopplerState",
    "Estimate",
    "Extender",
    "GeodeticPose",
    "GnssFix",
    "GnssLocalizer",
    "GnssState",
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
    "WheelCalibration",
    "WheelSample",
    "WheelState",
]
_HOMES: tuple[str, ...] = ("errors", "config", "scan", "imu", "wheels", "gnss", "estimate", "calibration")
_HOMES += ("settled_scan", "odometry", "maps.earth.geodesy", "maps.earth.gnss_localizer")
_HOMES += ("maps.localization.localizer", "maps.mapper", "maps.extension.extender")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without Numba."""
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
