"""Scan patterns, and what a lidar makes of the true range and Doppler of each ray."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from steam_dicp_ros.core.runtime.arrays import Array

SCAN_SHARE = 0.96  # of the period
_LINES = 64
_RANGE_NOISE, _ANGLE_NOISE, _WILD_SHARE = 0.02, 3e-4, 0.002
_BEAMS = {"bands": 4, "raster": 8, "spinning": _LINES, "climbing": 4}


class Rays(NamedTuple):
    """One value for each ray, in the order of firing."""

    progress: Array  # through the scan, 0 to 1
    beam: Array
    line: Array  # from the lowest
    across: Array  # the view, -0.5 to 0.5
    azimuth: Array
    elevation: Array


def scan_pattern(name: str, count: int) -> Rays:
    """bands: beams share out the view. raster: they climb it together. spinning: 360 degrees.

    climbing: as an Aeva was seen to scan, always from left to right, and from the road up to 7 degrees.
    """
    beams = _BEAMS[name]
    shots, sweeps = count // beams, _LINES // beams
    progress, beam = np.repeat(np.arange(shots) / shots, beams), np.tile(np.arange(beams), shots)
    sweep = np.floor(progress * sweeps)
    across = (progress * sweeps - sweep - 0.5) * (-1.0 if name == "climbing" else (-1.0) ** sweep)
    line = sweep * beams + beam if name in ("raster", "climbing") else beam * sweeps + sweep
    if name == "climbing":
        width, degrees = 110.0, np.interp(line, [0, 19, 55, 63], [-11.2, -2.0, 3.0, 7.4])
    else:  # densest near the horizon
        width = 360.0 if name == "spinning" else 120.0
        degrees = -3.0 + 15.0 * np.sinh(3.0 * (line / (_LINES - 1)) - 1.5) / np.sinh(1.5)
    return Rays(progress, beam, line.astype(int), across, across * np.radians(width), np.radians(degrees))


def unit_vectors(azimuth: Array, elevation: Array) -> Array:
    return np.column_stack(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    )


class IdealLidar:
    """White noise, and a smooth Doppler bias for each beam. Every Doppler error is in proportion to the noise."""

    pattern, doppler_noise = "bands", 0.03  # unless others are asked for

    def __init__(self, rays: Rays, doppler_noise: float, rng: np.random.Generator) -> None:
        self.rays, self._noise = rays, doppler_noise
        self.directions = self._reported = unit_vectors(rays.azimuth, rays.elevation)
        offset, slope, ripple = rng.normal(0.0, 0.5 * doppler_noise, (3, rays.beam.max() + 1))[:, rays.beam]
        self._bias = offset + slope * 2.0 * rays.across + 0.3 * ripple * np.sin(5.0 * rays.azimuth)

    def measure(
        self, ranges: Array, doppler: Array, on_road: Array, time: float, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The rays that return, their points (N, 3) and their Doppler, for the scan that starts at `time`."""
        lost = self._loss(ranges, on_road)
        seen = np.flatnonzero((ranges > 1.0) & (rng.random(len(ranges), np.float32) > lost))
        noise = rng.standard_normal((4, len(seen)), np.float32)
        measured = ranges[seen] + _RANGE_NOISE * noise[0]
        x, y, z = self._reported.take(seen, axis=0).T * measured
        points = np.array(
            [x - _ANGLE_NOISE * noise[1] * y, y + _ANGLE_NOISE * noise[1] * x, z + _ANGLE_NOISE * noise[2] * measured]
        )
        doppler = self._doppler(doppler[seen] + self._bias[seen], seen, measured, noise[3], time, rng)
        wild = rng.integers(max(len(seen), 1), size=int(_WILD_SHARE * len(seen)))
        doppler[wild] = rng.uniform(-50.0, 50.0, len(wild))
        return seen, points.T, doppler

    def _loss(self, ranges: Array, on_road: Array) -> Array:
        return 0.02 + (ranges / 250.0) ** 2

    def _doppler(
        self, biased: Array, seen: Array, ranges: Array, white: Array, time: float, rng: np.random.Generator
    ) -> Array:
        return biased + self._noise * white


class RealisticLidar(IdealLidar):
    """The pattern, noise and biases that three real Aeva frames show. Drift, scale and aim errors are assumed."""

    pattern, doppler_noise = "climbing", 0.09  # near; it doubles by 100 m
    _NEIGHBOUR_CORRELATION, _SHARED_VARIANCE = 0.9, 0.95  # along a line

    def __init__(self, rays: Rays, doppler_noise: float, rng: np.random.Generator) -> None:
        super().__init__(rays, doppler_noise, rng)
        beams = rays.beam.max() + 1
        right, left = (np.exp((side * rays.across - 0.5) / reach) for side, reach in ((-1.0, 0.05), (1.0, 0.1)))
        self._bias = doppler_noise * (rng.normal(0.0, 0.48, _LINES)[rays.line] + 4.5 * right + 1.7 * left)
        self._scale, self._drift_phase = 1.0 + rng.normal(0.0, 0.001), rng.uniform(0.0, 2.0 * np.pi)
        askew = rng.normal(0.0, np.radians(0.015), (2, beams))[:, rays.beam]
        self._reported = unit_vectors(rays.azimuth + askew[0], rays.elevation + askew[1])

    def _loss(self, ranges: Array, on_road: Array) -> Array:
        """Asphalt returns little beyond 30 m."""
        return super()._loss(ranges, on_road) + on_road * np.interp(ranges, [20.0, 45.0], [0.0, 0.93])

    def _doppler(
        self, biased: Array, seen: Array, ranges: Array, white: Array, time: float, rng: np.random.Generator
    ) -> Array:
        shots, memory = (
            rng.standard_normal(len(self.rays.beam)).reshape(-1, self.rays.beam.max() + 1),
            self._NEIGHBOUR_CORRELATION,
        )
        shared = lfilter([np.sqrt(1.0 - memory**2)], [1.0, -memory], shots, axis=0).ravel()[seen]
        heavy_tailed = white * np.exp(0.5 * rng.standard_normal(len(seen)) - 0.25)
        scatter = np.sqrt(self._SHARED_VARIANCE) * shared + np.sqrt(1.0 - self._SHARED_VARIANCE) * heavy_tailed
        far, drift = np.interp(ranges, [15.0, 100.0], [0.0, 1.0]), 0.15 * np.cos(time / 20.0 + self._drift_phase)
        return self._scale * biased + self._noise * ((1.0 + far) * scatter + far**2 + drift)


LIDARS = {"ideal": IdealLidar, "realistic": RealisticLidar}
