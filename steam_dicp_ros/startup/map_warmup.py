"""Compiling, or loading, the kernels of mapping and localisation before the first real scan."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, quaternion, retract
from steam_dicp_ros.maps.atlas import Atlas, View
from steam_dicp_ros.maps.recognition.columns import find_columns
from steam_dicp_ros.maps.recognition.landmarks import find_landmarks
from steam_dicp_ros.maps.recognition.rivals import Look, Rivals
from steam_dicp_ros.maps.submaps import Submap, Views, averaged, gathered
from steam_dicp_ros.settled_scan import FIRST_POSE, SettledScan
from steam_dicp_ros.startup.warmup import with_sound_cache


def warm_up_maps() -> None:
    with_sound_cache(_find_a_yard_again)


def _find_a_yard_again() -> None:
    rng, pose, path = np.random.default_rng(0), np.eye(4), np.zeros((1, 3))
    ground = rng.uniform([-15.0, -15.0, -2.0], [15.0, 15.0, -2.0], (8000, 3))
    poles = np.repeat(ground[:12], 50, axis=0) + np.outer(rng.uniform(0.0, 5.0, 600), [0.0, 0.0, 1.0])
    scan, views = SettledScan(0, pose, np.vstack([ground, poles]), FIRST_POSE), Views()
    views.take(scan)
    cloud = averaged(gathered([scan], pose), 1.0)
    place, submap = find_landmarks(cloud[:3], path, 1.0, None), Submap.of(cloud, 1.0, path)
    atlas, look = Atlas([submap], [pose], [place]), Look(View(cloud, 1.0), find_columns(submap, place.to_level), pose)
    Rivals(atlas, 1.0).weigh(look, [(one.pose, None) for one in atlas.candidates(place, 1.0)], [], lambda *_: 0.0)
    quaternion(retract(pose, adjoint(pose)[0]))
