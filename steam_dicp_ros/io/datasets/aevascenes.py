"""A sequence of AevaScenes: six lidars, an .npz file for each of their scans, and one index."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.io.recording import GroundTruth, Recording
from steam_dicp_ros.io.text import read_text
from steam_dicp_ros.io.trajectories import Trajectory, pose_from_fields
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.notices import log

_USUAL_LIDAR = "front_wide_lidar"
_RAW, _COMPENSATED = "point_cloud_raw_path", ("point_cloud_compensated_path", "point_cloud_path")


class AevaScenes(Recording):
    format, index = "aevascenes", "sequence.json"

    def __init__(self, path: Path, lidar: str | None) -> None:
        self.path = path
        try:
            sequence = json.loads(read_text(path / self.index))
            self._mounts = {
                name: _pose(one) for name, one in sequence["metadata"]["vehicle_to_lidar_extrinsics"].items()
            }
            self._lidar = self._choose(lidar)
            frames = [frame for frame in sequence["frames"] if self._lidar in frame["point_cloud"]]
            self._stamps_ns = [int(frame["timestamp_ns"]) for frame in frames]
            self._files = [self._file(frame["point_cloud"][self._lidar]) for frame in frames]
            self._vehicle_poses = [_pose(frame["ego_pose"]) for frame in frames if frame.get("ego_pose")]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
            raise InputError(f"{path / self.index} is not an index of AevaScenes: {error!r}") from None
        self.count = len(frames)
        if not all(is_raw for _, is_raw in self._files):
            log.warning(
                f"{path} has compensated clouds only, as the first release of AevaScenes has. Their Doppler and point "
                "times are left out; version 2 has raw clouds."
            )

    def clouds(self, start: int = 0, stop: int | None = None) -> Iterator[Cloud | ScanError]:
        for stamp_ns, (file, is_raw) in list(zip(self._stamps_ns, self._files, strict=True))[start:stop]:
            try:
                with np.load(file) as arrays:  # the labels are pickled, and never loaded
                    more = {"velocity": "<f4", "time_offset_ns": "<i4"} if is_raw else {}
                    columns = {name: arrays[name].ravel().astype(kind) for name, kind in more.items()}
                    cloud = Cloud.from_records(stamp_ns, self._lidar, point_records(arrays["xyz"], **columns))
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
                yield ScanError(f"cannot read {file.name}: {error}")
            else:
                yield cloud

    def ground_truth(self) -> GroundTruth | None:
        if not self._vehicle_poses or len(self._vehicle_poses) != len(self._stamps_ns):
            return None
        return GroundTruth(Trajectory(np.array(self._vehicle_poses) @ self.mount(), np.array(self._stamps_ns)))

    def mount(self) -> Array:
        return self._mounts[self._lidar]

    def topics(self) -> list[str]:
        return [name + " (in use)" * (name == self._lidar) for name in self._mounts]

    def _choose(self, wanted: str | None) -> str:
        name = wanted or (_USUAL_LIDAR if _USUAL_LIDAR in self._mounts else next(iter(self._mounts), ""))
        if name not in self._mounts:
            raise InputError(f"{self.path} has no lidar {name!r}; choose with --topic: {', '.join(self._mounts)}")
        log.info(f"reading the lidar {name}")
        return name

    def _file(self, entry: dict[str, str]) -> tuple[Path, bool]:
        """The raw cloud if there is one, and whether there is."""
        key = next((key for key in (_RAW, *_COMPENSATED) if entry.get(key)), _RAW)
        return self.path / entry[key], key == _RAW


def _pose(value: dict[str, Any]) -> Array:
    return pose_from_fields(value["translation"], value["rotation"])
