"""Reading in chunks what the libraries have written."""

import numpy as np
import pytest
import trimesh
from pypcd4 import Encoding, PointCloud

from steam_dicp_ros import InputError
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.io.map_formats import cloud_stream, lzf

POINTS = np.round(np.random.default_rng(0).normal(0.0, 20.0, (3000, 3)), 0)  # so that they can be compressed


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(cloud_stream, "_CHUNK_BYTES", 5000)
    monkeypatch.setattr(cloud_stream, "_CHUNK_LINES", 700)
    monkeypatch.setattr(lzf, "_BUFFER", 1000)


def read(path):
    return np.vstack([np.empty((0, 3)), *cloud_stream.read_in_chunks(path, path.parent)])


def written(folder, kind):
    if kind in ("ply_ascii", "ply_binary"):
        mesh = trimesh.Trimesh(POINTS, [[0, 1, 2]], process=False)
        (path := folder / "cloud.ply").write_bytes(mesh.export(file_type="ply", encoding=kind[4:]))
    else:
        columns = [np.arange(len(POINTS)) % 16, *POINTS.T]
        cloud = PointCloud.from_points(
            columns, ("ring", "x", "y", "z"), (np.uint16, np.float32, np.float64, np.float32)
        )
        cloud.save(path := folder / "cloud.pcd", Encoding(kind))
    return path


KINDS = ["ascii", "binary", "binary_compressed", "ply_ascii", "ply_binary"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_encoding_gives_the_points_and_a_damaged_file_names_itself(tmp_path, kind):
    path = written(tmp_path, kind)
    np.testing.assert_array_equal(read(path), POINTS)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=rf"cannot read .*{path.name}"):
        read(path)
    for _ in range(60):
        damaged = bytearray(whole)
        damaged[rng.integers(300)] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            assert read(path).shape[1] == 3
        except InputError as error:
            assert path.name in str(error)


def test_doubles_big_endian_and_windows_line_ends(tmp_path):
    write_map(tmp_path / "far.ply", POINTS + 5e6 + 0.001)
    np.testing.assert_array_equal(read(tmp_path / "far.ply"), POINTS + 5e6 + 0.001)
    lines = [
        "ply",
        "format binary_big_endian 1.0",
        "element vertex 3000",
        *(f"property float32 {one}" for one in "zyx"),
    ]
    (tmp_path / "big.ply").write_bytes(
        "\r\n".join([*lines, "end_header", ""]).encode() + POINTS.astype(">f4").tobytes()
    )
    np.testing.assert_array_equal(read(tmp_path / "big.ply"), POINTS[:, ::-1])
