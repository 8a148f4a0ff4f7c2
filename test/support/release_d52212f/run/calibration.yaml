# Give this file to `--config` or `config:=`. Mounts are x, y, z (m), roll, pitch, yaw (rad).
/**:
  ros__parameters:
    calibrate: true
    sensor_mount: [1.4, 0.0, 1.6, 0.0, 0.0, 0.0]
    use_imu: true
    lidars: ["/front/points", "/rear/points"]
    lidar_mounts: [1.4, 0.0, 1.6, 0.0, 0.0, 0.0, -1.2, -0.2, 1.5, 0.0, 0.0, 3.1]
    lidar_time_offsets: [0.0, 0.0]
    imu_mount: [0.0, 0.0, 0.0, -0.003248737, 0.001605524, 0.004038193]
    imu_time_offset: -0.002599728
# How well each value is known, in m, rad and s, and what motion would show the unobserved ones.
/steam_dicp_calibration:
  ros__parameters:
    format_version: 1
    values: ["x", "y", "z", "roll", "pitch", "yaw", "time"]
    lidar_1.name: "/rear/points"
    lidar_1.deviations: [0.120408, 0.110262, 0.018269, 0.001045, 0.001291, 0.003582, 0.020017]
    lidar_1.unobserved: "x, y, time"
    lidar_1.advice: "for the position, turn briskly about each axis, or pass walls that both lidars see; for the time, speed up, brake and turn"
    imu.name: "imu"
    imu.deviations: [0.206155, 0.206155, 0.206155, 0.005792, 0.006241, 0.008705, 0.001819]
    imu.unobserved: "x, y, z"
    imu.advice: "for the position, turn briskly about each axis"
