"""The one configuration. ROS parameters, `--set` and the parameter reference all derive from it."""

import difflib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, replace
from numbers import Real
from typing import Any

from steam_dicp_ros.errors import ConfigError

Numbers = tuple[float, ...]
OUTDOOR_MAP_VOXEL = 1.0  # m
MOST_LIDARS = 8
MAP_NODES = ("steam_dicp_mapper", "steam_dicp_localizer")
# Those that the odometry does not have.
MAP_NODE_PARAMETERS = (
    *("map", "map_frame", "transform_tolerance", "odometry_node", "search_whole_map", "extend"),
    *("grid_topic", "grid_resolution", "grid_band", "grid_floor", "grid_half_width"),
)
GNSS_PARAMETERS = ("use_gnss", "gnss_antenna", "gnss_origin", "gnss_time_offset")  # which the maps' nodes act on
_LONGEST_OFFSET = 1e10  # s: one clock may count from 1970, and another from the start of its sensor
OF_LIDARS = ("lidars", "lidar_mounts", "lidar_settings", "lidar_time_offsets")  # they follow the order of the first
_SHARING = 0.7  # each of n lidars gets n^-this of the points, so that the time grows more slowly than n
_DECODER_SETTINGS = (
    "doppler_field",
    "doppler_sign",
    "doppler_scale",
    "point_scale",
    "time_field",
    "time_unit",
    "time_origin",
)
_LIDAR_SETTINGS = (
    *(*_DECODER_SETTINGS, "use_doppler", "use_point_times", "repair_stamps", "ray_origin", "elevation_offset"),
    *("min_range", "max_range", "max_points", "max_returns", "max_keypoints"),
)


def _number(default: Any, low: float, high: float, description: str, lengths: tuple[int, ...] = ()) -> Any:
    return field(default=default, metadata={"description": description, "range": (low, high), "lengths": lengths})


def _automatic(low: float, high: float, description: str) -> Any:
    """A length that follows the scene while it is 0."""
    return field(default=0.0, metadata={"description": description, "range": (low, high), "automatic": True})


def _choice(choices: tuple[str, ...], description: str) -> Any:
    return field(default=choices[0], metadata={"description": description, "choices": choices})


def _plain(default: Any, description: str) -> Any:
    return field(default=default, metadata={"description": description})


@dataclass(frozen=True)
class Config:
    """Every setting of the estimator, the decoder and the node. A wrong value raises `ConfigError`."""

    # Sensor
    min_range: float = _automatic(
        0.1, 100.0, "Nearer returns are ignored (m). 0 follows the scene, from 0.6 to 3. Set it to hide the vehicle."
    )
    max_range: float = _number(150.0, 1.0, 1000.0, "Farther returns are ignored (m). Raise `map_radius` with it.")
    use_doppler: bool = _plain(True, "Use Doppler where the scans have it. False is the paper's STEAM-ICP.")
    sensor_mount: Numbers = _number(
        (),
        -100.0,
        100.0,
        "The lidar's pose in the base frame: x, y, z (m), roll, pitch, yaw (rad). Set it where TF has no mount.",
        lengths=(0, 6),
    )
    doppler_field: str = _plain("", "The Doppler field's name. Set it if the name is not a known one.")
    doppler_sign: int = _number(
        1, -1, 1, "1 if receding points read positive. Set -1 if Doppler is reported as flipped."
    )
    time_field: str = _plain("", "The per-point time field's name. Set it if the name is not a known one.")
    time_unit: str = _choice(
        ("auto", "s", "ms", "us", "ns"), "The time field's unit. Set it if the logged guess is wrong."
    )
    time_origin: str = _choice(
        ("auto", "stamp", "absolute"), "Whether point times count from the header stamp. Set it if the guess is wrong."
    )

    # Sampling
    max_returns: int = _number(
        12_000, 1000, 5_000_000, "About this many returns of a scan are used, far ones by preference. More cost time."
    )
    sample_voxel_size: float = _automatic(
        0.02, 5.0, "A scan is thinned to this grid (m). 0 follows the scene, from 0.14 to 0.7."
    )
    average_points: bool = _plain(True, "Thin by averaging each voxel's returns. False picks one, as the paper does.")
    keypoint_voxel_size: float = _automatic(
        0.02, 10.0, "One keypoint is matched per voxel (m). 0 is one to two sample voxels, as `max_keypoints` allows."
    )
    max_keypoints: int = _number(1500, 100, 1_000_000, "The most keypoints in a scan. Lower it to save time.")
    remove_moving_points: bool = _plain(True, "Keep points that Doppler shows to move out of keypoints and map.")
    moving_sigmas: float = _number(
        4.5, 2.0, 100.0, "A point moves beyond this many measured Doppler deviations. Raise it if static points do."
    )

    # Map
    map_radius: float = _number(
        150.0, 5.0, 1000.0, "The map is cropped to this distance (m). Keep it near `max_range`."
    )
    map_voxel_size: float = _automatic(
        0.05, 10.0, "The size of a map voxel and the finest surfel (m). 0 is 1, with finer surfels in small scenes."
    )
    map_points_per_voxel: int = _number(20, 1, 100, "The most points in a voxel. Lower it for a lighter `~/local_map`.")
    map_point_spacing: float = _number(0.1, 0.0, 5.0, "The least distance between a voxel's points (m).")
    map_delay: int = _number(
        1,
        0,
        49,
        "A scan enters the map this many scans later, refined; one fewer without point times. Below `window_size`.",
    )
    plane_source: str = _choice(
        ("surfels", "neighbors"), "Planes cached per voxel, or fitted to nearest map points as in the paper (slower)."
    )
    surfel_levels: int = _number(3, 1, 5, "Surfel sizes, each three times the last. More help a sparse lidar.")
    plane_neighbors: int = _number(20, 4, 100, "The points in a plane, with `plane_source: neighbors`.")

    # Trajectory
    motion_prior: str = _choice(("wnoa", "wnoj", "singer"), "No effect: the prior is always `wnoa`.")
    qc: Numbers = _number(
        (0.05, 0.05, 0.05, 0.005, 0.005, 0.005),
        1e-6,
        1e6,
        "Power of the noise on acceleration: translation, then rotation, in the base frame.",
        lengths=(6,),
    )
    qc_jerk: Numbers = _number((30.0, 30.0, 30.0, 10.0, 10.0, 10.0), 1e-6, 1e6, "No effect.", lengths=(6,))
    adaptive_qc: bool = _plain(True, "Learn the power of the prior from the motion seen. False keeps `qc` as it is.")
    singer_decay: float = _number(20.0, 0.01, 100.0, "No effect.")
    states_per_scan: int = _number(2, 1, 8, "Trajectory states in each scan. More follow vibration, and cost time.")
    window_size: int = _number(5, 2, 50, "The scans in the sliding window.")
    max_gap: float = _number(0.55, 0.05, 5.0, "A longer time without usable scans, and three periods, is a gap (s).")
    restart_jump: float = _number(1.0, 0.01, 1e6, "A longer jump back in time restarts at the origin (s).")

    # Factors
    weighting: str = _choice(("measured", "paper"), "Weights from measured noise, or the paper's alpha^4 and beta.")
    point_noise: float = _number(0.02, 0.001, 1.0, "The noise of one return (m). Take it from the data sheet.")
    point_cauchy_scale: float = _number(1.2, 0.001, 100.0, "Cauchy scale of the weighted point-to-plane error.")
    max_point_error: float = _number(0.5, 0.01, 10.0, "Larger point-to-plane errors are discarded (m).")
    doppler_weight: float = _number(0.1, 1e-6, 1e6, "The paper's beta, with `weighting: paper`.")
    doppler_cauchy_scale: float = _number(3.0, 0.001, 100.0, "Cauchy scale of the weighted Doppler error.")
    max_doppler_error: float = _number(2.0, 0.01, 100.0, "Larger Doppler errors are discarded (m/s).")
    joint_robust_cost: bool = _plain(False, "No effect: each error has its own robust cost.")
    dense_doppler: bool = _plain(True, "Use the Doppler of every static return, not only of the keypoints.")
    estimate_doppler_bias: bool = _plain(True, "Learn the bias, noise, jitter and scale of Doppler while driving.")
    check_doppler: bool = _plain(
        True, "Test Doppler against geometry, and leave it out while they contradict each other."
    )
    handle_degeneracy: bool = _plain(
        True, "Ignore geometry along motions that it does not constrain, and fade unobserved turns."
    )
    standstill_speed: float = _number(
        0.02, 0.0, 1.0, "Slower is a standstill (m/s); in a tunnel, up to 0.1 more. Set 0 for a robot that crawls."
    )

    # Solver
    max_iterations: int = _number(12, 1, 200, "The most Gauss-Newton steps for a scan.")
    iterations_per_association: int = _number(2, 1, 50, "Steps before keypoints are matched again, if they have moved.")
    convergence: float = _number(0.005, 1e-6, 1.0, "Stop when further steps would move the scan by less (m).")
    relinearize_threshold: float = _number(
        0.02, 0.0, 1.0, "Older scans are linearised again after moving this far (m)."
    )
    min_matches: int = _number(6, 6, 100_000, "With fewer matches, geometry is not used for the scan.")
    threads: int = _number(1, 1, 64, "Threads for matching. More pay only with `plane_source: neighbors`.")
    time_budget_ms: float = _number(
        0.0, 0.0, 10_000.0, "Shed keypoints and steps to hold this time per scan; results then vary by run. 0 is off."
    )

    # Node
    base_frame: str = _plain("", "The frame whose motion is reported. Empty is the cloud's own frame.")
    odom_frame: str = _plain("odom", "The fixed frame of poses and map.")
    publish_tf: bool = _plain(True, "Broadcast `odom_frame` to `base_frame`. Turn it off when a filter does.")
    invert_tf: bool = _plain(False, "Broadcast `base_frame` to `odom_frame`, for a base that has a parent already.")
    input_reliability: str = _choice(
        ("auto", "reliable", "best_effort"), "The subscription's QoS. `auto` follows the publisher."
    )
    queue_size: int = _number(10, 1, 1000, "Scans that may wait for the estimator. Beyond it the oldest is dropped.")
    max_queue_delay: float = _number(
        0.15, 0.0, 1000.0, "A scan that waited longer is dropped if a newer one waits (s). Raise it to lose none."
    )
    map_publish_period: float = _number(1.0, 0.0, 3600.0, "The least time between `~/local_map` messages (s).")
    path_length: int = _number(1000, 1, 100_000, "The most poses in `~/path`.")
    map_path: str = _plain(
        "steam_dicp_map.ply", "Where `~/save_map` writes, as .ply or .pcd. Can be set while running."
    )

    # Added after the first release, so that every earlier setting keeps its place.
    doppler_scale: float = _number(
        1.0, 1e-6, 1e6, "Doppler is multiplied by this to give m/s. Set it if Doppler is reported as out of scale."
    )
    point_scale: float = _number(1.0, 1e-6, 1e6, "Points are multiplied by this to give metres: 0.001 for millimetres.")
    ray_origin: Numbers = _number(
        (0.0, 0.0, 0.0),
        -100.0,
        100.0,
        "Where the lidar is in the cloud's frame: x, y, z (m). Set it if the cloud was moved into another frame.",
        lengths=(3,),
    )
    use_point_times: bool = _plain(True, "Use per-point times. Turn it off for clouds that are undistorted already.")
    repair_stamps: bool = _plain(True, "Repair stamps that jitter, step or stray. False believes every stamp.")
    view_frame: str = _plain("", "A further TF frame that is fixed to the base, for RViz to follow. Empty is none.")
    prior_safeguards: str = _choice(
        ("auto", "always", "never"),
        "Loosen the prior for sudden motions and for scans without Doppler or times, and let roll and pitch swing "
        "back. `auto` is `always` with `adaptive_qc`, and `never` without.",
    )
    use_imu: bool = _plain(
        False, "Use an IMU. It holds the heading where nothing upright is in view, and carries the pose through gaps."
    )
    imu_mount: Numbers = _number(
        (),
        -100.0,
        100.0,
        "The IMU's pose in the cloud's frame: x, y, z (m), roll, pitch, yaw (rad). Set it where TF has no mount.",
        lengths=(0, 6),
    )
    level_with_gravity: bool = _plain(False, "Keep z of the odometry frame up, by the accelerometer. Needs `use_imu`.")
    initial_pose: Numbers = _number(
        (),
        -1e8,
        1e8,
        "The first pose of the base in the odometry frame: x, y, z (m), roll, pitch, yaw (rad). Empty is the origin.",
        lengths=(0, 6),
    )
    prediction_rate: float = _number(
        0.0, 0.0, 1000.0, "The rate of `~/predicted_odometry` (Hz), such as 100. 0 is off."
    )
    predict_tf: bool = _plain(False, "Broadcast TF with each prediction, not with each scan. Needs `prediction_rate`.")
    drive_map_megabytes: int = _number(
        0, 0, 600, "Keep the whole drive's map in this much memory, for `~/save_drive_map`. 0 is off."
    )
    drive_map_voxel_size: float = _number(
        0.2, 0.02, 10.0, "The drive's map has one point in each such voxel (m). They grow once its memory is full."
    )
    drive_map_path: str = _plain(
        "steam_dicp_drive_map.ply", "Where `~/save_drive_map` writes, as .ply or .pcd. Can be set while running."
    )
    lidars: tuple[str, ...] = _plain(
        (), "The cloud topics of several lidars, or their `Scan.sensor` names. Each scan of the first gives a pose."
    )
    lidar_mounts: Numbers = _number(
        (),
        -100.0,
        100.0,
        "Six numbers for each of `lidars`, as in `sensor_mount`, which they replace. Set it where TF has no mounts.",
        lengths=tuple(range(0, 6 * MOST_LIDARS + 1, 6)),
    )
    lidar_settings: tuple[str, ...] = _plain(
        (), "Settings for one of `lidars` alone, each as `NAME.setting=value`, such as `rear.doppler_sign=-1`."
    )
    max_points: int = _number(
        40_000,
        0,
        5_000_000,
        "A cloud with more valid points is first thinned evenly. Keep it above twice `max_returns`. 0 keeps all.",
    )
    spans_per_scan: int = _number(
        8, 1, 64, "Straight pieces of a scan's trajectory. With 8, points are within a millimetre in a fast turn."
    )

    calibrate: bool = _plain(
        True, "Find the beams' elevation, and the mounts and clocks of the IMU and further lidars. False holds them."
    )
    imu_time_offset: float = _number(
        0.0, -_LONGEST_OFFSET, _LONGEST_OFFSET, "Added to the IMU's stamps (s): -0.1 if they are 0.1 s late."
    )
    imu_rate_unit: str = _choice(("auto", "rad/s", "deg/s"), "The gyroscope's unit. `auto` finds it from the motion.")
    imu_force_unit: str = _choice(("auto", "m/s^2", "g"), "The accelerometer's unit. `auto` finds it from gravity.")
    imu_stamps: str = _choice(
        ("auto", "measured", "bursts"),
        "Whether samples are stamped when measured, or arrive and are stamped in bursts.",
    )
    lidar_time_offsets: Numbers = _number(
        (),
        -_LONGEST_OFFSET,
        _LONGEST_OFFSET,
        "One number for each of `lidars`, added to its stamps (s). Set it if their clocks are known to differ.",
        lengths=tuple(range(MOST_LIDARS + 1)),
    )
    calibration_path: str = _plain(
        "steam_dicp_calibration.yaml", "Where `~/save_calibration` writes. Can be set while running."
    )

    elevation_offset: float = _number(
        0.0, -0.05, 0.05, "Added to every beam's angle above the cloud's x-y plane (rad). `calibrate` finds the rest."
    )

    use_wheels: bool = _plain(
        False, "Use wheel odometry. It holds the speed in jams and without Doppler, and carries the pose without scans."
    )
    wheel_mount: Numbers = _number(
        (),
        -100.0,
        100.0,
        "The frame of the wheels' twist in the base frame: x, y, z (m), roll, pitch, yaw (rad). Empty is TF's, or else "
        "the base frame.",
        lengths=(0, 6),
    )
    wheel_scale: float = _number(
        1.0, -1e3, 1e3, "The wheels' speed is multiplied by this to give m/s. `calibrate` finds the rest."
    )
    wheel_time_offset: float = _number(
        0.0, -_LONGEST_OFFSET, _LONGEST_OFFSET, "Added to the wheels' stamps (s): -0.1 if they are 0.1 s late."
    )
    max_blackout: float = _number(
        30.0, 0.0, 300.0, "With `use_wheels`, the pose, its predictions and TF go on for this long without scans (s)."
    )
    use_gnss: bool = _plain(
        False, "Use GNSS fixes to place maps and poses on the earth. They act on `map` to `odom`, never on `odom`."
    )
    gnss_antenna: Numbers = _number(
        (), -100.0, 100.0, "The antenna's place in the base frame: x, y, z (m). Empty is TF's.", lengths=(0, 3)
    )
    gnss_origin: Numbers = _number(
        (),
        -1e4,
        1e4,
        "The origin of a new map's frame: latitude, longitude (degrees), altitude (m). Empty is the first fix.",
        lengths=(0, 3),
    )
    gnss_time_offset: float = _number(
        0.0, -_LONGEST_OFFSET, _LONGEST_OFFSET, "Added to the fixes' stamps (s): -0.1 if they are 0.1 s late."
    )
    thin_map: bool = _plain(True, "Add fewer points and scans to the local map. It saves time, for some more drift.")

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))
        for lower, upper in (("min_range", "max_range"), ("map_delay", "window_size")):
            if getattr(self, lower) >= getattr(self, upper):
                raise ConfigError(f"{lower} ({getattr(self, lower)}) must be below {upper} ({getattr(self, upper)})")
        if self.doppler_sign == 0:
            raise ConfigError("doppler_sign must be 1 or -1, not 0")
        if abs(self.wheel_scale) < 1e-6:
            raise ConfigError("wheel_scale must not be 0")
        if self.gnss_origin and (abs(self.gnss_origin[0]) > 90.0 or abs(self.gnss_origin[1]) > 180.0):
            raise ConfigError(f"gnss_origin must begin with a latitude and a longitude, not {list(self.gnss_origin)}")
        if self.odom_frame in ("", self.base_frame):
            raise ConfigError(f"odom_frame must be a name other than base_frame, not {self.odom_frame!r}")
        for name in ("map_path", "drive_map_path"):
            if not getattr(self, name).lower().endswith((".ply", ".pcd")):
                raise ConfigError(f"{name} must end in .ply or .pcd, not {getattr(self, name)!r}")
        for name, needed in (("level_with_gravity", "use_imu"), ("predict_tf", "prediction_rate")):
            if getattr(self, name) and not getattr(self, needed):
                raise ConfigError(f"{name} needs {needed} to be set")
        self._check_lidars()

    @property
    def longest_coast(self) -> float:
        """The time for which the pose is carried without scans (s)."""
        return max(self.max_gap, self.max_blackout * self.use_wheels)

    def mount_of(self, index: int) -> Numbers:
        """Of one of `lidars`, in the base frame. Empty if it is not given."""
        return self.lidar_mounts[6 * index : 6 * index + 6] or (() if index else self.sensor_mount)

    def of_lidar(self, index: int) -> "Config":
        """With the mount and the settings of one of `lidars`. They share the returns and keypoints of a scan."""
        if not self.lidars:
            return self
        share = len(self.lidars) ** -_SHARING
        values: dict[str, Any] = {
            **dict.fromkeys(OF_LIDARS, ()),
            "max_points": round(share * self.max_points),
            "max_returns": max(round(share * self.max_returns), 1000),
            "max_keypoints": max(round(share * self.max_keypoints), 100),
            **{name: value for lidar, name, value in map(self._lidar_setting, self.lidar_settings) if lidar == index},
        }
        return replace(self, sensor_mount=self.mount_of(index), **values)

    def with_lidars(self, names: Sequence[str]) -> "Config":
        """With some of `lidars` alone, in another order. Each keeps its mount and its settings."""
        known = [name.strip("/") for name in self.lidars]
        if unknown := [name for name in names if name.strip("/") not in known]:
            raise ConfigError(f"{unknown[0]} is not one of the parameter lidars: {', '.join(self.lidars)}")
        chosen = [known.index(name.strip("/")) for name in names]
        return replace(
            self,
            lidars=tuple(self.lidars[index] for index in chosen),
            sensor_mount=self.mount_of(chosen[0]),
            lidar_mounts=tuple(value for index in chosen for value in self.lidar_mounts[6 * index : 6 * index + 6]),
            lidar_settings=tuple(text for text in self.lidar_settings if self._lidar_setting(text)[0] in chosen),
            lidar_time_offsets=tuple(value for index in chosen for value in self.lidar_time_offsets[index : index + 1]),
        )

    def _check_lidars(self) -> None:
        count = len(self.lidars)
        if len({name.strip("/") for name in self.lidars} - {""}) != count or count > MOST_LIDARS:
            raise ConfigError(f"lidars must be up to {MOST_LIDARS} different names, not {list(self.lidars)}")
        if self.lidar_mounts and len(self.lidar_mounts) != 6 * count:
            raise ConfigError(
                f"lidar_mounts must have 6 numbers for each of the {count} lidars, not {len(self.lidar_mounts)}"
            )
        if len(self.lidar_time_offsets) not in (0, count):
            raise ConfigError(
                f"lidar_time_offsets must have a number for each of the {count} lidars, "
                f"not {len(self.lidar_time_offsets)}"
            )
        for lidar, _, _ in map(self._lidar_setting, self.lidar_settings):
            self.of_lidar(lidar)

    def _lidar_setting(self, text: str) -> tuple[int, str, Any]:
        target, equals, value = (part.strip() for part in text.partition("="))
        lidar, _, name = target.rpartition(".")
        names = [one.strip("/") for one in self.lidars]
        if not equals or lidar.strip("/") not in names or name not in _LIDAR_SETTINGS:
            raise ConfigError(
                f"lidar_settings has {text!r}, which is not NAME.setting=value with a name of {list(self.lidars)} "
                f"and a setting of {', '.join(_LIDAR_SETTINGS)}"
            )
        try:
            return names.index(lidar.strip("/")), name, json.loads(value)
        except ValueError:
            return names.index(lidar.strip("/")), name, value

    def updated(self, values: Mapping[str, Any]) -> "Config":
        """A copy with `values` changed. An unknown name raises `ConfigError`."""
        known = [spec.name for spec in fields(self)]
        for name in values:
            if name not in known:
                hint = "".join(f"; did you mean {near!r}?" for near in difflib.get_close_matches(str(name), known, 1))
                raise ConfigError(f"unknown parameter {name!r}{hint}")
        return replace(self, **values)


def is_ros_parameter(name: str) -> bool:
    """Whether every ROS 2 node has it."""
    return name.split(".")[0] in ("use_sim_time", "start_type_description_service", "qos_overrides")


def is_foreign_parameter(name: str) -> bool:
    """Whether it is meant for ROS or for a map's node, so that it is no misspelling of one of ours."""
    return is_ros_parameter(name) or name in MAP_NODE_PARAMETERS


def count_in_words(lengths: tuple[int, ...]) -> str:
    if len(lengths) <= 2:
        return str(lengths[-1])
    return f"up to {lengths[-1]}" if lengths[1] == 1 else f"a multiple of {lengths[1]}"


def _checked(spec: "Field[Any]", value: Any) -> Any:
    kind = type(spec.default)
    if kind is bool or kind is str:
        if not isinstance(value, kind):
            raise ConfigError(f"{spec.name} must be {'true or false' if kind is bool else 'text'}, not {value!r}")
        if value not in spec.metadata.get("choices", (value,)):
            raise ConfigError(f"{spec.name} must be one of {', '.join(spec.metadata['choices'])}, not {value!r}")
        return value
    if kind is tuple and "range" not in spec.metadata:
        if not isinstance(value, (list, tuple)) or not all(isinstance(item, str) for item in value):
            raise ConfigError(f"{spec.name} must be a list of text, not {value!r}")
        return tuple(value)
    if kind is tuple:
        lengths = spec.metadata["lengths"]
        if isinstance(value, (str, bytes, Mapping)) or not hasattr(value, "__len__") or len(value) not in lengths:
            raise ConfigError(f"{spec.name} must be a list of {count_in_words(lengths)} numbers, not {value!r}")
        return tuple(_checked_number(spec, float, item) for item in value)
    return _checked_number(spec, kind, value)


def _checked_number(spec: "Field[Any]", kind: type, value: Any) -> Any:
    low, high = spec.metadata["range"]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ConfigError(f"{spec.name} must be a number, not {value!r}")
    zero = "0, or " if spec.metadata.get("automatic") else ""
    if not (low <= value <= high or (zero and value == 0)):
        raise ConfigError(f"{spec.name} must be {zero}between {low:g} and {high:g}, not {value!r}")
    if kind is int and value != math.floor(value):
        raise ConfigError(f"{spec.name} must be a whole number, not {value!r}")
    return kind(value)
