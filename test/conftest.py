import logging
import os
from pathlib import Path

import pytest

from steam_dicp_ros.ros.environment import local_environment
from support.full_ros import package_is_built

# Before any node starts: no test may talk to another machine, or to a robot's domain.
os.environ.update(local_environment())
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    # Not at module level: under launch_testing's plugin, that would skip the whole folder.
    launching = [item for item in items if "test_launch_" in item.nodeid]
    if launching and not package_is_built():
        for item in launching:
            item.add_marker(pytest.mark.skip(reason="needs the package built with colcon, and sourced"))


@pytest.fixture
def real_data():
    if not os.environ.get("STEAM_DICP_TEST_DATA"):
        pytest.skip("STEAM_DICP_TEST_DATA does not name the folder of real recordings")
    return Path(os.environ["STEAM_DICP_TEST_DATA"])


@pytest.fixture
def logged():
    """The package's log lines. launch replaces the logger class, which pytest's caplog does not survive."""
    from steam_dicp_ros.core.runtime.notices import log

    lines, handler = [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    yield lines
    log.removeHandler(handler)


@pytest.fixture
def cli(capsys):
    """Runs steam-dicp in this process. Gives the exit code, standard output and standard error."""
    from steam_dicp_ros.tools.cli.main import main

    def run(*words):
        code = main([str(word) for word in words])
        return (code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def streets_folder(tmp_path_factory):
    """25 simulated scans with ground truth. Tests must not change it."""
    from steam_dicp_ros.tools.simulation.export import write_drive
    from support.drives import STREETS

    folder = tmp_path_factory.mktemp("drives") / "streets"
    write_drive(STREETS, folder, range(25))
    return folder


@pytest.fixture(scope="session")
def ros():
    """An rclpy context in this process, with the kernels cached for the nodes that tests start."""
    rclpy = pytest.importorskip("rclpy", reason="rclpy is not installed")
    from steam_dicp_ros import Config
    from steam_dicp_ros.startup.warmup import warm_up

    warm_up(Config())
    context = rclpy.Context()
    rclpy.init(context=context)
    yield context
    context.try_shutdown()


@pytest.fixture
def start_node(ros, tmp_path):
    from support.live import LiveNode

    started = []

    def start(**options):
        started.append(LiveNode(ros, tmp_path, **options))
        return started[-1]

    yield start
    for node in started:
        node.close()


@pytest.fixture(scope="session")
def two_lidar_bag(tmp_path_factory):
    """45 simulated scans on /front/points and on /rear/points, with an IMU. Tests must not change it."""
    from steam_dicp_ros.tools.simulation.export import write_drive_bag
    from support.drives import STREETS

    folder = tmp_path_factory.mktemp("drives") / "rig"
    write_drive_bag(STREETS, 2, folder, range(45))
    return folder
