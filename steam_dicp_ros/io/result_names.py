"""The files that a folder of results may hold."""

STREAMED = ("trajectory.tum", "trajectory_smoothed.tum", "trajectory_kitti.txt", "twists.txt", "health.csv")
IN_MAP, BEFORE_LOOPS = "trajectory_in_map.tum", "trajectory_odometry.tum"
RESULT_NAMES = (
    *STREAMED,
    *("summary.json", "config.yaml", "report.html", "map.ply", "map.pcd", "calibration.yaml"),
    *(IN_MAP, BEFORE_LOOPS),
)
