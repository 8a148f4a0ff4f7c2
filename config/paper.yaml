# STEAM-DICP as in Wu et al., "Picking Up Speed" (RA-L 2023). docs/method.md lists the extensions that stay on.
/**:
  ros__parameters:
    min_range: 5.0
    max_range: 100.0
    max_points: 0
    max_returns: 5000000
    sample_voxel_size: 0.5
    average_points: false
    keypoint_voxel_size: 1.5
    max_keypoints: 1000000
    remove_moving_points: false

    map_radius: 100.0
    map_voxel_size: 1.0
    map_points_per_voxel: 20
    map_point_spacing: 0.1
    map_delay: 4
    thin_map: false
    plane_source: neighbors
    plane_neighbors: 20

    qc: [50.0, 50.0, 50.0, 5.0, 5.0, 5.0]
    adaptive_qc: false
    states_per_scan: 1
    window_size: 5

    weighting: paper
    point_cauchy_scale: 0.5  # as printed; the authors' code uses 0.1
    max_point_error: 0.5
    doppler_weight: 0.1
    doppler_cauchy_scale: 0.05
    max_doppler_error: 2.0
    dense_doppler: false
    estimate_doppler_bias: false
    check_doppler: false
    handle_degeneracy: false
    standstill_speed: 0.0

    max_iterations: 50
    iterations_per_association: 5
    convergence: 0.001
    relinearize_threshold: 0.0
    min_matches: 100

    calibrate: false
