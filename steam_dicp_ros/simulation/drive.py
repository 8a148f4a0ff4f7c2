"""A simulated drive: scans on demand, and their ground truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.simulation.raycast import SECTORS, cast
from steam_dicp_ros.simulation.road import Motion, Road
from steam_dicp_ros.simulation.scenes import SCENES, TILE

START_NS = 1_700_000_000 * 10**9
_RANGE_NOISE, _ANGLE_NOISE, _WILD_SHARE = 0.02, 3e-4, 0.002
_LINES, _REACH = 64, 150.0


@dataclass(frozen=True)
class Drive:
    scene: str = "tunnel"
    seed: int = 0
    rays: int = 100_000
    rate: float = 10.0  # Hz
    doppler_noise: float = 0.03  # m/s; the bias is in proportion
    pattern: str = "bands"  # bands: beams share out the view; raster: they climb it together; spinning: 360 degrees
    shake: float = 1.0
    stop: tuple[float, float] | None = None  # when the car comes to rest, and for how long (s)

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

    def labelled_scan(self, index: int) -> tuple[Scan, Array]:
        """A scan, and which of its points lie on moving vehicles."""
        rng, start = np.random.default_rng([self.seed, 2, index]), index / self.rate
        directions, sectors, times, bias = self._rays
        duration, count = 0.96 / self.rate, len(times)
        poses = self.motion.poses(start + np.linspace(0.0, duration, 49))
        depths = rng.standard_exponential(count, np.float32)
        ranges, doppler, moving = cast(directions, sectors, times, poses, duration, self._boxes(start), depths)

        seen = np.flatnonzero((ranges > 1.0) & (rng.random(count, np.float32) > 0.02 + (ranges / 250.0) ** 2))
        noise = rng.standard_normal((4, len(seen)), np.float32)
        ranges = ranges[seen] + _RANGE_NOISE * noise[0]
        x, y, z = directions.take(seen, axis=0).T * ranges
        points = np.array(
            [x - _ANGLE_NOISE * noise[1] * y, y + _ANGLE_NOISE * noise[1] * x, z + _ANGLE_NOISE * noise[2] * ranges]
        )
        doppler = doppler[seen] + bias[seen] + self.doppler_noise * noise[3]
        wild = rng.integers(max(len(seen), 1), size=int(_WILD_SHARE * len(seen)))
        doppler[wild] = rng.uniform(-50.0, 50.0, len(wild))
        return Scan(START_NS + round(start * 1e9), points.T, times[seen], doppler), moving[seen]

    @cached_property
    def _rays(self) -> tuple[Array, Array, Array, Array]:
        """Direction, azimuth sector, time and Doppler bias of each ray."""
        beams = {"bands": 4, "raster": 8, "spinning": _LINES}[self.pattern]
        shots, sweeps = self.rays // beams, _LINES // beams
        progress, beam = np.repeat(np.arange(shots) / shots, beams), np.tile(np.arange(beams), shots)
        sweep = np.floor(progress * sweeps)
        across = progress * sweeps - sweep - 0.5
        azimuth = across * np.radians(360.0 if self.pattern == "spinning" else 120.0) * (-1.0) ** sweep
        line = (sweep * beams + beam if self.pattern == "raster" else beam * sweeps + sweep) / (_LINES - 1)
        elevation = np.radians(-3.0 + 15.0 * np.sinh(3.0 * line - 1.5) / np.sinh(1.5))  # densest near the horizon

        offset, slope, ripple = np.random.default_rng([self.seed, 3]).normal(0.0, 0.5 * self.doppler_noise, (3, beams))
        bias = offset[beam] + slope[beam] * 2.0 * across * (-1.0) ** sweep + 0.3 * ripple[beam] * np.sin(5.0 * azimuth)
        directions = np.column_stack(
            [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
        )
        sectors = np.floor(azimuth / (2.0 * np.pi) * SECTORS).astype(np.int64) % SECTORS
        return directions, sectors, np.round(progress * 0.96 / self.rate, 6), bias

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
