"""What reaches the localiser through a launch file, and what happens when it dies."""

import os
import re
import signal

import pytest

from support.full_ros import require_full_ros

require_full_ros()
pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

from geometry_msgs.msg import PoseWithCovarianceStamped
from tf2_msgs.msg import TFMessage

from steam_dicp_ros.io.bags.writer import write_bag
from support.launches import launch, replay
from support.live import PATIENCE, Client
from support.live_maps import VISIT, assert_in_map, listen, save_survey


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return save_survey(tmp_path_factory.mktemp("map"))


def test_a_replay_is_localised_in_a_map(ros, survey, tmp_path):
    write_bag(tmp_path / "bag", [(one.stamp_ns, one) for one in VISIT], ("/front", "/imu"), "mcap", {})
    client, poses = Client(ros, "/in_map", topic=None), []
    client.node.create_subscription(PoseWithCovarianceStamped, "steam_dicp_localizer/pose", poses.append, 100)
    status, output = replay(client, f"input:={tmp_path}/bag", f"map:={survey}", "namespace:=in_map", "rate:=0.5")
    assert status == 0 and len(poses) > 5, output
    assert_in_map(poses)


@pytest.mark.parametrize("respawn", [False, True])
def test_it_is_configured_by_the_file_and_the_odometry_outlives_it(ros, survey, tmp_path, respawn):
    (tmp_path / "car.yaml").write_text(
        f"/**:\n  ros__parameters:\n    publish_tf: false\n    map: {survey}\n"
        "steam_dicp_localizer:\n  ros__parameters:\n    map_frame: site\n"
    )
    client, links = Client(ros, f"/respawn_{respawn}"), []
    client.node.create_subscription(TFMessage, "/tf", lambda message: links.extend(message.transforms), 100)
    words = f"config:={tmp_path}/car.yaml", f"namespace:={client.namespace}", f"respawn:={respawn}"
    with launch("localization.launch.py", *words) as process:
        try:
            started = next(line for line in process.stdout if "localizer" in line and "process started" in line)
            listen(client, "steam_dicp_localizer")
            client.feed(VISIT[:20])
            assert {one.header.frame_id for one in client.wait(lambda: links)} == {"site"}
            os.kill(int(re.findall(r"\d+", started)[-1]), signal.SIGKILL)
            client.spin(2.0)
            assert len(client.feed(VISIT[20:])) == 5
            if respawn:
                client.status(lambda _, values: values.get("localization_state") == "searching")
        finally:
            process.send_signal(signal.SIGINT)
            client.close()
        assert "failed with the exit code -9" in process.communicate(timeout=PATIENCE)[0] and process.returncode == 1
