"""What to do with recordings that hold a lidar's packets, which only its driver can turn into points."""

from collections.abc import Mapping
from pathlib import Path

_THEN_RECORD = "record its PointCloud2 topic with `ros2 bag record`, or run the node on that topic"
_FILES = {
    ".pcap": f"holds a lidar's raw network packets. Replay it through the lidar's ROS driver, and {_THEN_RECORD}.",
    ".osf": (
        "is a recording of Ouster's SDK. Convert it with `ouster-cli source FILE save scan.pcd`, number the files "
        "in a folder of their own, and give that folder."
    ),
}
_FILES[".pcapng"] = _FILES[".pcap"]
_PACKET_TYPES = ("Packet", "VelodyneScan", "PandarScan", "UdpFrame", "RslidarScan")


def advice_on_file(path: Path) -> str:
    """For a file, or for a folder that holds one. Empty if there is no such file."""
    files = sorted(path.iterdir())[:200] if path.is_dir() else [path]
    return next((f"{file} {_FILES[file.suffix.lower()]}" for file in files if file.suffix.lower() in _FILES), "")


def advice_on_topics(types: Mapping[str, str]) -> str:
    """From each topic's type. It ends with a space, unless it is empty."""
    for topic, kind in sorted(types.items(), key=lambda item: "imu" in item[0]):
        if "livox" in kind and kind.endswith("CustomMsg"):
            return (
                f"{topic} has Livox's custom messages. Set the driver's xfer_format to 0 and record again, or "
                "republish the topic as PointCloud2 with each point's time. "
            )
        if any(word in kind.rpartition("/")[2] for word in _PACKET_TYPES):
            return f"{topic} has raw packets. Play the bag into the lidar driver's decoder, and {_THEN_RECORD}. "
    return ""
