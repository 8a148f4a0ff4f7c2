"""A simulated drive: scans on demand, and their ground truth."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.tools.simulation.imu import imu_readings
from steam_dicp_ros.tools.simulation.lidars import LIDARS, SCAN_SHARE, IdealLidar, scan_pattern
from steam_dicp_ros.tools.simulation.raycast import SECTORS, cast
from steam_dicp_ros.tools.simulation.road import Motion, Road
from steam_dicp_ros.tools.simulation.scenes import SCENES, TILE

START_NS = 1_700_000_000 * 10**9
_REACH = 150.0  # m
# Each lidar's name, its mount on the first, and the share of a period by which its scans follow.
UNITS = (
    ("front", (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0),
    ("rear", (-2.6, -0.2, -0.1, 0.0, 0.0, 3.1), 0.55),
    ("left", (-0.8, 0.7, 0.0, 0.0, 0.05, 1.4), 0.2),
    ("right", (-0.8, -0.7, 0.0, 0.0, 0.05, -1.4), 0.8),
    ("front_left", (0.3, 0.6, -0.5, 0.0, 0.0, 0.6), 0.0),
    ("front_right", (0.3, -0.6, -0.5, 0.0, 0.0, -0.6), 0.4),
)


@dataclass(frozen=True)
class Drive:
    scene: str = "tunnel"
    seed: int = 0
    rays: int = 100_000
    rate: float = 10.0  # Hz
    doppler_noise: float | None = None  # m/s; by default the lidar's own, as is the pattern
    pattern: str | None = None
    shake: float = 1.0
    stop: tuple[float, float] | None = None  # when the car comes to rest, and for how long (s)
    lidar: str = "ideal"
    unit: int = 0  # which of the vehicle's lidars scans. Poses and twists are always those of the first

    @cached_property
    def motion(self) -> Motion:
        scene = SCENES[self.scene]
        road = Road(scene.swing, scene.wavelength, np.random.default_rng([self.seed, 1]).uniform(0.0, 2.0 * np.pi))
        return Motion(road, scene.speed, self.shake, self.stop, self.seed)

    def poses(self, stamps_ns: Array) -> Array:
        """True poses of the sensor, from where it is at the start of the first scan."""
        return np.linalg.inv(self.motion.poses(np.zeros(1))) @ self.motion.poses(
            (np.asarray(stamps_ns) - START_NS) * 1e-9
        )

    def twists(self, stamps_ns: Array) -> Array:
        return self.motion.twists((np.asarray(stamps_ns) - START_NS) * 1e-9)

    def scans(self, count: int) -> Iterator[Scan]:
        return (self.labelled_scan(index)[0] for index in range(count))

    def imu_samples(self, start: int = -1) -> Iterator[ImuSample]:
        """Without end, from that whole second of the drive."""
        for second in itertools.count(start):
            for time, row in zip(*imu_readings(self.motion, self.seed, second), strict=True):
                yield ImuSample(START_NS + 1000 * round(time * 1e6), row[:3], row[3:])

    def labelled_scan(self, index: int) -> tuple[Scan, Array]:
        """A scan, and which of its points lie on moving vehicles."""
        _, mount, phase = UNITS[self.unit]
        rng, start = np.random.default_rng([self.seed, 2 + 10 * self.unit, index]), (index + phase) / self.rate
        lidar, duration = self._lidar, SCAN_SHARE / self.rate
        sectors, times = self._sectors_and_times
        poses = self.motion.poses(start + np.linspace(0.0, duration, 49)) @ pose_from_mount(mount)
        depths = rng.standard_exponential(len(times), np.float32)
        ranges, doppler, moving, on_road = cast(
            lidar.directions, sectors, times, poses, duration, self._boxes(start), depths
        )
        seen, points, doppler = lidar.measure(ranges, doppler, on_road, start, rng)
        return Scan(START_NS + round(start * 1e9), points, times[seen], doppler), moving[seen]

    @cached_property
    def _lidar(self) -> IdealLidar:
        kind = LIDARS[self.lidar]
        noise = kind.doppler_noise if self.doppler_noise is None else self.doppler_noise
        return kind(
            scan_pattern(self.pattern or kind.pattern, self.rays),
            noise,
            np.random.default_rng([self.seed, 3 + 10 * self.unit]),
        )

    @cached_property
    def _sectors_and_times(self) -> tuple[Array, Array]:
        rays = self._lidar.rays
        sectors = np.floor(rays.azimuth / (2.0 * np.pi) * SECTORS).astype(np.int64) % SECTORS
        return sectors, np.round(rays.progress * SCAN_SHARE / self.rate, 6)

    @cached_property
    def _tiles(self) -> dict[int, list[tuple[float, ...]]]:
        return {}

    def _boxes(self, time: float) -> Array:
        scene, road = SCENES[self.scene], self.motion.road
        here, soon = self.motion.along(np.array([time, time + 1.0 / self.rate]))
        wanted = range(int((here - _REACH) // TILE), int((here + _REACH) // TILE) + 1)
        for tile in set(self._tiles) - set(wanted):
            del self._tiles[tile]
        for tile in set(wanted) - set(self._tiles):
            boxes = scene.scenery(np.random.default_rng([self.seed, 4, tile % 2**32]), tile * TILE)
            self._tiles[tile] = [(*box, 0.0) for box in boxes]
        rows = [box for tile in wanted for box in self._tiles[tile]]

        for number, lane in enumerate(scene.lanes):
            speed, shift = ((soon - here) * self.rate, here) if lane.speed is None else (lane.speed, lane.speed * time)
            for slot in range(
                int((here - shift - _REACH) // lane.spacing), int((here - shift + _REACH) // lane.spacing) + 1
            ):
                lot, jitter = np.random.default_rng([self.seed, 5, number, slot % 2**32]).random(2)
                size = (14.0, 2.5, 3.6) if lot < lane.truck_share else (4.4, 1.8, 1.3)
                slack = 0.0 if lane.speed is None else lane.spacing - 18.0
                rows.append(
                    (shift + lane.offset + slot * lane.spacing + jitter * slack, lane.left, 0.3, *size, 0.0, 0.0, speed)
                )

        along, left, base, length, width, height, turn, softness, speed = np.array(rows).T
        x, y, heading = road.place(along, left)
        halves = 0.5 * length, 0.5 * width, 0.5 * height
        cos, sin = np.cos(heading + turn), np.sin(heading + turn)
        return np.column_stack([x, y, base + halves[2], *halves, cos, sin, speed, speed * np.tan(heading), softness])
