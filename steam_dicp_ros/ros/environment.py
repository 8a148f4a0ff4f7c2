"""Environment variables for DDS."""

import os
from collections.abc import Mapping

from steam_dicp_ros.core.runtime.shared_files import shared_file

_OLD, _NEW = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"


def profile_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """What makes Fast DDS use the profile for large clouds: nothing if the user has chosen transports of their own."""
    if (
        any(map(environment.get, (_OLD, _NEW, "FASTDDS_BUILTIN_TRANSPORTS")))
        or environment.get("ROS_LOCALHOST_ONLY") == "1"
    ):
        return {}
    distribution = environment.get("ROS_DISTRO")
    names = (_OLD, _NEW) if not distribution else (_OLD,) if distribution < "kilted" else (_NEW,)
    return dict.fromkeys(names, str(shared_file("config/fastdds_large_clouds.xml")))


def local_environment() -> dict[str, str]:
    """A domain of this process's own, with no discovery traffic beyond the machine, and the profile if that allows."""
    local = {"ROS_DOMAIN_ID": str(1 + os.getpid() % 100), "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    local |= {"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {}
    return local | profile_environment(os.environ | local)
