"""A sequence of AevaScenes: six lidars, an .npz file for each of their scans, and one index."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.io.recording import GroundTruth, Recording
from steam_dicp_ros.io.text import read_text
from steam_dicp_ros.io.trajectories import Trajectory, pose_from_fields

_USUAL_LIDAR = "front_wide_lidar"
_RAW, _COMPENSATED = "point_cloud_raw_path", ("point_cloud_compensated_path", "point_cloud_path")


class AevaScenes(Recording):
    format, index = "aevascenes", "sequence.json"

    def __init__(self, path: Path, lidars: Sequence[str]) -> None:
        self.path = path
        try:
            sequence = json.loads(read_text(path / self.index))
            self._mounts = {
                name: _pose(one) for name, one in sequence["metadata"]["vehicle_to_lidar_extrinsics"].items()
            }
            chosen = self._choose(lidars)
            self._lidar, self.lidars = chosen[0], tuple(chosen) if len(chosen) > 1 else ()
            self._files = {
                lidar: [
                    (int(frame["timestamp_ns"]), *self._file(frame["point_cloud"][lidar]))
                    for frame in sequence["frames"]
                    if lidar in frame["point_cloud"]
                ]
                for lidar in chosen
            }
            frames = [frame for frame in sequence["frames"] if self._lidar in frame["point_cloud"]]
            self._stamps_ns = [stamp_ns for stamp_ns, _, _ in self._files[self._lidar]]
            self._vehicle_poses = [_pose(frame["ego_pose"]) for frame in frames if frame.get("ego_pose")]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
            raise InputError(f"{path / self.index} is not an index of AevaScenes: {error!r}") from None
        self.count = len(frames)
        if not all(is_raw for _, _, is_raw in self._files[self._lidar]):
            log.warning(
                f"{path} has compensated clouds only, as the first release of AevaScenes has. Their Doppler and point "
                "times are left out; version 2 has raw clouds."
            )

    def clouds(self, start: int = 0, stop: int | None = None) -> Iterator[Cloud | ScanError]:
        return self._read(self._lidar, slice(start, stop))

    def other_clouds(self, lidar: str) -> Iterator[Cloud | ScanError]:
        return self._read(lidar, slice(None))

    def _read(self, lidar: str, chosen: slice) -> Iterator[Cloud | ScanError]:
        for stamp_ns, file, is_raw in self._files[lidar][chosen]:
            try:
                with np.load(file) as arrays:  # the labels are pickled, and never loaded
                    more = {"velocity": "<f4", "time_offset_ns": "<i4"} if is_raw else {}
                    columns = {name: arrays[name].ravel().astype(kind) for name, kind in more.items()}
                    cloud = Cloud.from_records(stamp_ns, lidar, point_records(arrays["xyz"], **columns))
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
                yield ScanError(f"cannot read {file.name}: {error}")
            else:
                yield cloud

    def ground_truth(self) -> GroundTruth | None:
        if not self._vehicle_poses or len(self._vehicle_poses) != len(self._stamps_ns):
            return None
        return GroundTruth(Trajectory(np.array(self._vehicle_poses) @ self.mount(), np.array(self._stamps_ns)))

    def mount(self, lidar: str = "") -> Array:
        return self._mounts[lidar or self._lidar]

    def topics(self) -> list[str]:
        return [name + " (in use)" * (name in self._files) for name in self._mounts]

    def _choose(self, wanted: Sequence[str]) -> list[str]:
        """By default all, with the wide view ahead first."""
        names = list(wanted) or sorted(self._mounts, key=lambda name: name != _USUAL_LIDAR) or [""]
        for name in names:
            if name not in self._mounts:
                raise InputError(f"{self.path} has no lidar {name!r}; choose with --topic: {', '.join(self._mounts)}")
        log.info(f"reading {', '.join(names)}")
        return names

    def _file(self, entry: dict[str, str]) -> tuple[Path, bool]:
        """The raw cloud if there is one, and whether there is."""
        key = next((key for key in (_RAW, *_COMPENSATED) if entry.get(key)), _RAW)
        return self.path / entry[key], key == _RAW


def _pose(value: dict[str, Any]) -> Array:
    return pose_from_fields(value["translation"], value["rotation"])
