"""The files that a folder of results may hold."""

STREAMED = ("trajectory.tum", "trajectory_smoothed.tum", "trajectory_kitti.txt", "twists.txt", "health.csv")
IN_MAP, BEFORE_LOOPS = "trajectory_in_map.tum", "trajectory_odometry.tum"
GEODETIC = "trajectory_geodetic.csv"
SETTINGS = ("config.yaml", "calibration.yaml")  # a later run may have been started from these
RESULT_NAMES = (
    *STREAMED,
    *SETTINGS,
    "summary.json",
    "report.html",
    "map.ply",
    "map.pcd",
    IN_MAP,
    BEFORE_LOOPS,
    GEODETIC,
)
