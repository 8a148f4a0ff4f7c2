import threading

import numpy as np

from steam_dicp_ros import Config
from steam_dicp_ros.ros.node.drive_map_thread import DriveMapThread
from steam_dicp_ros.tracking.output.drive_map import DriveMap


def saved(thread, folder):
    try:
        return thread.save(folder / "map.ply", []).result()
    finally:
        thread.finish()


def test_a_failure_is_logged_and_named_when_the_map_is_saved(tmp_path, logged):
    thread = DriveMapThread(Config(drive_map_megabytes=1))
    thread.add(np.ones((3, 3))), thread.add(np.ones((3, 2)))
    done, message = saved(thread, tmp_path)
    assert done and "1 scan(s) are missing" in message
    assert "left out of the drive's map: ValueError" in logged[0]


def test_the_queue_is_bounded(tmp_path, logged, monkeypatch):
    go, add = threading.Event(), DriveMap.add
    monkeypatch.setattr(DriveMap, "add", lambda self, points: go.wait() and add(self, points))
    thread = DriveMapThread(Config(drive_map_megabytes=1))
    for index in range(250):
        thread.add(np.full((1, 3), float(index)))
    go.set()
    message = saved(thread, tmp_path)[1]
    assert "wrote 200 points" in message and "50 scan(s) are missing" in message
    assert len(logged) == 1 and "200 scans behind" in logged[0]
