"""Folders of PCD and PLY files."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, ScanError
from steam_dicp_ros.io.datasets.cloud_files import read_pcd, read_ply
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.reading import read_scans
from support.drives import STREETS, scan_of
from support.recordings import pcd_file, ply_file, save

SCAN = scan_of(replace(STREETS, rays=1000), 0)
FILES = {f"{kind}.pcd": pcd_file(SCAN, kind) for kind in ("ascii", "binary", "binary_compressed")} | {
    f"{kind}.ply": ply_file(SCAN, kind) for kind in ("ascii", "binary_little_endian", "binary_big_endian")
}
FILES |= {f"windows_{name}": FILES[name].replace(b"\n", b"\r\n") for name in ("ascii.pcd", "ascii.ply")}


@pytest.mark.parametrize("name", FILES)
def test_every_encoding_gives_points_doppler_and_times(tmp_path, name):
    save(tmp_path / f"scan_3{name[-4:]}", FILES[name])
    scan, _ = next(read_scans(open_recording(tmp_path), Config()))
    np.testing.assert_array_equal(scan.points, SCAN.points)
    np.testing.assert_array_equal(scan.doppler, SCAN.doppler)
    np.testing.assert_allclose(scan.time_offsets, SCAN.time_offsets, atol=1e-6)


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_off_is_named(tmp_path, name):
    save(tmp_path / name, FILES[name][: len(FILES[name]) // 2])
    with pytest.raises(ScanError, match=f"{name} is cut off"):
        (read_pcd if name.endswith("pcd") else read_ply)(tmp_path / name)


def test_padding_a_zero_width_and_bytes_after_the_last_point(tmp_path):
    head = (
        "VERSION .7\nFIELDS x y z _ ring _\nSIZE 4 4 4 1 2 1\nTYPE F F F U U U\nCOUNT 1 1 1 4 1 2\nWIDTH 0\nHEIGHT 1\n"
    )
    body = np.arange(10, dtype="<f4").tobytes() + bytes(77)
    save(tmp_path / "0.pcd", (head + "VIEWPOINT 0 0 0 1 0 0 0\nPOINTS 2\nDATA binary\n").encode() + body)
    records = read_pcd(tmp_path / "0.pcd")
    assert records.dtype.names == ("x", "y", "z", "ring")
    assert records["z"].tolist() == [2.0, 7.0]


@pytest.mark.parametrize(
    ("names", "stamps_ms"),
    [
        (["9", "10", "12"], [0, 100, 300]),
        (["12.5", "12.55", "12.600000000"], [12_500, 12_550, 12_600]),
        (["cloud_1700000000050", "cloud_1700000000100"], [1_700_000_000_050, 1_700_000_000_100]),
        (["1700000000050000", "1700000000100000"], [1_700_000_000_050, 1_700_000_000_100]),
        (["1700000000050000000", "1700000000100000000"], [1_700_000_000_050, 1_700_000_000_100]),
    ],
)
def test_files_are_named_by_number_or_by_stamp(tmp_path, names, stamps_ms):
    for name in names:
        save(tmp_path / f"{name}.pcd", FILES["binary.pcd"])
    assert open_recording(tmp_path).stamps_ns == [stamp * 10**6 for stamp in stamps_ms]
    save(tmp_path / "times.txt", "".join(f"{2 * line}\n" for line in range(len(names))))
    assert open_recording(tmp_path).stamps_ns[1] == 2 * 10**9


def test_files_with_doppler_are_not_taken_for_kittis(tmp_path):
    save(tmp_path / "frames/frame_0000.ply", FILES["binary_little_endian.ply"])
    assert open_recording(tmp_path).format == "ply"


@pytest.mark.parametrize("ending", [b" \n", b"\t\r\n", b"\n  \n"])
def test_an_ascii_pcd_may_be_spaced_in_any_way(tmp_path, ending):
    plain = pcd_file(scan_of(STREETS, 0), "ascii")
    (tmp_path / "plain.pcd").write_bytes(plain)
    (tmp_path / "spaced.pcd").write_bytes(b"\xef\xbb\xbf" + plain.replace(b" ", b"  ").replace(b"\n", ending))
    np.testing.assert_array_equal(read_pcd(tmp_path / "spaced.pcd"), read_pcd(tmp_path / "plain.pcd"))


@pytest.mark.parametrize("seed", range(8))
def test_names_of_seconds_and_unpadded_nanoseconds_are_put_in_order(tmp_path, seed):
    rng = np.random.default_rng(seed)
    stamps = 1_700_000_000 * 10**9 + rng.integers(10**9) + 10**8 * np.arange(25) + rng.integers(10**6, size=25)
    for stamp in stamps:
        save(tmp_path / f"{stamp // 10**9}.{stamp % 10**9}.pcd", FILES["binary.pcd"])
    assert open_recording(tmp_path).stamps_ns == stamps.tolist()


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian"])
@pytest.mark.parametrize("faces", ["element face 0\n", "element face 0\nproperty list uchar int vertex_indices\n"])
def test_ply_with_no_faces_and_a_camera_as_pcl_writes_it(tmp_path, encoding, faces):
    more = faces + "element camera 1\nproperty float view_px\nproperty int viewportx\nend_header"
    camera = b"0 1\n" if encoding == "ascii" else bytes(8)
    save(tmp_path / "0.ply", ply_file(SCAN, encoding).replace(b"end_header", more.encode()) + camera)
    np.testing.assert_array_equal(read_ply(tmp_path / "0.ply")["z"], SCAN.points[:, 2])
