"""The file that holds a map. docs/maps.md describes its format."""

import hashlib
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.whole_file import replacing
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.array_archive import DAMAGE, ArrayArchive
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.earth.projection import checked_projector
from steam_dicp_ros.maps.graph.edges import Edge, EdgeKind, Fixes, Graph, Placement, Up
from steam_dicp_ros.maps.recognition.landmarks import Landmarks
from steam_dicp_ros.maps.submaps import Submap

MAP_FILE, MAP_VERSION = "submaps.npz", 2
_FORMAT = "steam_dicp_ros map"
_OVERVIEW_POINTS, _HELD_SUBMAPS = 400_000, 8
# Limits, far above what is written: outdoors 33 submaps for each km, each with some 60,000 points and 60 landmarks.
MOST_SUBMAPS, MOST_POINTS, MOST_LANDMARKS = 50_000, 5_000_000, 200
_MOST_VIEWS, _MOST_HEADER_BYTES, _MOST_EDGES = 1_000_000, 65_536, 20  # the last for each submap
_MOST_FIXES = 10_000_000
_FARTHEST_POSE, _SUBMAP_REACH = 1e9, 1e5  # m
_RESOLUTIONS, _SCALES = (1e-6, 10.0), (0.01, 10.0)


def write_saved_map(folder: Path, atlas: Atlas, graph: Graph) -> None:
    submaps, places, edges = atlas.submaps, atlas.places, graph.edges
    header: dict[str, Any] = {"format": _FORMAT, "version": MAP_VERSION, "frame_id": graph.frame_id or _id_of(atlas)}
    arrays = {
        "poses": np.array(atlas.poses),
        "resolutions": np.array([submap.resolution for submap in submaps]),
        "scales": np.array([submap.scale for submap in submaps]),
        "levels": np.array([place.to_level for place in places]),
        "landmark_counts": np.array([len(place.feet) for place in places], np.int64),
        "landmarks": np.concatenate([place.feet for place in places]),
        "overview": overview_of(atlas),
        "edges": np.array([edge[:2] for edge in edges], np.int64).reshape(-1, 2),
        "edge_kinds": np.array([edge.kind for edge in edges], np.int64),
        "edge_poses": np.array([edge.pose for edge in edges], float).reshape(-1, 4, 4),
        "edge_covariances": np.array([edge.covariance for edge in edges], float).reshape(-1, 6, 6),
        "ups": np.array(
            [
                [*graph.ups[one].direction, graph.ups[one].deviation] if one in graph.ups else [0.0] * 4
                for one in range(len(submaps))
            ]
        ),
        "stamps": graph.stamps_ns,
        "drives": graph.drives,
        "tiles": np.array([atlas.tiles], np.int64),
    }
    if (placement := graph.placement) is not None:
        arrays |= {"origin": np.array(placement.origin), "earth_covariances": placement.covariances}
        arrays |= {
            "fix_submaps": placement.fixes.submaps.astype(np.int64),
            "fixes": np.column_stack(placement.fixes[1:]),
        }
        header |= {} if placement.projector is None else {"projector": placement.projector}
    with replacing(folder / MAP_FILE) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        for name, array in chain(arrays.items(), _members_of(submaps)):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.ascontiguousarray(array), allow_pickle=False)


def _id_of(atlas: Atlas) -> str:
    """Of a new frame. The same scans give the same."""
    arrays = atlas.poses, *(array for place in atlas.places for array in place)
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:32]


def _members_of(submaps: Sequence[Submap]) -> Iterator[tuple[str, Array]]:
    """One submap at a time, since they may be read on demand."""
    for index, submap in enumerate(submaps):
        arrays = {"points": submap.steps, "rays": submap.rays, "path": submap.path, "changes": submap.changes}
        yield from ((f"{name}_{index}", array) for name, array in arrays.items() if array.size)


def overview_of(atlas: Atlas) -> Array:
    """A sample (N, 3) of the whole map to look at, relative to the first submap's position."""
    most, shift = max(_OVERVIEW_POINTS // len(atlas.poses), 1), atlas.poses[0][:3, 3]
    clouds = [submap.cloud(pose, most)[:3].T - shift for submap, pose in zip(atlas.submaps, atlas.poses, strict=True)]
    return np.concatenate(clouds).astype(np.float32)


class SavedMap(Sequence[Submap]):
    """Its submaps, each read when it is asked for. The file stays open, so saving over it does no harm."""

    def __init__(self, path: Path) -> None:
        """`path` is a map's folder, or the file in it. All is checked now, and not when the vehicle gets there."""
        self.path = path / MAP_FILE if path.is_dir() else path
        with self._reading():
            require_map_at(path)
            self._archive = ArrayArchive(self.path)
            header = json.loads(self._archive.bytes_of("header.json", _MOST_HEADER_BYTES))
            version = self._version(header)
            poses = self._poses("poses", range(1, MOST_SUBMAPS + 1), _FARTHEST_POSE)
            count = len(poses)
            self._resolutions = self._archive.array("resolutions", "f8", (count,), _RESOLUTIONS)
            self._scales = self._archive.array("scales", "f8", (count,), _SCALES)
            levels = self._poses("levels", count, _SUBMAP_REACH)
            counts = self._archive.array("landmark_counts", "i8", (count,), (0, MOST_LANDMARKS))
            feet = self._archive.array("landmarks", "f8", (int(counts.sum()), 3), (-_SUBMAP_REACH, _SUBMAP_REACH))
            tiles = self._archive.array("tiles", "i8", (1,), (0, count))[0] if "tiles" in self._archive else 0
            places = list(map(Landmarks, levels, np.split(feet, np.cumsum(counts)[:-1])))
            self.atlas = Atlas(self, poses, places, int(tiles))
            graph = Graph.along(poses) if version == 1 else self._graph(count, header.get("projector"))
            self.graph = replace(graph, frame_id=str(header.get("frame_id") or _id_of(self.atlas)))
        for edge in self.graph.edges:
            if edge.kind is EdgeKind.LOOP:
                self.atlas.note_loop(edge.first, edge.second)
        self._overview()
        for index in range(count):
            self._read(index, self._archive.checked)
        self._recent = lru_cache(_HELD_SUBMAPS)(lambda index: self._read(index, self._archive.array))

    def __len__(self) -> int:
        return len(self._scales)

    def __getitem__(self, index: Any) -> Any:
        return self._recent(index)

    def __iter__(self) -> Iterator[Submap]:
        return map(self._recent, range(len(self)))

    def _read(self, index: int, read: Callable[..., Array]) -> Submap:
        resolution, scale = float(self._resolutions[index]), float(self._scales[index])
        with self._reading():
            steps = read(f"points_{index}", "i2", (3, range(1, MOST_POINTS + 1)))
            rays = read(f"rays_{index}", "i1", steps.shape)
            path = read(f"path_{index}", "f8", (range(1, _MOST_VIEWS + 1), 3), (-_SUBMAP_REACH, _SUBMAP_REACH))
            submap = Submap(steps, rays, resolution, scale, path)
            if f"changes_{index}" in self._archive:
                return replace(submap, changes=read(f"changes_{index}", "i2", (4, range(MOST_POINTS + 1))))
        return submap

    def overview(self) -> Array:
        """A sample (N, 3) of the whole map, to look at."""
        return self._overview() + self.atlas.poses[0][:3, 3]

    def _overview(self) -> Array:
        with self._reading():
            shape, bounds = (range(MOST_POINTS + 1), 3), (-_FARTHEST_POSE, _FARTHEST_POSE)
            return self._archive.checked("overview", "f4", shape, bounds)

    def _version(self, header: Any) -> int:
        if header["format"] != _FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] > MAP_VERSION:
            raise InputError(
                f"the map {self.path} has format version {header['version']}, and this release reads up to "
                f"{MAP_VERSION}: update steam_dicp_ros"
            )
        return int(header["version"])

    def _graph(self, count: int, projector: Any) -> Graph:
        read = self._archive.array
        pairs = read("edges", "i8", (range(_MOST_EDGES * count + 1), 2), (0, count - 1))
        kinds = map(EdgeKind, read("edge_kinds", "i8", (len(pairs),)).tolist())
        poses = self._poses("edge_poses", len(pairs), _FARTHEST_POSE)
        covariances = read("edge_covariances", "f8", (len(pairs), 6, 6), (-(_FARTHEST_POSE**2), _FARTHEST_POSE**2))
        if (pairs[:, 0] >= pairs[:, 1]).any() or (np.einsum("nii->ni", covariances) <= 0.0).any():
            raise ValueError("edges has one that leads backwards, or whose variance is not positive")
        edges = [Edge(*pair, *rest) for pair, *rest in zip(pairs.tolist(), poses, covariances, kinds, strict=True)]
        ups = {
            index: Up(row[:3], row[3])
            for index, row in enumerate(read("ups", "f8", (count, 4), (-1.0, 1.0)))
            if row[3] > 0.0
        }
        drives = read("drives", "i8", (count,), (0, np.inf))
        return Graph(edges, ups, read("stamps", "i8", (count, 2)), drives, self._placement(count, projector))

    def _placement(self, count: int, projector: Any) -> Placement | None:
        if "origin" not in self._archive:
            return None
        read, bounds = self._archive.array, (-(_FARTHEST_POSE**2), _FARTHEST_POSE**2)
        origin = read("origin", "f8", (3,), (-2e4, 2e4))
        covariances = read("earth_covariances", "f8", (count, 6, 6), bounds)
        submaps = read("fix_submaps", "i8", (range(_MOST_FIXES + 1),), (0, count - 1))
        rows = read("fixes", "f8", (len(submaps), 10), bounds)
        if abs(origin[0]) > 90.0 or (rows[:, 6:9] <= 0.0).any() or (np.einsum("nii->ni", covariances) < 0.0).any():
            raise ValueError("origin has no latitude, or a deviation on the earth is not positive")
        fixes = Fixes(submaps, rows[:, :3], rows[:, 3:6], rows[:, 6:9], rows[:, 9] > 0.0)
        return Placement(tuple(origin.tolist()), fixes, covariances, projector and checked_projector(projector))

    def _poses(self, name: str, count: int | range, reach: float) -> Array:
        poses = self._archive.array(name, "f8", (count, 4, 4), (-reach, reach))
        rotations = poses[:, :3, :3]
        is_orthonormal = np.allclose(rotations @ rotations.transpose(0, 2, 1), np.eye(3), atol=1e-3)
        if not (is_orthonormal and (np.linalg.det(rotations) > 0.0).all() and np.allclose(poses[:, 3], (0, 0, 0, 1))):
            raise ValueError(f"{name} has a matrix that is no rigid pose")
        return poses

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"cannot read the map: {error}") from None
        except MemoryError:
            raise InputError(f"there is too little memory to open the map {self.path}") from None
        except DAMAGE as error:
            raise InputError(f"the map {self.path} is damaged: {error}. Copy it again, or make it anew") from None


def require_map_at(path: Path) -> None:
    """Raises `InputError`, which says what is there instead, unless `path` looks like a map or its folder."""
    file = path / MAP_FILE if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"there is no map at {path}: it would be {MAP_FILE}, which `steam-dicp map` writes")
    if file.name == MAP_FILE:
        return
    with file.open("rb") as opened:
        start = opened.read(8)
    if not start.startswith(b"PK"):  # as every zip does
        is_cloud = start.startswith((b"ply", b"# .PCD", b"VERSION", b"LASF"))
        kind = "is a plain point cloud: see `steam-dicp import-map`" if is_cloud else "is not a saved map"
        beside = f"its folder, {file.parent}" if file.with_name(MAP_FILE).is_file() else "a folder"
        raise InputError(f"{file} {kind}. Give {beside}, with the {MAP_FILE} that `steam-dicp map` writes")
