from glob import glob

from setuptools import find_packages, setup

PACKAGE = "steam_dicp_ros"
JAZZY_MESSAGES = [f"ros-{name}==5.3.6" for name in ("sensor-msgs", "nav-msgs", "diagnostic-msgs", "std-srvs")]
HAS_WHEELS = 'sys_platform == "linux" and platform_machine == "x86_64"'
# Python 3.10 has GTSAM 4.2 alone, for x86-64, and that crashes beside NumPy 2.
OLD_GTSAM = 'python_version < "3.11" and platform_machine == "x86_64"'
NEW_GTSAM = 'python_version >= "3.11" and python_version < "3.15"'  # later ones have none yet

setup(
    name=PACKAGE,
    version="0.1.0",
    description="Continuous-time lidar odometry with Doppler velocity, for FMCW lidars.",
    license="Apache-2.0",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *((f"share/{PACKAGE}/{folder}", glob(f"{folder}/*.*")) for folder in ("config", "launch", "rviz")),
    ],
    python_requires=">=3.10",
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "numba>=0.57,!=0.58.0",  # that one claims to support NumPy 1.21, and does not
        "pyyaml",
        "tqdm",
        "rosbags>=0.11",
        "mcap>=1.2",
        "pypcd4>=1.2",
        "trimesh>=4",
        "pyproj>=3.3",
        "laspy>=2.3",
        "lz4",
        "zstandard",
    ],
    extras_require={
        "ros": [f"{wheel}; {HAS_WHEELS}" for wheel in ("ros-rclpy[fastrtps]==7.1.6", *JAZZY_MESSAGES)],
        "peers": ["small-gicp", "kiss-icp", "genz-icp", "rko-lio"],
        "maps": [f"gtsam>=4.2.1; {NEW_GTSAM}", f"gtsam==4.2; {OLD_GTSAM}", f"numpy<2; {OLD_GTSAM}"],
        "cluster": ["distributed"],
        "test": ["pytest", "pytest-xdist", "pillow"],
        "dev": ["pytest", "distributed", "evo", "ruff", "mypy", "import-linter>=2.18", "types-PyYAML", "types-tqdm"],
    },
    entry_points={
        "console_scripts": [
            f"steam-dicp = {PACKAGE}.tools.cli.main:main",
            f"steam_dicp_node = {PACKAGE}.ros.main:main",
            f"steam_dicp_mapper = {PACKAGE}.ros.maps.main:mapper",
            f"steam_dicp_localizer = {PACKAGE}.ros.maps.main:localizer",
        ]
    },
)
