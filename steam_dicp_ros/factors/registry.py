"""The measurements that the window uses beside the planes."""

from steam_dicp_ros.factors.doppler_input import DopplerInput
from steam_dicp_ros.factors.gyroscope import Gyroscope
from steam_dicp_ros.factors.measurement import Measurement

MEASUREMENTS: list[type[Measurement]] = [
    DopplerInput,
    Gyroscope,
]
