import numpy as np
import pytest

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.tools.benchmarks import peers
from steam_dicp_ros.tools.benchmarks.peer_help import run_up, undistorted
from steam_dicp_ros.tools.cli import arguments

STEP_NS = 100_000_000


def test_the_command_line_offers_every_peer():
    assert tuple(peers.PEERS) == arguments.PEERS


@pytest.mark.parametrize("pose_phase", [0.0, 0.5, 1.0])
def test_a_scan_is_undistorted_to_the_time_of_the_peers_pose(pose_phase):
    twist, phases = np.array([2.0, 0.1, 0.0, 0.005, -0.005, 0.02]), np.linspace(0.0, 1.0, 50)
    world = np.random.default_rng(0).uniform(-30.0, 30.0, (50, 3))
    poses = [exp((phase - pose_phase) * twist) for phase in phases]
    seen = np.array([(point - pose[:3, 3]) @ pose[:3, :3] for point, pose in zip(world, poses, strict=True)])
    scan = peers.PeerInput(seen, phases, (phases * STEP_NS).astype(np.int64), [])
    assert undistorted(scan, exp(twist), STEP_NS, round(pose_phase * STEP_NS)) == pytest.approx(world, abs=0.01)


def test_a_run_up_starts_at_rest_and_reaches_the_first_scan_at_its_speed():
    shift = np.array([2.5, 0.0, 0.0])
    scans = list(run_up(np.zeros((1, 3)), shift, STEP_NS, 10**12, np.array([0.0, 0.0, 9.8])))
    steps = -np.diff([*(scan.points[0, 0] for scan in scans), 0.0])
    assert (steps[0], steps[-1]) == pytest.approx((0.0, 2.5))
    assert np.abs(np.diff(steps)).max() < 0.06
    assert scans[-1].stamps_ns[0] == scans[-1].imu[-1].stamp_ns == 10**12 - STEP_NS


def test_rko_lio_keeps_its_pose_over_a_scan_that_it_cannot_use():
    pytest.importorskip("rko_lio", reason="needs the extra 'peers'")
    register = peers.PEERS["RKO-LIO"].make(peers.Setup(100.0, np.eye(4), np.eye(4)))
    points = np.random.default_rng(0).uniform(-20.0, 20.0, (2000, 3))
    scans = list(run_up(points, np.array([0.5, 0.0, 0.0]), STEP_NS, 10**12, np.array([0.0, 0.0, 9.8])))
    before = [register(scan) for scan in scans[:-1]][-1]
    assert register(scans[-1]._replace(points=1000.0 * scans[-1].points)) == pytest.approx(before)
