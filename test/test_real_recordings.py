import numpy as np
import pytest

from steam_dicp_ros import Config
from steam_dicp_ros.io.bags.bag import POINT_CLOUD, typestore
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.decoder import Decoder

WHERE_THE_PEERS_END = [15.32, -4.15, 0.22]


@pytest.mark.parametrize("preset", ["aeries_i", "paper"])
def test_kitti_ends_where_other_odometries_do(cli, real_data, tmp_path, preset):
    assert cli("run", real_data / "kitti_0005", "-o", tmp_path, "--config", preset)[0] == 0
    rows = np.loadtxt(tmp_path / "trajectory.tum")
    assert len(rows) == 40
    assert np.linalg.norm(rows[-1, 1:4] - WHERE_THE_PEERS_END) < 0.2


def test_ros1_messages_of_an_ouster_in_mcap(cli, real_data, tmp_path):
    code, _, errors = cli("run", real_data / "ouster_ros1_messages.mcap", "-o", tmp_path)
    rows = np.loadtxt(tmp_path / "trajectory.tum")
    assert (code, len(rows), "field 't', in ns" in errors) == (0, 2, True)
    assert rows[1, 0] - rows[0, 0] == pytest.approx(0.1, abs=0.005)


def test_absolute_times_at_an_unaligned_offset(real_data):
    message = typestore("cdr").deserialize_cdr((real_data / "absolute_time_pointcloud2.cdr").read_bytes(), POINT_CLOUD)
    records = message.data.view(
        {"names": ["xyz", "t"], "formats": ["(3,)<f4", "<f8"], "offsets": [0, 18], "itemsize": 26}
    )
    valid = np.isfinite(records["xyz"]).all(axis=1) & records["xyz"].any(axis=1)
    scan = Decoder(Config()).decode(Cloud.from_message(message))
    np.testing.assert_allclose(scan.time_offsets, records["t"][valid] - scan.stamp_ns * 1e-9, atol=2e-6, rtol=0)
    assert np.ptp(scan.time_offsets) == pytest.approx(0.05, abs=0.001)
