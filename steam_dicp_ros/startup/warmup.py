"""Compiling, or loading, every kernel before the first real scan."""

import gc
import json
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from logging import INFO
from typing import Any

import numpy as np
from numba.core import event

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.columns import gather_columns
from steam_dicp_ros.core.numerics.elimination import add_bordered, eliminate
from steam_dicp_ros.core.numerics.se3 import ad, quaternion
from steam_dicp_ros.core.runtime.jit import cache_root
from steam_dicp_ros.core.runtime.notices import Notices, log
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.knots import Knots, reach_of
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS
from steam_dicp_ros.estimate import DopplerState, Health, TrackingState
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.factor import DopplerFactor, DopplerNoise
from steam_dicp_ros.sensors.doppler.frontend import DopplerScan
from steam_dicp_ros.sensors.doppler.ray_origin import find_ray_offset
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.overlap import Overlap
from steam_dicp_ros.sensors.geometry.point_to_plane import PointToPlane
from steam_dicp_ros.sensors.geometry.rigid_alignment import align_rigidly
from steam_dicp_ros.sensors.geometry.search import search
from steam_dicp_ros.sensors.imu.bursts import spread_bursts
from steam_dicp_ros.sensors.imu.factor import ImuFactor
from steam_dicp_ros.sensors.imu.gyroscope import corrected_rates
from steam_dicp_ros.sensors.imu.samples import ImuTrack
from steam_dicp_ros.sensors.imu.states import BIAS_SIZE
from steam_dicp_ros.sensors.imu.stream_check import StreamCheck
from steam_dicp_ros.sensors.pointing.pair_fit import fit_elevation
from steam_dicp_ros.sensors.rig.mount import LidarMount
from steam_dicp_ros.sensors.sensor import Gravity
from steam_dicp_ros.sensors.wheels.factor import WheelFactor
from steam_dicp_ros.sensors.wheels.model import WheelModel
from steam_dicp_ros.sensors.wheels.samples import WheelBuffer
from steam_dicp_ros.startup.progress import reporting_progress
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.output.drive_map import DriveMap
from steam_dicp_ros.tracking.output.levelling import Levelling
from steam_dicp_ros.tracking.scan_window import ScanWindow
from steam_dicp_ros.tracking.sensors import Sensors
from steam_dicp_ros.tracking.track_map import TrackMap
from steam_dicp_ros.wheels import WheelSample

# The settings that decide which kernels are used.
_SELECTING = [
    "plane_source",
    "weighting",
    "dense_doppler",
    "average_points",
    "use_imu",
    "use_wheels",
    "lidars",
    "drive_map_megabytes",
]
_NOTICES = Notices()  # a program may warm up for several configurations


class _NotCachedError(Exception):
    """A kernel would have to be compiled."""


class _OnlyFromCache(event.Listener):
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: event.Event) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCachedError

    def on_end(self, _: event.Event) -> None:
        pass


def warm_up(config: Config) -> None:
    with_sound_cache(lambda: _load({name: getattr(config, name) for name in _SELECTING}))


def _load(settings: dict[str, Any]) -> None:
    """Take every kernel from the cache, which other processes fill if need be.

    A process that has compiled a kernel calls another copy of its helpers than one that has loaded it. The two round
    differently, so the first run would not give the same path as the later ones.
    """
    try:
        with event.install_listener("numba:compile", _OnlyFromCache()):
            _drive(settings)
    except _NotCachedError:
        kept = f"they are then cached in {cache_root()}" if cache_root() else "no folder is writable to cache them"
        _NOTICES.once(INFO, f"compiling the numerical kernels, up to about 150, which takes a minute or two; {kept}")
        with _compiling(json.dumps(settings)):
            pass
        _drive(settings)


@contextmanager
def _compiling(*words: str) -> Iterator[None]:
    """Run this module in another process, and wait for it at the end. Whatever that leaves out is compiled here."""
    process, same_package = None, os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    if cache_root():
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-m", __spec__.name, *words], env=same_package, stderr=subprocess.DEVNULL
            )
    try:
        yield
        if process is not None:
            process.wait()
    finally:
        if process is not None:
            process.terminate()


def with_sound_cache(use_kernels: Callable[[], None]) -> None:
    try:
        with reporting_progress(cache_root()):
            use_kernels()
    except (EOFError, pickle.UnpicklingError):  # a power loss can leave files of the cache empty
        if (root := cache_root()) is None:
            raise
        log.warning(f"the kernel cache in {root} is damaged, so it is made anew")
        for file in root.rglob("*.nb[ci]"):
            file.unlink(missing_ok=True)
        use_kernels()


def _drive(settings: dict[str, Any], is_compiling: bool = False) -> None:
    """Drive through a small room. If it `is_compiling`, a second process compiles the solver meanwhile."""
    config = Config().updated(settings)
    small = replace(config, min_matches=10, plane_neighbors=5, lidars=(), drive_map_megabytes=0)
    with _rare_collection(), ExitStack() as solver:
        if is_compiling and (os.cpu_count() or 1) > 1:
            solver.enter_context(_compiling())
        odometry, local_map = Odometry(small), LocalMap(small, Workers(1))
        prepared = [one for index in range(5) if (one := odometry.prepare(_room_scan(index)))]
        frames = [one.frame for one in prepared]
        local_map.insert(frames[0].map_points.vectors, frames[0].voxel_size, True)
        local_map.match(frames[0].keypoints.vectors)
        local_map.crop(np.zeros(3))
        local_map.points()
        table = np.frombuffer(bytes(12), np.uint8).reshape(1, 12)
        gather_columns(table, np.zeros(5, int), np.zeros(0, int))
        Overlap(*frames[:2]).search(np.eye(3))
        align_rigidly(frames[1].keypoints.vectors.copy(), np.eye(4), local_map.match, 1.0, small.point_noise)
        search(
            frames[0].keypoints.vectors.copy(),
            np.ones(len(frames[0].keypoints)),
            np.eye(4),
            1e-4 * np.eye(6),
            local_map.match,
            1.0,
        )
        fit_elevation(frames[0].map_points.vectors, frames[1].keypoints.raised(0.0).vectors, np.eye(4), 1.0, 0.02)
        find_ray_offset(frames[0].keypoints, np.array([1.0, 0.0, 0.0]))
        _warm_up_planes(small, frames[1].keypoints, local_map)
        solver.close()
        estimates = [odometry.update(one) for one in prepared]
        eliminate(np.eye(1, 2), 1)
        add_bordered(np.eye(1, 2), np.eye(1, 2), 0, np.arange(1))
        reach_of(np.zeros(6), 1, 6, 1.0)
        quaternion(estimates[-1].pose)
        odometry.state_at(estimates[-1].stamp_ns)
        odometry.predict(estimates[-1].stamp_ns + 10**7)
        odometry.moving_mask()
        odometry.window()[-1].scan()
        if config.lidars:
            _warm_up_further_lidar(small, frames[0])
        if config.drive_map_megabytes:
            DriveMap(1.0, 1).points()
        if config.use_imu:
            _warm_up_imu()
        if config.use_wheels:
            _warm_up_wheels(config)


def _warm_up_planes(config: Config, keypoints: Samples, local_map: LocalMap) -> None:
    """The one factor that the second process leaves out, since it needs the map's kernels."""
    curve, factor = _curve_at_rest(), PointToPlane(config, keypoints, np.zeros(len(keypoints)))
    factor.associate(curve, local_map, 1.0, True)
    factor.add_to(np.zeros((24, 25)), curve, np.zeros(0), 1.0)


def _warm_up_further_lidar(config: Config, frame: Frame) -> None:
    samples, states = frame.during(0, 10**7).keypoints.moved(np.eye(4)), np.zeros(0)
    samples = samples.in_time_order(np.arange(len(samples)), len(samples) + 1)
    noise = DopplerNoise(samples.counts, np.zeros(3), 1.0)
    factor = DopplerFactor(config, samples, np.zeros(len(samples)), noise, np.empty((3, 0)), slice(0), np.eye(4))
    factor.add_to(np.zeros((24, 25)), _curve_at_rest(), states, 0.0)
    ad(np.zeros(6))
    LidarMount().follow(np.zeros(7), np.eye(7))


def _warm_up_imu() -> None:
    track, curve = (
        ImuTrack(0, np.linspace(0.0, 0.1, 11), np.arange(66.0).reshape(11, 6), np.eye(4), 0.01),
        _curve_at_rest(),
    )
    spread_bursts(track.times, 2)
    noise = StreamCheck().examine(track, 0, 10**8).noise
    system, bias = np.zeros((24 + BIAS_SIZE, 25 + BIAS_SIZE)), np.zeros(BIAS_SIZE)
    factor = ImuFactor(track, noise, 1.0, curve.timeline, bias, slice(BIAS_SIZE))
    factor.add_to(system, curve, bias, 0.0)
    factor.force_error(curve, bias)
    corrected_rates(factor.rates(bias), bias)
    Levelling(True).levelled(np.eye(4), np.zeros(3), Gravity(np.ones(3), np.ones(3), True, ""), 0.0)


def _warm_up_wheels(config: Config) -> None:
    buffer = WheelBuffer(config)
    buffer.add(WheelSample(0, 1.0))
    readings = buffer.read(0, 10**8, 1)
    assert readings is not None
    factor = WheelFactor(WheelModel(np.eye(4), False).expected(readings), False)
    factor.add_to(np.zeros((24, 25)), _curve_at_rest(), np.zeros(0), 0.0)


def _warm_up_solver() -> None:
    """The window's kernels, on a scan that was not sampled, so that those of the front end are not needed."""
    config, scan = Config(), _room_scan(0)
    assert scan.time_offsets is not None and scan.doppler is not None
    samples = Samples(np.array([*scan.coordinates, scan.time_offsets, scan.doppler, np.ones(len(scan.points))], float))
    ego = EgoVelocity(np.zeros(3), np.zeros(3), 0.0, 0.1)
    doppler = DopplerScan(ego, samples.as_directions(), samples.counts, np.zeros(3))
    window = ScanWindow(config, np.eye(4), Sensors(config), TrackMap(config, Workers(1)), Stopwatch())
    times = (ScanTime(index * 10**8, 0.0, 0.09) for index in range(3))
    first, *later = (Frame(scan, time, samples, samples, 1.0, ego.up, doppler) for time in times)
    window.begin_map(first, np.eye(4), np.zeros(6))
    for frame in later:
        window.accept(draft := window.draft(frame), window.attempt(draft))
    health = Health(TrackingState.TRACKING, DopplerState.VERIFIED)
    BaseFrame.of(np.eye(4), np.eye(4)).estimate(window.newest_state(), health, NO_MOTIONS)


@contextmanager
def _rare_collection() -> Iterator[None]:
    """Numba makes a great many lasting objects. Walking them slows its work, and later takes longer than a scan."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


def _curve_at_rest() -> Curve:
    """Two knots, which are 24 unknowns."""
    return Curve(Timeline(0, 10**8, 1, 1), Knots(np.array([np.eye(4)] * 2), np.zeros((2, 6))))


def _room_scan(index: int) -> Scan:
    rays = np.random.default_rng(index).normal(size=(6000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    times, velocity = np.linspace(0.0, 0.09, len(rays)), np.array([1.0, 0.0, 0.0])
    origins = np.outer(0.1 * index + times, velocity)
    ranges = ((np.sign(rays) * [5.0, 4.5, 4.0] - origins) / rays).min(axis=1)
    return Scan(index * 100_000_000, rays * ranges[:, None], times, -rays[:, 0] * velocity[0])


if __name__ == "__main__":
    if sys.argv[1:]:
        _drive(json.loads(sys.argv[1]), is_compiling=True)
    else:
        with _rare_collection():
            _warm_up_solver()
