"""The environment that makes Fast DDS use the profile for large clouds."""

from collections.abc import Mapping

from steam_dicp_ros.shared_files import shared_file

_OLD, _NEW = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"


def profile_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """What to add to `environment`: nothing if the user has a profile of their own."""
    if environment.get(_OLD) or environment.get(_NEW):
        return {}
    distribution = environment.get("ROS_DISTRO")
    names = (_OLD, _NEW) if not distribution else (_OLD,) if distribution < "kilted" else (_NEW,)
    return dict.fromkeys(names, str(shared_file("config/fastdds_large_clouds.xml")))
