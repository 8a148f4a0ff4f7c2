/**:
  ros__parameters:
    min_range: 0.0
    max_range: 150.0
    use_doppler: true
    sensor_mount: [1.4, 0.0, 1.6, 0.0, 0.0, 0.0]
    doppler_field: ''
    doppler_sign: 1
    time_field: ''
    time_unit: auto
    time_origin: auto
    max_returns: 25000
    sample_voxel_size: 0.0
    average_points: true
    keypoint_voxel_size: 0.0
    max_keypoints: 2000
    remove_moving_points: true
    moving_sigmas: 4.5
    map_radius: 150.0
    map_voxel_size: 0.0
    map_points_per_voxel: 20
    map_point_spacing: 0.1
    map_delay: 1
    plane_source: surfels
    surfel_levels: 2
    plane_neighbors: 20
    motion_prior: wnoa
    qc: [0.05, 0.05, 0.05, 0.005, 0.005, 0.005]
    qc_jerk: [30.0, 30.0, 30.0, 10.0, 10.0, 10.0]
    adaptive_qc: true
    singer_decay: 20.0
    states_per_scan: 2
    window_size: 5
    max_gap: 0.55
    restart_jump: 1.0
    weighting: measured
    point_noise: 0.02
    point_cauchy_scale: 1.2
    max_point_error: 0.5
    doppler_weight: 0.1
    doppler_cauchy_scale: 3.0
    max_doppler_error: 2.0
    joint_robust_cost: false
    dense_doppler: true
    estimate_doppler_bias: true
    check_doppler: true
    handle_degeneracy: true
    standstill_speed: 0.02
    max_iterations: 12
    iterations_per_association: 2
    convergence: 0.005
    relinearize_threshold: 0.02
    min_matches: 6
    threads: 1
    time_budget_ms: 0.0
    base_frame: ''
    odom_frame: odom
    publish_tf: true
    invert_tf: false
    input_reliability: auto
    queue_size: 10
    max_queue_delay: 0.15
    map_publish_period: 1.0
    path_length: 1000
    map_path: steam_dicp_map.ply
    doppler_scale: 1.0
    point_scale: 1.0
    ray_origin: [0.0, 0.0, 0.0]
    use_point_times: true
    repair_stamps: true
    view_frame: ''
    prior_safeguards: auto
    use_imu: true
    level_with_gravity: false
    prediction_rate: 0.0
    predict_tf: false
    drive_map_megabytes: 0
    drive_map_voxel_size: 0.2
    drive_map_path: steam_dicp_drive_map.ply
    lidars: [/front/points, /rear/points]
    lidar_mounts: [1.4, 0.0, 1.6, -0.0, -0.0, 0.0, -1.2000000000000002, -0.2, 1.5,
      -0.0, -0.0, 3.1]
    max_points: 0
    spans_per_scan: 8
    calibrate: true
    imu_time_offset: 0.0
    imu_rate_unit: auto
    imu_force_unit: auto
    imu_stamps: auto
    calibration_path: steam_dicp_calibration.yaml
