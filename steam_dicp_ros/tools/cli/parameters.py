"""steam-dicp parameters."""

import json
from argparse import Namespace
from dataclasses import Field, fields
from typing import Any

from steam_dicp_ros.config import Config

_TOPICS = {
    "The usual ones": """base_frame sensor_mount publish_tf min_range max_range use_doppler doppler_sign
        use_imu use_wheels use_gnss prediction_rate time_budget_ms map_path""",
    "The IMU and the odometry frame": "imu_mount level_with_gravity initial_pose",
    "Wheels": "wheel_mount wheel_scale wheel_time_offset max_blackout",
    "GNSS": "gnss_antenna gnss_origin gnss_time_offset",
    "Several lidars": "lidars lidar_mounts lidar_settings",
    "Calibration": """calibrate imu_time_offset imu_rate_unit imu_force_unit imu_stamps lidar_time_offsets
        elevation_offset calibration_path""",
    "Fields and units": "doppler_field doppler_scale point_scale ray_origin",
    "Time": "time_field time_unit time_origin use_point_times repair_stamps max_gap restart_jump",
    "The node": """odom_frame invert_tf view_frame input_reliability queue_size max_queue_delay map_publish_period
        path_length predict_tf drive_map_megabytes drive_map_voxel_size drive_map_path""",
    "Sampling": """max_points max_returns sample_voxel_size average_points keypoint_voxel_size max_keypoints
        remove_moving_points moving_sigmas""",
    "The map": """map_radius map_voxel_size map_points_per_voxel map_point_spacing map_delay thin_map plane_source
        surfel_levels plane_neighbors""",
    "The motion prior": """motion_prior qc qc_jerk adaptive_qc prior_safeguards singer_decay states_per_scan
        spans_per_scan""",
    "The point-to-plane factor": """weighting point_noise point_cauchy_scale max_point_error min_matches
        handle_degeneracy joint_robust_cost""",
    "The Doppler factor": """doppler_weight doppler_cauchy_scale max_doppler_error dense_doppler estimate_doppler_bias
        check_doppler standstill_speed""",
    "The solver": "window_size max_iterations iterations_per_association convergence relinearize_threshold threads",
}


def parameters(_: Namespace) -> None:
    specs = {spec.name: spec for spec in fields(Config)}
    for topic, names in _TOPICS.items():
        print(f"## {topic}\n\n| Name | Default | Allowed | Meaning |\n|---|---|---|---|")
        print(*(_row(specs[name]) for name in names.split()), "", sep="\n")


def _row(spec: "Field[Any]") -> str:
    allowed = ", ".join(spec.metadata.get("choices", ()))
    if "range" in spec.metadata:
        allowed = " to ".join(f"{bound:.7g}" for bound in spec.metadata["range"])
    if spec.metadata.get("automatic"):
        allowed = f"0, or {allowed}"
    return f"| `{spec.name}` | `{json.dumps(spec.default)}` | {allowed} | {spec.metadata['description']} |"
