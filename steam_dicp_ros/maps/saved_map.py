"""The file that holds a map. docs/maps.md describes its format."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.whole_file import replacing
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.landmarks import Landmarks
from steam_dicp_ros.maps.submaps import Submap

MAP_FILE, MAP_VERSION = "submaps.npz", 1
_FORMAT = "steam_dicp_ros map"
_OVERVIEW_POINTS = 400_000
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError)


def write_saved_map(folder: Path, atlas: Atlas) -> None:
    submaps, places = atlas.submaps, atlas.places
    arrays = {
        "poses": np.array(atlas.poses),
        "resolutions": np.array([submap.resolution for submap in submaps]),
        "scales": np.array([submap.scale for submap in submaps]),
        "levels": np.array([place.to_level for place in places]),
        "landmark_counts": np.array([len(place.feet) for place in places], np.int64),
        "landmarks": np.concatenate([place.feet for place in places]),
        "overview": overview_of(atlas),
    }
    for index, submap in enumerate(submaps):
        arrays |= {f"points_{index}": submap.steps, f"rays_{index}": submap.rays, f"path_{index}": submap.path}
    with replacing(folder / MAP_FILE) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps({"format": _FORMAT, "version": MAP_VERSION}))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


def overview_of(atlas: Atlas) -> Array:
    """A sample (N, 3) of the whole map to look at, relative to the first submap's position."""
    most, shift = max(_OVERVIEW_POINTS // len(atlas.poses), 1), atlas.poses[0][:3, 3]
    clouds = [submap.cloud(pose, most)[:3].T - shift for submap, pose in zip(atlas.submaps, atlas.poses, strict=True)]
    return np.concatenate(clouds).astype(np.float32)


class SavedMap(Sequence[Submap]):
    """Its submaps, each read when it is asked for. The file stays open, so saving over it does no harm."""

    def __init__(self, path: Path) -> None:
        """`path` is a map's folder, or the file in it."""
        self.path = path / MAP_FILE if path.is_dir() else path
        if not self.path.is_file():
            raise InputError(f"there is no map at {path}: it would be {MAP_FILE}, which `steam-dicp map` writes")
        with self._reading():
            self._archive = zipfile.ZipFile(self.path)
            self._check_header(json.loads(self._archive.read("header.json")))
            poses = self._array("poses", "f8", None, 4, 4)
            self._resolutions, self._scales = (self._array(one, "f8", len(poses)) for one in ("resolutions", "scales"))
            counts, levels = self._array("landmark_counts", "i8", len(poses)), self._array("levels", "f8", *poses.shape)
            feet = np.split(self._array("landmarks", "f8", counts.sum(), 3), np.cumsum(counts)[:-1])
            if not len(poses) or min(self._resolutions.min(), self._scales.min()) <= 0.0:
                raise ValueError("it has no submaps, or one without a size")
            # Now, not at the moment that the vehicle gets there.
            if (damaged := self._archive.testzip()) is not None:
                raise ValueError(f"the checksum of {damaged} is wrong")
            for name in (f"{part}_{index}.npy" for part in ("points", "rays", "path") for index in range(len(poses))):
                self._archive.getinfo(name)
        self.atlas = Atlas(self, list(poses), list(map(Landmarks, levels, feet)))

    def __len__(self) -> int:
        return len(self._scales)

    def __getitem__(self, index: Any) -> Any:
        resolution, scale = float(self._resolutions[index]), float(self._scales[index])
        with self._reading():
            steps, path = self._array(f"points_{index}", "i2", 3, None), self._array(f"path_{index}", "f8", None, 3)
            rays = self._array(f"rays_{index}", "i1", *steps.shape)
        return Submap(steps, rays, resolution, scale, path)

    def overview(self) -> Array:
        """A sample (N, 3) of the whole map, to look at."""
        with self._reading():
            return self._array("overview", "f4", None, 3) + self.atlas.poses[0][:3, 3]

    def _check_header(self, header: Any) -> None:
        if header["format"] != _FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] > MAP_VERSION:
            raise InputError(
                f"the map {self.path} has format version {header['version']}, and this release reads up to "
                f"{MAP_VERSION}: update steam_dicp_ros"
            )

    def _array(self, name: str, kind: str, *shape: int | None) -> Array:
        """None in the shape stands for any length."""
        array = np.load(io.BytesIO(self._archive.read(f"{name}.npy")), allow_pickle=False)
        fits = array.ndim == len(shape) and all(
            one in (None, length) for one, length in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype != np.dtype(f"<{kind}") or (kind[0] == "f" and not np.isfinite(array).all()):
            raise ValueError(f"{name} has a wrong shape, type or value")
        return array

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"cannot read the map: {error}") from None
        except _DAMAGE as error:
            raise InputError(f"the map {self.path} is damaged: {error}. Copy it again, or make it anew") from None
