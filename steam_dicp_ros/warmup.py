"""Compiling, or loading, every kernel before the first real scan."""

import gc
from dataclasses import replace
from logging import INFO

import numpy as np
from numba.core import event

from steam_dicp_ros.config import Config
from steam_dicp_ros.geometry.se3 import quaternion
from steam_dicp_ros.jit import cache_root
from steam_dicp_ros.notices import Notices
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.scan import Scan


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self._notices = Notices()

    def on_start(self, _: event.Event) -> None:
        kept = f"they are then cached in {cache_root()}" if cache_root() else "no folder is writable to cache them"
        self._notices.once(INFO, f"compiling the numerical kernels, which takes under a minute; {kept}")

    def on_end(self, _: event.Event) -> None:
        pass


def warm_up(config: Config) -> None:
    """Drive through a small room, with the settings that select kernels taken from `config`."""
    small = Config(plane_source=config.plane_source, weighting=config.weighting, min_matches=10, plane_neighbors=5)
    with event.install_listener("numba:compile", _Announcer()):
        odometry = Odometry(replace(small, dense_doppler=config.dense_doppler, average_points=config.average_points))
        for index in range(3):
            estimate = odometry.process(_room_scan(index))
        quaternion(estimate.pose)
        odometry.state_at(estimate.stamp_ns)
        odometry.moving_mask()
        odometry.local_map()
    gc.freeze()  # a full collection would otherwise walk all of Numba's objects, for longer than a scan lasts


def _room_scan(index: int) -> Scan:
    rays = np.random.default_rng(index).normal(size=(6000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    times, velocity = np.linspace(0.0, 0.09, len(rays)), np.array([1.0, 0.0, 0.0])
    origins = np.outer(0.1 * index + times, velocity)
    ranges = ((np.sign(rays) * [5.0, 4.5, 4.0] - origins) / rays).min(axis=1)
    return Scan(index * 100_000_000, rays * ranges[:, None], times, -rays[:, 0] * velocity[0])
